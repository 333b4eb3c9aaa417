//! What a flow rule's table of keys may forget, and what it remembers of that.

use super::check::FlowCheck;
use super::meter::{Demand, Meter};
use crate::keyed::{Record, StatePolicy, Summary};

impl<M: Meter> StatePolicy<M::State> for FlowCheck<M> {
    fn fresh(&self) -> M::State {
        self.meter.fresh()
    }

    fn spent(&self, record: &Record<M::State>, now: u64) -> f64 {
        self.meter.spent(&record.state, now, record.limit)
    }

    /// All permits count as spent with the last, so that none is freed early.
    fn summarize(&self, record: &Record<M::State>, now: u64) -> Option<Summary> {
        let history = self.meter.history(&record.state, now, record.limit);
        Some(Summary { time: history.last()?.0, permits: history.iter().map(|(_, count)| count).sum() })
    }

    fn weigh(&self, summary: Summary, now: u64) -> f64 {
        let limit = self.settings.loaded.rule.limit.max(f64::MIN_POSITIVE);
        let counts = now < self.meter.expiry(&Demand::new(summary.time, summary.permits, limit));
        if counts { summary.permits as f64 / limit.max(1.0) } else { 0.0 }
    }

    fn restore(&self, summary: Summary, now: u64, limit: f64) -> M::State {
        let state = self.meter.fresh();
        self.meter.restore(&state, &[(summary.time, summary.permits)], now, limit);
        state
    }
}
