//! Why a descriptor is over its limit.

use std::time::Duration;

use http::HeaderMap;
use http::header::RETRY_AFTER;
use sluicegate_adapters::reply::{HeaderStyle, retry_seconds};
use sluicegate_core::{Blocked, Quota};

pub(super) enum Refusal {
    Rule(Blocked),
    /// By the descriptor's own limit, which no rule holds.
    Override {
        quota: Quota,
        is_permanent: bool,
    },
}

impl Refusal {
    pub(super) fn quota(&self) -> Option<Quota> {
        match self {
            Self::Rule(blocked) => blocked.quota(),
            Self::Override { quota, .. } => Some(*quota),
        }
    }

    pub(super) fn is_permanent(&self) -> bool {
        match self {
            Self::Rule(blocked) => blocked.is_permanent(),
            Self::Override { is_permanent, .. } => *is_permanent,
        }
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Rule(blocked) => blocked.retry_after(),
            Self::Override { quota, is_permanent } => (!is_permanent).then(|| quota.reset_after()),
        }
    }

    pub(super) fn set_headers(&self, headers: &mut HeaderMap, style: HeaderStyle) {
        match self {
            Self::Rule(blocked) => style.set_refusal_headers(headers, blocked),
            Self::Override { quota, .. } => {
                style.set_quota_headers(headers, *quota);
                if let Some(wait) = self.retry_after() {
                    headers.insert(RETRY_AFTER, retry_seconds(wait).into());
                }
            }
        }
    }
}
