use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use sluicegate_core::internal::AtomicU64;
use sluicegate_core::slot::Stats;

/// The calls in flight under one limit.
#[derive(Debug)]
pub(crate) struct Gauge {
    calls: AtomicU64,
    /// Whether calls that entered before the rule came may still be running.
    has_elders: AtomicBool,
}

impl Gauge {
    /// `stats` count the same calls, and also those that are running already.
    pub(crate) fn new(stats: Option<&Stats>) -> Self {
        Self { calls: AtomicU64::new(0), has_elders: stats.is_some().into() }
    }

    /// Takes a place, and returns how many are then taken.
    #[inline]
    pub(crate) fn acquire(&self, limit: u64, stats: Option<&Stats>) -> Option<u64> {
        if self.has_elders.load(Relaxed) && self.calls_with_elders(stats) >= limit {
            return None;
        }
        let before = self.calls.fetch_update(AcqRel, Acquire, |calls| (calls < limit).then_some(calls + 1));
        before.ok().map(|calls| calls + 1)
    }

    /// The calls in flight, with those from before the rule.
    pub(crate) fn calls_with_elders(&self, stats: Option<&Stats>) -> u64 {
        let Some(all) = stats.filter(|_| self.has_elders.load(Relaxed)).map(Stats::in_flight) else {
            return self.calls();
        };
        if all <= self.calls() {
            self.has_elders.store(false, Relaxed);
        }
        all.max(self.calls())
    }

    #[inline]
    pub(crate) fn release(&self) {
        self.calls.fetch_sub(1, AcqRel);
    }

    pub(crate) fn calls(&self) -> u64 {
        self.calls.load(Acquire)
    }
}
