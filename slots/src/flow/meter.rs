//! What every algorithm offers.

use sluicegate_core::slot::Retry;

use crate::FlowRule;

pub(super) const HALF_SECOND: u64 = 500_000_000;

/// What a call asks of one state. Times are nanoseconds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Demand {
    pub(crate) now: u64,
    pub(crate) count: u64,
    /// The key's limit.
    pub(crate) limit: f64,
    /// What of the limit is in force, which is less during a warm-up.
    pub(crate) allowed: f64,
    /// The whole permits of that.
    pub(crate) ceiling: u64,
    /// How much later the call's start may be booked.
    pub(crate) max_wait: u64,
    /// How long a prioritised call may wait for a window's next bucket.
    pub(crate) borrow_wait: u64,
}

impl Demand {
    /// A call that does not queue, with the whole limit in force.
    #[inline]
    pub(crate) fn new(now: u64, count: u64, limit: f64) -> Self {
        Self { now, count, limit, allowed: limit, ceiling: limit as u64, max_wait: 0, borrow_wait: 0 }
    }

    pub(super) fn allowing(self, allowed: f64) -> Self {
        Self { allowed, ceiling: allowed as u64, ..self }
    }

    /// For a call behind `ahead` permits: how many whole limits they fill, and the demand for the rest.
    pub(super) fn after_whole_periods(&self, ahead: u64) -> (u64, Self) {
        let (total, ceiling) = (ahead + self.count, self.ceiling.max(1));
        let periods = total.saturating_sub(1) / ceiling;
        (periods, Self { count: total - periods * ceiling, ..*self })
    }

    /// The call's share of a period.
    pub(super) fn turn(&self, per: u64) -> u64 {
        (per as f64 * self.count as f64 / self.allowed).round() as u64
    }

    /// When a call that would have to wait this long is admitted to the queue, if not now.
    #[inline]
    pub(super) fn retry(&self, wait: u64) -> Option<Retry> {
        (wait > self.max_wait).then(|| Retry::After(wait - self.max_wait))
    }

    /// The answer to a call that weighs more than a window's whole permits.
    #[inline]
    pub(super) fn too_heavy(&self) -> Option<Retry> {
        match self.count {
            count if count <= self.ceiling => None,
            count if count as f64 <= self.limit => Some(Retry::Unknown),
            _ => Some(Retry::Never),
        }
    }
}

/// What an algorithm needs to take back a grant. For a booked one, the first word is its start.
pub(crate) type Stamp = [u64; 2];

/// Permits that were taken.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Taken {
    pub(crate) stamp: Stamp,
    pub(crate) delay: u64,
}

/// How a state would meet a demand.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Availability {
    /// `None` if it would be admitted.
    pub(crate) retry: Option<Retry>,
    pub(crate) remaining: u64,
    pub(crate) reset_after: u64,
}

/// Permits and the times at which they were spent, oldest first: what one algorithm can tell another.
pub(crate) type History = Vec<(u64, u64)>;

pub(super) fn nanos_of(wait: Option<Retry>) -> u64 {
    match wait {
        None => 0,
        Some(Retry::After(wait)) => wait,
        Some(_) => u64::MAX,
    }
}

/// An algorithm with one rule's settings. It serves a single state and each of a table's alike.
pub(crate) trait Meter: Send + Sync + 'static {
    type State: Send + Sync + 'static;
    /// Whether it counts the calls that it admits.
    const COUNTS_STARTS: bool = true;
    /// Whether its permits come one by one, so that a late start can lose some.
    const IS_SPACED: bool = false;

    fn fresh(&self) -> Self::State;

    /// Decides and charges in one atomic step. The demand's count and limit are above zero.
    fn take(&self, state: &Self::State, demand: &Demand) -> Option<Taken>;

    /// Like [`take`](Self::take), and says why not.
    #[inline(always)]
    fn take_or_explain(&self, state: &Self::State, demand: &Demand) -> Result<Taken, Availability> {
        self.take(state, demand).ok_or_else(|| self.availability(state, demand))
    }

    /// Takes permits that this thread has at hand, if the algorithm keeps any so.
    #[inline(always)]
    fn take_at_hand(&self, _now: u64, _count: u64) -> Option<Stamp> {
        None
    }

    /// Like [`take`](Self::take), changing nothing.
    fn availability(&self, state: &Self::State, demand: &Demand) -> Availability;

    /// How long the call has to wait, if at all.
    fn wait(&self, state: &Self::State, demand: &Demand) -> Option<Retry> {
        self.availability(state, &Demand { max_wait: 0, borrow_wait: 0, ..*demand }).retry
    }

    /// How long a call that is not too heavy has to wait, if calls of `ahead` permits start before it.
    fn wait_behind(&self, state: &Self::State, demand: &Demand, ahead: u64) -> u64;

    /// The most permits that several calls can take at one moment.
    fn burst(&self, demand: &Demand) -> u64 {
        demand.ceiling
    }

    /// When a call that starts at the demand's time stops weighing on later ones.
    fn expiry(&self, demand: &Demand) -> u64;

    /// Counts permits as spent at the demand's time, which is not in the future, whether or not they fit.
    fn add(&self, state: &Self::State, demand: &Demand);

    /// Counts what a call has cost beyond its estimate.
    fn overdraw(&self, state: &Self::State, demand: &Demand) {
        self.add(state, demand);
    }

    /// How many of the demand's permits may go back at this age, where [`credit`](Self::credit) cannot tell.
    fn still_counting(&self, demand: &Demand, _age: u64) -> u64 {
        demand.count
    }

    /// Takes back permits that were spent at the demand's time, give or take `slack`, as far as they still count.
    fn credit(&self, state: &Self::State, demand: &Demand, slack: u64);

    /// Forgets all that was spent.
    fn reset(&self, state: &Self::State);

    /// Counts a refused call, in bounded memory and without lengthening a queue.
    fn charge(&self, state: &Self::State, demand: &Demand);

    /// Takes back a grant, unless calls are booked behind it whose times rest on it.
    fn refund(&self, state: &Self::State, stamp: Stamp, count: u64, limit: f64) -> bool;

    /// The share of the limit that is spent: 0 once a fresh state would do as well.
    fn spent(&self, state: &Self::State, now: u64, limit: f64) -> f64;

    fn history(&self, state: &Self::State, now: u64, limit: f64) -> History;

    /// Fills a fresh state from another's history.
    fn restore(&self, state: &Self::State, history: &[(u64, u64)], now: u64, limit: f64) {
        for &(time, count) in history {
            self.charge(state, &Demand::new(time.min(now), count, limit));
        }
    }

    /// Whether the states of `before`, an earlier form of the rule with this type of state, can be used as they are.
    fn can_adopt(&self, _before: &FlowRule) -> bool {
        true
    }

    /// Readies a state that had `limit` for the meter of the rule `next`, under which it has `next_limit`.
    fn hand_over(&self, _state: &Self::State, _now: u64, _limit: f64, _next: &FlowRule, _next_limit: f64) {}

    /// Gives back whatever the meter itself keeps of its state, which another is about to use.
    fn retire(&self) {}
}
