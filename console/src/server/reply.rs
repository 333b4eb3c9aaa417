//! Responses.

use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, REFERRER_POLICY, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Bytes;
use serde::Serialize;
use serde_json::json;
use sluicegate_metrics::page::POLICY;

use crate::problem::Problem;
use crate::rules::as_text;

pub(super) type Reply = Response<Full<Bytes>>;

pub(super) fn content(media_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    let headers = [
        (CONTENT_TYPE, media_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (REFERRER_POLICY, "same-origin"),
    ];
    reply.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

/// Whatever its syntax, so that no browser takes it for a page.
pub(super) fn document(bytes: &[u8]) -> Reply {
    let media_type =
        if as_text(bytes).is_some() { "text/plain; charset=utf-8" } else { "application/octet-stream" };
    content(media_type, bytes.to_vec())
}

pub(super) fn json(data: &impl Serialize) -> Reply {
    content("application/json", serde_json::to_vec(data).unwrap_or_default())
}

pub(super) fn with_status(status: StatusCode, mut reply: Reply) -> Reply {
    *reply.status_mut() = status;
    reply
}

pub(super) fn with_tag(tag: &str, mut reply: Reply) -> Reply {
    reply.headers_mut().extend(HeaderValue::from_str(tag).map(|tag| (ETAG, tag)));
    reply
}

pub(super) fn problem(Problem { status, cause, position }: Problem) -> Reply {
    let body = match position {
        Some((line, column)) => {
            json!({ "error": format!("{line}:{column}: {cause}"), "message": cause, "line": line, "column": column })
        }
        None => json!({ "error": cause }),
    };
    let mut reply = with_status(status, json(&body));
    if status == StatusCode::UNAUTHORIZED {
        reply.headers_mut().insert(
            WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Basic realm="Sluicegate", charset="UTF-8""#),
        );
    }
    reply
}
