use super::{Patience, Progress, Stats};
use crate::call::Details;
use crate::engine::Context;
use crate::queue::{Ahead, Position, Queue};
use crate::{Criticality, Key, Outcome};

/// A call, as a [`Check`](super::Check) sees it.
#[derive(Debug, Clone, Copy)]
pub struct Attempt<'a> {
    pub(crate) resource: &'a str,
    pub(crate) details: &'a Details<'a>,
    pub(crate) origin_stats: Option<&'a Stats>,
    pub(crate) now: u64,
    pub(crate) max_wait: u64,
    pub(crate) context: &'a Context,
    pub(crate) progress: &'a Progress,
}

impl<'a> Attempt<'a> {
    /// The time of the call, in nanoseconds since the epoch.
    #[inline]
    pub fn now(&self) -> u64 {
        self.now
    }

    /// The resource that the caller named, even if the call is counted under the overflow.
    #[inline]
    pub fn resource(&self) -> &'a str {
        self.resource
    }

    /// The permits asked for.
    #[inline]
    pub fn count(&self) -> u32 {
        self.details.count
    }

    /// The nanoseconds that the caller can still be made to wait.
    #[inline]
    pub fn max_wait(&self) -> u64 {
        self.max_wait
    }

    /// Who is calling.
    #[inline]
    pub fn origin(&self) -> Option<&'a str> {
        self.details.origin
    }

    /// The counters of this origin on this resource, unless too many origins are tracked.
    #[inline]
    pub fn origin_stats(&self) -> Option<&'a Stats> {
        self.origin_stats
    }

    /// The way by which the call came.
    #[inline]
    pub fn entrance(&self) -> Option<&'a str> {
        self.details.entrance
    }

    /// Whether the call came from outside the process.
    #[inline]
    pub fn is_inbound(&self) -> bool {
        self.details.inbound
    }

    /// Whether the call may borrow from a window's next bucket.
    #[inline]
    pub fn is_prioritized(&self) -> bool {
        self.details.prioritized
    }

    /// How much the call matters.
    #[inline]
    pub fn criticality(&self) -> Criticality {
        self.details.criticality
    }

    /// The nanoseconds for which the caller will still wait for an answer, if it has said.
    pub fn time_left(&self) -> Option<u64> {
        let waited = self.waiting_since().map_or(0, |since| self.now.saturating_sub(since));
        (self.details.timeout < u64::MAX).then(|| self.details.timeout.saturating_sub(waited))
    }

    /// What becomes of the call if it cannot start now.
    #[doc(hidden)]
    #[inline]
    pub fn patience(&self) -> Patience {
        self.progress.patience
    }

    /// The nanoseconds for which other rules hold the call back in any case.
    #[doc(hidden)]
    #[inline]
    pub fn not_before(&self) -> u64 {
        self.progress.not_before
    }

    /// When the call arrived, if it has been in a queue since.
    #[doc(hidden)]
    #[inline]
    pub fn waiting_since(&self) -> Option<u64> {
        self.progress.waiting.as_ref().map(|waiting| waiting.since)
    }

    /// Whether its queue has told the call that there may be room for it.
    #[doc(hidden)]
    pub fn was_notified(&self) -> bool {
        self.progress.waiting.is_some_and(|waiting| waiting.notified)
    }

    /// The calls that go before this one in the line of `key`.
    #[doc(hidden)]
    pub fn ahead_in(&self, queue: &Queue, key: u64) -> Ahead {
        let position =
            self.progress.waiting.map_or(Position::newcomer(self.criticality()), |waiting| waiting.position);
        queue.ahead(key, position, self.now())
    }

    /// Since when nothing has held the call back but this queue and a timer that came late.
    #[doc(hidden)]
    pub fn held_back_since(&self, queue: &Queue) -> Option<u64> {
        let (holder, since) = self.progress.waiting.as_ref()?.queue;
        (holder == queue.id()).then_some(since)
    }

    /// The key of this name. If it was given twice, the later one.
    #[inline]
    pub fn key(&self, name: &str) -> Option<&'a Key<'a>> {
        self.details.values.iter().rev().find(|(of, _)| *of == Some(name)).map(|(_, key)| key)
    }

    /// The value that the call's [`KeySource`](crate::KeySource) has for a key which the call does not give itself.
    #[inline]
    pub fn supplied_key(&self, name: &str) -> Option<Key<'a>> {
        self.details.key_source?.key(name)
    }

    /// The names of the keys that the call gives itself.
    #[doc(hidden)]
    pub fn key_names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.details.values.iter().filter_map(|(name, _)| *name)
    }

    /// Whether the call's `count` is an estimate, to be settled.
    #[doc(hidden)]
    pub fn is_estimate(&self) -> bool {
        self.details.is_estimate
    }

    /// How long the call had waited before it reached the engine, if its caller has said.
    #[doc(hidden)]
    #[inline]
    pub fn queued_for(&self) -> Option<u64> {
        Some(self.details.queued_for).filter(|nanos| *nanos < u64::MAX)
    }

    /// Has the next call look for rules that do nothing.
    #[doc(hidden)]
    pub fn request_review(&self) {
        self.context.next_review.store(0, std::sync::atomic::Ordering::Relaxed);
    }

    /// The argument at a position from 0; a negative one counts from the end.
    pub fn arg(&self, position: i32) -> Option<&'a Key<'a>> {
        let mut args = self.details.values.iter().filter(|(name, _)| name.is_none()).map(|(_, key)| key);
        match usize::try_from(position) {
            Ok(from_start) => args.nth(from_start),
            Err(_) => args.nth_back(position.unsigned_abs() as usize - 1),
        }
    }
}

/// How a call ended.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Completion {
    /// When, in nanoseconds since the epoch.
    pub now: u64,
    /// The nanoseconds since it started.
    pub latency: u64,
    /// The nanoseconds that rules made it wait before that.
    pub delay: u64,
    /// With what result.
    pub outcome: Outcome,
}

// A check only reads it, so a panic there leaves nothing half changed.
impl std::panic::UnwindSafe for Attempt<'_> {}
impl std::panic::RefUnwindSafe for Attempt<'_> {}
