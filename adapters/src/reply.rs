//! What an HTTP caller is told about a refusal and about its quota.
//!
//! The layers answer with these, and so can a handler that enters a resource itself. No name of a rule,
//! resource or key reaches the caller.

use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use sluicegate_core::{Blocked, Kind, Quota};

const LIMIT: HeaderName = HeaderName::from_static("ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("ratelimit-reset");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const COMBINED: HeaderName = HeaderName::from_static("ratelimit");

/// The headers are structured fields, whose integers have at most 15 digits.
const LARGEST_INTEGER: u64 = 999_999_999_999_999;
/// Advised when the wait depends on other calls, as under a concurrency limit.
const UNKNOWN_WAIT: Duration = Duration::from_secs(1);

/// 403 for an `access` rule, 503 for a `breaker` or the `system` rule, and 429 for any other.
pub fn status(blocked: &Blocked) -> StatusCode {
    match blocked.kind() {
        Kind::Access => StatusCode::FORBIDDEN,
        Kind::Breaker | Kind::System => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::TOO_MANY_REQUESTS,
    }
}

/// Which rate-limit headers are sent. The drafts are revisions of the IETF's "RateLimit header fields for HTTP",
/// `draft-ietf-httpapi-ratelimit-headers`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HeaderStyle {
    /// `RateLimit-Limit: 30`, `RateLimit-Remaining: 29`, `RateLimit-Reset: 60` and `RateLimit-Policy: 30;w=60`.
    #[default]
    Draft6,
    /// `RateLimit: "default";r=29;t=60` and `RateLimit-Policy: "default";q=30;w=60`.
    Draft11,
    /// No rate-limit headers. A refusal still has `Retry-After`.
    Off,
}

impl HeaderStyle {
    /// Sets `Retry-After` unless retrying is pointless, and the rate-limit headers if a flow limit refused.
    ///
    /// `Retry-After` is in whole seconds, rounded up and at least 1. The time to reset names the same moment.
    pub fn set_refusal_headers(self, headers: &mut HeaderMap, blocked: &Blocked) {
        let retry_after = advised_wait(blocked).map(retry_seconds);
        if let Some(quota) = blocked.quota() {
            self.describe(headers, quota, retry_after.unwrap_or(seconds_up(quota.reset_after())));
        }
        if let Some(seconds) = retry_after {
            headers.insert(RETRY_AFTER, seconds.into());
        }
    }

    /// Sets the limit, what remains of it, and the time to reset in seconds, rounded up.
    ///
    /// What remains is never stated as more than the limit, though a token bucket's `burst` may allow more. The
    /// drafts can only state a period of whole seconds, and any other is left out.
    pub fn set_quota_headers(self, headers: &mut HeaderMap, quota: Quota) {
        self.describe(headers, quota, seconds_up(quota.reset_after()));
    }

    fn describe(self, headers: &mut HeaderMap, quota: Quota, reset: u64) {
        let limit = quota.limit().min(LARGEST_INTEGER);
        let remaining = quota.remaining().min(limit);
        let window = (quota.per().subsec_nanos() == 0).then(|| quota.per().as_secs());
        match self {
            Self::Draft6 => {
                headers.insert(LIMIT, limit.into());
                headers.insert(REMAINING, remaining.into());
                headers.insert(RESET, reset.into());
                if let Some(window) = window {
                    insert(headers, POLICY, format!("{limit};w={window}"));
                }
            }
            Self::Draft11 => {
                let window = window.map(|window| format!(";w={window}")).unwrap_or_default();
                insert(headers, COMBINED, format!(r#""default";r={remaining};t={reset}"#));
                insert(headers, POLICY, format!(r#""default";q={limit}{window}"#));
            }
            Self::Off => {}
        }
    }
}

/// [`HeaderStyle::set_refusal_headers`] in the default style.
pub fn set_refusal_headers(headers: &mut HeaderMap, blocked: &Blocked) {
    HeaderStyle::default().set_refusal_headers(headers, blocked);
}

/// [`HeaderStyle::set_quota_headers`] in the default style.
pub fn set_quota_headers(headers: &mut HeaderMap, quota: Quota) {
    HeaderStyle::default().set_quota_headers(headers, quota);
}

#[cfg(feature = "tower")]
impl HeaderStyle {
    /// The usual response to a refused HTTP request.
    pub(crate) fn refusal(self, blocked: &Blocked) -> http::Response<bytes::Bytes> {
        let status = status(blocked);
        let mut response = http::Response::new(status.canonical_reason().unwrap_or_default().into());
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(http::header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        self.set_refusal_headers(headers, blocked);
        response
    }

    /// Leaves the headers of a limit nearer to the handler, if that has refused or the caller will run into it first.
    pub(crate) fn set_quota_headers_if_tighter(self, headers: &mut HeaderMap, quota: Quota) {
        if headers.contains_key(LIMIT) || headers.contains_key(COMBINED) {
            let own = (quota.remaining().min(quota.limit()), seconds_up(quota.reset_after()));
            let is_looser = |(remaining, reset)| remaining > own.0 || (remaining == own.0 && reset < own.1);
            if headers.contains_key(RETRY_AFTER) || !stated_quota(headers).is_some_and(is_looser) {
                return;
            }
            for name in [LIMIT, REMAINING, RESET, POLICY, COMBINED] {
                headers.remove(name);
            }
        }
        self.set_quota_headers(headers, quota);
    }
}

/// What remains and the seconds to reset, as either style states them.
#[cfg(feature = "tower")]
fn stated_quota(headers: &HeaderMap) -> Option<(u64, u64)> {
    let number = |header: HeaderName, parameter: &str| {
        let text = match headers.get(COMBINED) {
            Some(item) => item.to_str().ok()?.split(';').find_map(|it| it.trim().strip_prefix(parameter))?,
            None => headers.get(header)?.to_str().ok()?,
        };
        text.parse().ok()
    };
    number(REMAINING, "r=").zip(number(RESET, "t="))
}

fn insert(headers: &mut HeaderMap, name: HeaderName, value: String) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}

pub(crate) fn advised_wait(blocked: &Blocked) -> Option<Duration> {
    (!blocked.is_permanent()).then(|| blocked.retry_after().unwrap_or(UNKNOWN_WAIT))
}

/// A wait as `Retry-After` gives it.
#[doc(hidden)]
pub fn retry_seconds(wait: Duration) -> u64 {
    seconds_up(wait).max(1)
}

fn seconds_up(duration: Duration) -> u64 {
    duration.as_secs().saturating_add(u64::from(duration.subsec_nanos() > 0))
}
