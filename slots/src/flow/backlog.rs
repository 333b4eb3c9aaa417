//! Deciding a call while others wait for the rule, or have deferred starts under it.

use sluicegate_core::internal::{LONGEST_CATCH_UP, TURN_SHARES};
use sluicegate_core::slot::{Attempt, Retry};

use super::check::FlowCheck;
use super::deferred::Starts;
use super::meter::{Availability, Demand, Meter, Stamp, Taken};

/// In the second word of a stamp, which is never otherwise this: the start is deferred.
pub(super) const DEFERRED: u64 = 3 << 62;

/// Where a call stands among the others of its key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backlog {
    /// The key's hash.
    pub(super) key: u64,
    /// The permits of the calls that wait before it.
    pub(super) ahead: u64,
    /// For how long other rules hold it back in any case.
    pub(super) not_before: u64,
}

impl<M: Meter> FlowCheck<M> {
    /// Takes permits now, or for a later start if the call is being reserved.
    pub(super) fn take_behind(
        &self,
        state: &M::State,
        demand: &Demand,
        backlog: Backlog,
        attempt: &Attempt<'_>,
    ) -> Result<Taken, Availability> {
        let least = backlog.not_before;
        if least == 0 && self.settings.deferred.is_empty() {
            let taken = self.take_in_turn(state, demand, backlog, attempt)?;
            if self.settings.deferred.is_empty() {
                return Ok(taken);
            }
            self.meter.refund(state, taken.stamp, demand.count, demand.limit);
        }
        self.settings.expect_backlog();
        self.settings.deferred.with(backlog.key, demand.now, |starts| {
            starts.catch_up(&self.meter, state, demand);
            let refusal = |starts: &Starts| self.availability_among(state, demand, backlog, Some(starts));
            let own = match self.meter.wait(state, demand) {
                None => 0,
                Some(Retry::After(wait)) => wait,
                Some(_) => return Err(refusal(starts)),
            };
            let (wait, is_near) = starts.earliest(&self.meter, state, demand, own.max(least));
            if least == 0 && wait == own && (wait == 0 || !is_near) {
                return self.take_in_turn(state, demand, backlog, attempt);
            }
            let start = demand.now.saturating_add(wait);
            // Under a pacer, a heavier call would have to keep its distance for longer.
            let heaviest = if M::IS_SPACED { demand.count.max(demand.ceiling) } else { demand.count };
            let expiry = self.meter.expiry(&Demand { now: start, count: heaviest, ..*demand });
            let longest = if least > 0 { attempt.max_wait() } else { demand.max_wait };
            if wait > longest || !starts.insert(start, demand.count, expiry) {
                let retry = Some(Retry::After(wait.saturating_sub(longest)));
                return Err(Availability { retry, ..refusal(starts) });
            }
            Ok(Taken { stamp: [start, DEFERRED], delay: wait })
        })
    }

    fn take_in_turn(
        &self,
        state: &M::State,
        demand: &Demand,
        backlog: Backlog,
        attempt: &Attempt<'_>,
    ) -> Result<Taken, Availability> {
        if backlog.ahead > 0 {
            let behind = self.availability_among(state, demand, backlog, None);
            if behind.retry.is_some() {
                return Err(behind);
            }
        }
        let on_time = attempt
            .held_back_since(&self.settings.queue)
            .and_then(|since| self.missed_turn(state, demand, since));
        let caught_up = on_time.and_then(|now| self.meter.take(state, &Demand { now, ..*demand }));
        caught_up.map_or_else(|| self.meter.take_or_explain(state, demand), Ok)
    }

    /// When a waiting call should have started, if it is to count as having done so.
    fn missed_turn(&self, state: &M::State, demand: &Demand, since: u64) -> Option<u64> {
        let from = Some(since.max(demand.now.saturating_sub(LONGEST_CATCH_UP))).filter(|_| M::IS_SPACED)?;
        let Retry::After(wait) = self.meter.wait(state, &Demand { now: from, ..*demand })? else {
            return None;
        };
        let lateness = demand.now.checked_sub(from.saturating_add(wait))?;
        (lateness > demand.turn(self.settings.per) / TURN_SHARES).then_some(from + wait)
    }

    /// How the state would meet a demand that comes after the backlog.
    pub(super) fn availability_behind(
        &self,
        state: &M::State,
        demand: &Demand,
        backlog: Backlog,
    ) -> Availability {
        if self.settings.deferred.is_empty() {
            return self.availability_among(state, demand, backlog, None);
        }
        self.settings.deferred.with(backlog.key, demand.now, |starts| {
            self.availability_among(state, demand, backlog, Some(starts))
        })
    }

    fn availability_among(
        &self,
        state: &M::State,
        demand: &Demand,
        backlog: Backlog,
        starts: Option<&Starts>,
    ) -> Availability {
        let alone = self.meter.availability(state, demand);
        if backlog.ahead == 0 && starts.is_none() {
            return alone;
        }
        let own = match self.meter.wait(state, demand) {
            None => 0,
            Some(Retry::After(wait)) => wait,
            Some(_) => return alone,
        };
        let behind = if backlog.ahead > 0 { self.meter.wait_behind(state, demand, backlog.ahead) } else { 0 };
        let least = own.max(behind);
        let wait = starts.map_or(least, |starts| {
            starts.earliest(&self.meter, state, demand, least.max(backlog.not_before)).0
        });
        Availability {
            retry: if wait > own { demand.retry(wait) } else { alone.retry },
            remaining: if wait > own { 0 } else { alone.remaining.saturating_sub(backlog.ahead) },
            reset_after: alone.reset_after.max(wait),
        }
    }

    /// Takes back a deferred start, unless it has come.
    pub(super) fn refund_deferred(&self, key: u64, [start, _]: Stamp, count: u64) {
        self.settings.deferred.with(key, 0, |starts| starts.remove(start, count));
    }
}
