//! What the caller said about a call.

use super::KeySource;
use super::key::Values;
use crate::Criticality;
use crate::slot::{Patience, Progress};

/// What the checks are told of a call.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub(super) details: &'a Details<'a>,
    pub(super) progress: &'a Progress,
    pub(super) max_wait: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Details<'a> {
    pub(crate) origin: Option<&'a str>,
    pub(crate) entrance: Option<&'a str>,
    pub(crate) values: Values<'a>,
    pub(crate) key_source: Option<&'a dyn KeySource>,
    pub(crate) count: u32,
    pub(crate) is_estimate: bool,
    pub(crate) queued_for: u64,
    pub(crate) inbound: bool,
    pub(crate) prioritized: bool,
    pub(crate) criticality: Criticality,
    pub(super) wants_quota: bool,
    /// Whether each rule counts a reservation when it arrives, and their waits add up, as in Sentinel.
    pub(crate) counts_on_arrival: bool,
    pub(super) max_wait: u64,
    pub(crate) timeout: u64,
}

impl<'a> Details<'a> {
    #[inline]
    pub(super) const fn plain(values: Values<'a>) -> Self {
        Self {
            origin: None,
            entrance: None,
            values,
            key_source: None,
            count: 1,
            is_estimate: false,
            queued_for: u64::MAX,
            inbound: false,
            prioritized: false,
            criticality: Criticality::Normal,
            wants_quota: false,
            counts_on_arrival: false,
            max_wait: u64::MAX,
            timeout: u64::MAX,
        }
    }

    #[inline]
    pub(super) fn request(&'a self, may_queue: bool, max_wait: u64) -> Request<'a> {
        const NOW: &Progress = &Progress::arriving(Patience::None);
        const QUEUEING: &Progress = &Progress::arriving(Patience::Queue);
        Request { details: self, progress: if may_queue { QUEUEING } else { NOW }, max_wait }
    }
}

/// Spares a call with nothing said about it the building of a [`Call`](super::Call).
pub(crate) static PLAIN: Details<'static> = Details::plain(Values::NONE);
