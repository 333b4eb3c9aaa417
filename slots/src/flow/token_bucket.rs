//! `token_bucket`, in whole numbers, so that a retry at the promised nanosecond passes.
//!
//! The state is a time and the tokens spent since then. It does not depend on the rate, so an edited rule goes
//! on with it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sluicegate_core::internal::nanos;
use sluicegate_core::slot::Retry;

use super::deferred::Deferred;
use super::meter::{Availability, Demand, History, Meter, Stamp, Taken, nanos_of};
use crate::book::Loaded;
use crate::pair::{AtomicPair, Pair};
use crate::{FlowRule, Refill};

/// Tokens are counted in millionths.
const TOKEN: u64 = 1_000_000;
/// A shared bucket counts in doubles, which are exact well past this.
const MOST_GAIN_CARRIED: u64 = 1 << 50;
/// Marks, in a stamp's cost, a call that queued.
const QUEUED: u64 = 1 << 63;

#[derive(Debug)]
pub(crate) struct TokenBucket {
    loaded: Arc<Loaded<FlowRule>>,
    /// For the rule's own limit.
    usual: Shape,
    /// Knows when the last reservation starts, under any form of the rule.
    deferred: Arc<Deferred>,
}

/// One key's bucket.
#[derive(Debug, Clone, Copy)]
struct Shape {
    per: u64,
    /// The tokens gained in `per`.
    rate: u64,
    capacity: u64,
    stepped: bool,
    /// For how long spent tokens may still be missing: the time to fill, and at least a period.
    memory: u64,
}

/// A state, brought up to a moment.
#[derive(Debug, Clone, Copy)]
struct Level {
    since: u64,
    spent: u64,
    /// The missing tokens times `per`, which needs no division. Above the capacity, calls are queued.
    debt: u128,
}

fn wide(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

fn narrow(number: u128) -> u64 {
    number.try_into().unwrap_or(u64::MAX)
}

impl Demand {
    /// The tokens that it takes. A warm-up makes calls dearer, which slows the bucket without touching its state.
    #[inline]
    fn cost(&self) -> u64 {
        let plain = self.count.saturating_mul(TOKEN);
        if self.allowed < self.limit { (plain as f64 * self.limit / self.allowed) as u64 } else { plain }
    }
}

impl Shape {
    fn of(rule: &FlowRule, limit: f64) -> Self {
        let millionths = |tokens: f64| (tokens * TOKEN as f64).round() as u64;
        let (per, rate, capacity) =
            (nanos(rule.per), millionths(limit).max(1), millionths(rule.capacity_for(limit)));
        let memory = per.saturating_mul(capacity.div_ceil(rate).max(1));
        Self { per, rate, capacity, stepped: rule.refill == Some(Refill::Stepped), memory }
    }

    #[inline]
    fn level(&self, (since, spent): Pair, now: u64) -> Level {
        let elapsed = now.saturating_sub(since);
        if self.stepped {
            return self.stepped_level((since, spent), now, elapsed);
        }
        match wide(spent, self.per).saturating_sub(wide(elapsed, self.rate)) {
            0 => Level { since: since.max(now), spent: 0, debt: 0 },
            debt if elapsed.saturating_sub(self.memory) < self.per => Level { since, spent, debt },
            debt => {
                // Keeps `spent` small in a bucket that is never full.
                let periods = (elapsed - self.memory) / self.per;
                Level { since: since + periods * self.per, spent: spent - periods * self.rate, debt }
            }
        }
    }

    fn stepped_level(&self, (since, spent): Pair, now: u64, elapsed: u64) -> Level {
        let (since, spent) = match (since, spent) {
            (0, 0) => (now, 0),
            _ if elapsed > self.per => {
                let gained = narrow(wide(elapsed, self.rate) / wide(self.per, TOKEN)).saturating_mul(TOKEN);
                (now, spent.saturating_sub(gained))
            }
            unchanged => unchanged,
        };
        Level { since, spent, debt: wide(spent, self.per) }
    }

    /// The tokens that a call takes, and by how much, times `per`, they overdraw the bucket.
    #[inline]
    fn price(&self, level: &Level, demand: &Demand) -> Option<(u64, u128)> {
        let cost = demand.cost();
        let overdraft =
            (level.debt + wide(cost, self.per)).saturating_sub(wide(self.capacity.max(cost), self.per));
        (demand.count.saturating_mul(TOKEN) <= self.capacity).then_some((cost, overdraft))
    }

    /// How long from `now` the bucket takes to gain `debt`, counted from its `level`.
    fn time_to_gain(&self, debt: u128, state: Pair, level: &Level, now: u64) -> u64 {
        if debt == 0 || !self.stepped {
            let from = if debt == 0 { 0 } else { level.since.saturating_sub(now) };
            return narrow(debt.div_ceil(self.rate.into())).saturating_add(from);
        }
        // Nothing is stored until a call passes, so all of the gain counts from the last refill.
        let (since, spent) = state;
        let missing = debt + wide(spent - level.spent, self.per);
        let whole = missing.next_multiple_of(wide(self.per, TOKEN));
        let elapsed = narrow(whole.div_ceil(self.rate.into())).max(self.per + 1);
        since.saturating_add(elapsed).saturating_sub(now)
    }

    /// When the last queued call starts.
    fn queue_end(&self, (since, spent): Pair, cost: u64) -> u64 {
        let overdraft = wide(spent.saturating_sub(self.capacity.max(cost)), self.per);
        since.saturating_add(narrow(overdraft.div_ceil(self.rate.into())))
    }

    /// The tokens that it gains in a time, rounded down.
    fn gain(&self, time: u64) -> u64 {
        narrow(wide(time, self.rate) / u128::from(self.per))
    }

    /// The overdraft that it takes a time to pay off.
    fn overdraft_for(&self, time: u64) -> u64 {
        self.tokens(wide(time, self.rate))
    }

    fn tokens(&self, debt: u128) -> u64 {
        narrow(debt.div_ceil(self.per.into()))
    }
}

impl TokenBucket {
    pub(crate) fn new(loaded: &Arc<Loaded<FlowRule>>, deferred: Arc<Deferred>) -> Self {
        Self { usual: Shape::of(&loaded.rule, loaded.rule.limit), loaded: Arc::clone(loaded), deferred }
    }

    /// For how long reservations may have the bucket booked. An overdraft beyond the last of them is a settled cost.
    fn booked_for(&self, shape: &Shape, missing: u64, now: u64) -> u64 {
        let overdraft = wide(missing.saturating_sub(shape.capacity), shape.per);
        narrow(overdraft.div_ceil(shape.rate.into()))
            .min(self.deferred.last_booking.load(Relaxed).saturating_sub(now))
    }

    #[inline]
    fn shape(&self, limit: f64) -> Shape {
        if limit == self.loaded.rule.limit { self.usual } else { Shape::of(&self.loaded.rule, limit) }
    }
}

impl Meter for TokenBucket {
    type State = AtomicPair;
    const IS_SPACED: bool = true;

    fn fresh(&self) -> AtomicPair {
        AtomicPair::new((0, 0))
    }

    #[inline]
    fn take(&self, bucket: &AtomicPair, demand: &Demand) -> Option<Taken> {
        let shape = self.shape(demand.limit);
        let decide = |state: Pair| {
            let level = shape.level(state, demand.now);
            let (cost, overdraft) = shape.price(&level, demand)?;
            let next = (level.since, level.spent.checked_add(cost)?);
            let taken = match overdraft {
                // A stepped bucket's refill is undone with the call, so it keeps the time of the one before.
                0 if shape.stepped => Taken { stamp: [state.0, state.1], delay: 0 },
                0 => Taken { stamp: [demand.now.max(level.since), cost], delay: 0 },
                _ if overdraft > wide(demand.max_wait, shape.rate) => return None,
                _ => {
                    let due = shape.queue_end(next, cost);
                    self.deferred.last_booking.fetch_max(due, Relaxed);
                    Taken { stamp: [due, cost | QUEUED], delay: due.saturating_sub(demand.now) }
                }
            };
            Some((next, taken))
        };
        bucket.update(|state| decide(state).unzip())
    }

    fn availability(&self, bucket: &AtomicPair, demand: &Demand) -> Availability {
        let (shape, state) = (self.shape(demand.limit), bucket.load());
        let level = shape.level(state, demand.now);
        let time_to_gain = |debt| shape.time_to_gain(debt, state, &level, demand.now);
        let free = shape.capacity.saturating_sub(shape.tokens(level.debt));
        Availability {
            retry: shape
                .price(&level, demand)
                .map_or(Some(Retry::Never), |(_, over)| demand.retry(time_to_gain(over))),
            remaining: ((free / TOKEN) as f64 * (demand.allowed / demand.limit)) as u64,
            reset_after: time_to_gain(level.debt),
        }
    }

    fn wait_behind(&self, bucket: &AtomicPair, demand: &Demand, ahead: u64) -> u64 {
        let (shape, total) = (self.shape(demand.limit), ahead + demand.count);
        let first = Demand { count: total.min(self.burst(demand).max(1)), ..*demand };
        let rest = Demand { count: total - first.count, ..*demand };
        nanos_of(self.wait(bucket, &first)).saturating_add(rest.turn(shape.per))
    }

    fn burst(&self, demand: &Demand) -> u64 {
        ((self.shape(demand.limit).capacity / TOKEN) as f64 * (demand.allowed / demand.limit)) as u64
    }

    /// By then even an empty bucket is full again.
    fn expiry(&self, demand: &Demand) -> u64 {
        let shape = self.shape(demand.limit);
        let tokens = shape.capacity.max(demand.count.saturating_mul(TOKEN));
        let to_fill = narrow(wide(tokens, shape.per).div_ceil(shape.rate.into()));
        let to_fill = (to_fill as f64 * (demand.limit / demand.allowed)) as u64;
        demand.now.saturating_add(to_fill.saturating_add(if shape.stepped { shape.per } else { 0 }).max(1))
    }

    fn add(&self, bucket: &AtomicPair, demand: &Demand) {
        let shape = self.shape(demand.limit);
        bucket.update(|state| {
            let level = shape.level(state, demand.now);
            (Some((level.since, level.spent.saturating_add(demand.cost()).min(QUEUED / 4))), ())
        });
    }

    /// Takes what tokens there are, and no more, so that a caller who stops is soon served again.
    fn charge(&self, bucket: &AtomicPair, demand: &Demand) {
        let shape = self.shape(demand.limit);
        bucket.update(|state| {
            let level = shape.level(state, demand.now);
            let free = shape.capacity.saturating_sub(shape.tokens(level.debt));
            (
                Some((level.since, level.spent.saturating_add(free.min(demand.count.saturating_mul(TOKEN))))),
                (),
            )
        });
    }

    /// After a period, the bucket is taken to have been regaining these very tokens.
    fn still_counting(&self, demand: &Demand, age: u64) -> u64 {
        let shape = self.shape(demand.limit);
        let regained = if shape.stepped { 0 } else { shape.gain(age.saturating_sub(shape.per)) / TOKEN };
        demand.count.saturating_sub(regained)
    }

    fn credit(&self, bucket: &AtomicPair, demand: &Demand, slack: u64) {
        let is_stepped = self.usual.stepped;
        // A smooth bucket that has filled up since, or had the time to, has these tokens back already.
        let credited = |(since, spent): Pair| {
            (is_stepped || since <= demand.now + slack).then(|| (since, spent.saturating_sub(demand.cost())))
        };
        bucket.update(|state| (credited(state), ()));
    }

    fn reset(&self, bucket: &AtomicPair) {
        bucket.update(|_| (Some((0, 0)), ()));
    }

    fn refund(&self, bucket: &AtomicPair, [time, detail]: Stamp, count: u64, limit: f64) -> bool {
        let shape = self.shape(limit);
        bucket.update(|(since, spent)| {
            if shape.stepped {
                let (before, cost) = ((time, detail), count * TOKEN);
                let level = shape.level(before, since);
                let untouched = (level.since, level.spent.saturating_add(cost)) == (since, spent);
                return (Some(if untouched { before } else { (since, spent.saturating_sub(cost)) }), true);
            }
            let cost = detail & !QUEUED;
            match () {
                // The bucket has filled up since, or had the time to: these tokens are back already.
                () if since > time => (None, true),
                () if detail & QUEUED != 0 && shape.queue_end((since, spent), cost) > time => (None, false),
                () => (Some((since, spent.saturating_sub(cost))), true),
            }
        })
    }

    fn spent(&self, bucket: &AtomicPair, now: u64, limit: f64) -> f64 {
        let shape = self.shape(limit);
        shape.level(bucket.load(), now).debt as f64 / wide(shape.capacity.max(TOKEN), shape.per) as f64
    }

    fn history(&self, bucket: &AtomicPair, now: u64, limit: f64) -> History {
        let shape = self.shape(limit);
        let missing = shape.tokens(shape.level(bucket.load(), now).debt);
        let (spent, wait) = (missing.div_ceil(TOKEN), self.booked_for(&shape, missing, now));
        let booked = shape.gain(wait).div_ceil(TOKEN).min(spent);
        [(now, spent - booked), (now + wait, booked)].into_iter().filter(|(_, count)| *count > 0).collect()
    }

    fn restore(&self, bucket: &AtomicPair, history: &[(u64, u64)], now: u64, limit: f64) {
        let shape = self.shape(limit);
        match history.last() {
            // It gains nothing until the last reservation has started.
            Some(&(last, _)) if last > now => {
                let permits: u64 = history.iter().map(|(_, count)| count).sum();
                let missing = permits.saturating_mul(TOKEN).min(shape.capacity);
                self.deferred.last_booking.fetch_max(last, Relaxed);
                bucket.update(|_| (Some((now, missing.saturating_add(shape.overdraft_for(last - now)))), ()));
            }
            _ => history
                .iter()
                .for_each(|&(time, count)| self.charge(bucket, &Demand::new(time, count, limit))),
        }
    }

    /// Settles the time so far at the old rate. A bucket that shrinks is at worst empty, beside its queue.
    fn hand_over(&self, bucket: &AtomicPair, now: u64, limit: f64, next: &FlowRule, next_limit: f64) {
        let (shape, next) = (self.shape(limit), Shape::of(next, next_limit));
        bucket.update(|state| {
            let level = shape.level(state, now);
            let missing = shape.tokens(level.debt);
            let queued = missing.saturating_sub(shape.capacity);
            // Reservations keep their starts, so a faster bucket must not hand the same time out again.
            let booked = queued.max(next.overdraft_for(self.booked_for(&shape, missing, now)));
            let kept = if next.capacity == 0 {
                missing
            } else {
                (missing - queued).min(next.capacity).saturating_add(booked)
            };
            // Calls go on during a reload, so the state may be later than its `now`.
            let gained = next.gain(now.saturating_sub(level.since));
            let handed = match (shape.stepped, next.stepped) {
                (true, true) => (level.since, kept),
                // The time stays, so that calls from before the edit can still be credited. If the rate falls it
                // cannot: the old form decides until the plan is swapped, and would see a refill.
                (false, false)
                    if gained < MOST_GAIN_CARRIED
                        && wide(next.rate, shape.per) >= wide(shape.rate, next.per) =>
                {
                    (level.since, kept.saturating_add(gained))
                }
                _ => (level.since.max(now), kept),
            };
            ((state != (0, 0)).then_some(handed), ())
        });
    }
}
