//! One breaker's states and transitions.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use sluicegate_core::internal::{LeapArray, nanos};
use sluicegate_core::slot::{Completion, Retry};
use sluicegate_core::{BreakerState, Outcome};

use crate::pair::{AtomicPair, Pair};
use crate::thinner::Thinner;
use crate::{BreakerRule, Trigger};

const MINUTE: u64 = 60_000_000_000;
const CALLS: u8 = 0;
const BAD: u8 = 1;
/// A round's number must fit in a call's token beside a flag.
const ROUNDS: u32 = 1 << 31;
/// Its low bits count how often the probes of one half-open period have been given up.
const RETRIES: u32 = (1 << 12) - 1;
const FIRST_RAMP_SHARE: f64 = 0.1;

/// A rule's settings, in nanoseconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct Policy {
    trigger: Trigger,
    slow_after: Option<u64>,
    min_calls: u64,
    window: u64,
    buckets: u32,
    open_for: u64,
    probes: u16,
    probe_timeout: u64,
    recover_over: u64,
}

/// The state and the probes change in one atomic step, so that a race admits no extra probe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Phase {
    state: BreakerState,
    /// Tells the present probes from those of an earlier half-open period.
    round: u32,
    probes_sent: u16,
    probes_passed: u16,
    /// Open: when to probe. Half-open: when to give the probes up. Closed: when the ramp ends.
    deadline: u64,
}

/// An admitted call: the round that it is a probe of, if it is one.
pub(super) type Probe = Option<u32>;
/// A change of state, from and to.
pub(super) type Change = Option<(BreakerState, BreakerState)>;

#[derive(Debug)]
pub(super) struct Circuit {
    phase: AtomicPair,
    counts: LeapArray,
    ramp: Thinner,
    errors_in_a_row: AtomicU32,
    /// In minutes since the epoch.
    last_error: AtomicU32,
}

impl From<Pair> for Phase {
    #[inline]
    fn from((word, deadline): Pair) -> Self {
        let state = match word >> 62 {
            0 => BreakerState::Closed,
            1 => BreakerState::Open,
            _ => BreakerState::HalfOpen,
        };
        let round = (word >> 30) as u32;
        Self {
            state,
            round,
            probes_sent: (word >> 15) as u16 & 0x7fff,
            probes_passed: word as u16 & 0x7fff,
            deadline,
        }
    }
}

impl From<Phase> for Pair {
    fn from(phase: Phase) -> Self {
        let state: u64 = match phase.state {
            BreakerState::Closed => 0,
            BreakerState::Open => 1,
            _ => 2,
        };
        let probes = u64::from(phase.probes_sent) << 15 | u64::from(phase.probes_passed);
        (state << 62 | u64::from(phase.round) << 30 | probes, phase.deadline)
    }
}

impl Phase {
    fn has_all_probes_out(self, policy: &Policy, now: u64) -> bool {
        self.state == BreakerState::HalfOpen
            && now < self.deadline
            && self.probes_sent >= policy.probes.max(self.probes_passed + 1)
    }

    fn turn(self, state: BreakerState, deadline: u64) -> Self {
        Self {
            state,
            round: ((self.round | RETRIES) + 1) % ROUNDS,
            probes_sent: 0,
            probes_passed: 0,
            deadline,
        }
    }

    /// Frees the places of the probes that have not ended. Those that have passed still count.
    fn give_up_probes(self) -> Self {
        let round = self.round & !RETRIES | (self.round + 1) & RETRIES;
        Self { round, probes_sent: self.probes_passed, ..self }
    }

    fn has_given_up(self, round: u32) -> bool {
        self.state == BreakerState::HalfOpen && self.round != round && self.round ^ round <= RETRIES
    }

    fn awaits(self, round: u32) -> bool {
        self.state == BreakerState::HalfOpen && self.round == round
    }
}

impl Policy {
    pub(super) fn new(rule: &BreakerRule) -> Self {
        Self {
            trigger: rule.trigger,
            slow_after: match rule.trigger {
                Trigger::SlowRatio { slow_after, .. } => Some(nanos(slow_after)),
                Trigger::ErrorRatio(_) | Trigger::Errors(_) | Trigger::ConsecutiveErrors(_) => None,
            },
            min_calls: rule.min_calls.into(),
            window: nanos(rule.window),
            buckets: rule.buckets,
            open_for: nanos(rule.open_for),
            probes: rule.probes as u16,
            probe_timeout: nanos(rule.effective_probe_timeout()),
            recover_over: rule.recover_over.map_or(0, nanos),
        }
    }

    /// Whether circuits that counted under `other` can be used as they are.
    pub(super) fn counts_like(&self, other: &Self) -> bool {
        (self.window, self.buckets) == (other.window, other.buckets) && self.judges_like(other)
    }

    fn judges_like(&self, other: &Self) -> bool {
        self.slow_after.is_some() == other.slow_after.is_some()
    }

    /// Whether the call was bad, unless it tells nothing. One that was given up late was slow all the same.
    #[inline]
    fn judge(&self, completion: &Completion) -> Option<bool> {
        let bad =
            self.slow_after.map_or(completion.outcome == Outcome::Failure, |slow| completion.latency > slow);
        (bad || completion.outcome != Outcome::Cancelled).then_some(bad)
    }

    fn trips(&self, bad: u64, calls: u64) -> bool {
        calls >= self.min_calls
            && match self.trigger {
                Trigger::Errors(most) | Trigger::ConsecutiveErrors(most) => bad > most,
                Trigger::ErrorRatio(ratio) | Trigger::SlowRatio { ratio, .. } => {
                    bad >= calls || bad as f64 / calls as f64 > ratio
                }
            }
    }
}

impl Circuit {
    pub(super) fn new(policy: &Policy) -> Self {
        let counts = LeapArray::new(policy.window, policy.buckets, 2, 0);
        Self {
            phase: AtomicPair::new((0, 0)),
            counts,
            ramp: Thinner::new(),
            errors_in_a_row: 0.into(),
            last_error: 0.into(),
        }
    }

    /// Goes on from a circuit with another window. Its probes will report to it, so this one sends its own.
    pub(super) fn inherit(&self, policy: &Policy, before: &Self, old_policy: &Policy, now: u64) {
        let phase = before.phase();
        self.change(|_| (Some(phase.turn(phase.state, phase.deadline)), ()));
        if policy.judges_like(old_policy) {
            self.errors_in_a_row.store(before.errors_in_a_row.load(Relaxed), Relaxed);
            self.last_error.store(before.last_error.load(Relaxed), Relaxed);
            for lane in [CALLS, BAD] {
                self.counts.add(now, lane, before.counts.sum(before.counts.present(now), lane));
            }
        }
    }

    #[inline]
    fn phase(&self) -> Phase {
        self.phase.load().into()
    }

    pub(super) fn state(&self) -> BreakerState {
        self.phase().state
    }

    /// What callers meet: an open breaker whose time is up admits a probe, whether or not one has come.
    pub(super) fn state_at(&self, now: u64) -> BreakerState {
        match self.state() {
            BreakerState::Open if self.retry(now).is_none() => BreakerState::HalfOpen,
            state => state,
        }
    }

    /// Whether it would admit a call, and has waited long enough for any probe.
    pub(super) fn is_at_rest(&self, now: u64) -> bool {
        now >= self.phase().deadline
    }

    /// Whether it is closed, and holds only a run of errors that ended over an hour ago.
    pub(super) fn failed_long_ago(&self, now: u64) -> bool {
        self.admits_all(now)
            && self.errors_in_a_row.load(Relaxed) > 0
            && now / MINUTE > u64::from(self.last_error.load(Relaxed)) + 60
    }

    /// One that stays open until `deadline`.
    pub(super) fn opened_until(policy: &Policy, deadline: u64) -> Self {
        let circuit = Self::new(policy);
        circuit.change(|phase| (Some(phase.turn(BreakerState::Open, deadline)), ()));
        circuit
    }

    fn change<R>(&self, mut decide: impl FnMut(Phase) -> (Option<Phase>, R)) -> (R, Change) {
        self.phase.update(|seen| {
            let seen = Phase::from(seen);
            let (next, result) = decide(seen);
            let change = next.map(|next| (seen.state, next.state)).filter(|(from, to)| from != to);
            (next.map(Into::into), (result, change))
        })
    }

    #[inline(always)]
    pub(super) fn admits_all(&self, now: u64) -> bool {
        let phase = self.phase();
        phase.state == BreakerState::Closed && now >= phase.deadline
    }

    pub(super) fn admit(&self, policy: &Policy, now: u64) -> (Result<Probe, Retry>, Change) {
        if self.admits_all(now) {
            return (Ok(None), None);
        }
        self.change(|phase| match phase.state {
            BreakerState::Closed => (None, self.ramp(policy, phase.deadline.saturating_sub(now))),
            BreakerState::Open if now < phase.deadline => (None, Err(Retry::After(phase.deadline - now))),
            _ if phase.has_all_probes_out(policy, now) => (None, Err(Retry::Unknown)),
            _ => {
                let overdue = phase.probes_sent > phase.probes_passed && now >= phase.deadline;
                let round = match phase.state {
                    BreakerState::HalfOpen if overdue => phase.give_up_probes(),
                    BreakerState::HalfOpen => phase,
                    _ => phase.turn(BreakerState::HalfOpen, 0),
                };
                let next = Phase {
                    probes_sent: round.probes_sent + 1,
                    deadline: now + policy.probe_timeout,
                    ..round
                };
                (Some(next), Ok(Some(next.round)))
            }
        })
    }

    fn ramp(&self, policy: &Policy, left: u64) -> Result<Probe, Retry> {
        let to_go =
            if policy.recover_over == 0 { 0.0 } else { (left as f64 / policy.recover_over as f64).min(1.0) };
        if self.ramp.admits(1.0 - to_go * (1.0 - FIRST_RAMP_SHARE), sluicegate_core::Criticality::Normal) {
            Ok(None)
        } else {
            Err(Retry::Unknown)
        }
    }

    /// How long it stays open.
    pub(super) fn retry(&self, now: u64) -> Option<Retry> {
        let phase = self.phase();
        (phase.state == BreakerState::Open && now < phase.deadline)
            .then(|| Retry::After(phase.deadline - now))
    }

    /// Like [`retry`](Self::retry), and also while it waits for its probes.
    pub(super) fn forecast(&self, policy: &Policy, now: u64) -> Option<Retry> {
        self.retry(now).or_else(|| self.phase().has_all_probes_out(policy, now).then_some(Retry::Unknown))
    }

    /// Frees the place of a probe that gave no verdict.
    pub(super) fn release(&self, probe: Probe) {
        if let Some(round) = probe {
            let freed = |phase: Phase| Phase { probes_sent: phase.probes_sent.saturating_sub(1), ..phase };
            self.change(|phase| (phase.awaits(round).then(|| freed(phase)), ()));
        }
    }

    #[inline]
    pub(super) fn complete(&self, policy: &Policy, probe: Probe, completion: &Completion) -> Change {
        let Some(bad) = policy.judge(completion) else {
            self.release(probe);
            return None;
        };
        let mut phase = self.phase();
        if let Some(round) = probe.filter(|_| phase.state != BreakerState::Closed) {
            let change = self.settle_probe(policy, round, bad, completion.now);
            if change.is_some() || !bad {
                return change;
            }
            // Another probe may have closed it meanwhile, and then this failure counts as any other.
            phase = self.phase();
        }
        (phase.state == BreakerState::Closed).then(|| self.count(policy, phase.round, bad, completion.now))?
    }

    #[inline]
    fn count(&self, policy: &Policy, round: u32, bad: bool, now: u64) -> Change {
        let trips = match policy.trigger {
            Trigger::ConsecutiveErrors(most) => self.count_in_a_row(bad, now) > most,
            _ => self.count_in_window(policy, bad, now),
        };
        let opened = |phase: Phase| phase.turn(BreakerState::Open, now + policy.open_for);
        trips.then(|| self.change(|phase| ((phase.round == round).then(|| opened(phase)), ())).1)?
    }

    fn count_in_a_row(&self, bad: bool, now: u64) -> u64 {
        if bad {
            self.last_error.store((now / MINUTE) as u32, Relaxed);
            return u64::from(
                self.errors_in_a_row.update(Relaxed, Relaxed, |errors| errors.saturating_add(1)),
            ) + 1;
        }
        if self.errors_in_a_row.load(Relaxed) > 0 {
            self.errors_in_a_row.store(0, Relaxed);
        }
        0
    }

    #[inline]
    fn count_in_window(&self, policy: &Policy, bad: bool, now: u64) -> bool {
        // Written in this order and read in the other, so that a race never overstates the ratio.
        let mut bucket = self.counts.add(now, CALLS, 1);
        if bad {
            bucket = self.counts.add(now, BAD, 1);
        }
        let bad_calls = self.counts.sum(bucket, BAD);
        bad_calls > 0 && policy.trips(bad_calls, self.counts.sum(bucket, CALLS))
    }

    fn settle_probe(&self, policy: &Policy, round: u32, bad: bool, now: u64) -> Change {
        let decide = |phase: Phase| match () {
            () if bad => phase.turn(BreakerState::Open, now + policy.open_for),
            () if phase.probes_passed + 1 < policy.probes => {
                let probes_sent = phase.probes_sent + u16::from(phase.has_given_up(round));
                Phase { probes_passed: phase.probes_passed + 1, probes_sent, ..phase }
            }
            () => {
                // Before closing, since calls count again as soon as it is closed.
                self.counts.clear();
                self.errors_in_a_row.store(0, Relaxed);
                phase.turn(
                    BreakerState::Closed,
                    if policy.recover_over > 0 { now + policy.recover_over } else { 0 },
                )
            }
        };
        // A late failure tells only of the time when its probe was sent. A late success shows that calls get through.
        let counts = |phase: Phase| phase.awaits(round) || (!bad && phase.has_given_up(round));
        self.change(|phase| (counts(phase).then(|| decide(phase)), ())).1
    }

    /// What would be forgotten with this circuit: most if it is not closed, and nothing if it is as new.
    pub(super) fn spent(&self, now: u64) -> f64 {
        let (phase, bucket) = (self.phase(), self.counts.present(now));
        let (bad, calls) = (self.counts.sum(bucket, BAD) as f64, self.counts.sum(bucket, CALLS) as f64);
        match phase.state {
            BreakerState::Open if now < phase.deadline => 2.0,
            BreakerState::Closed if now >= phase.deadline => {
                let is_failing = self.errors_in_a_row.load(Relaxed) > 0;
                if is_failing { 0.5 } else { 0.5 * calls.min(1.0) * (bad + 1.0) / (calls + 1.0) }
            }
            _ => 0.75,
        }
    }
}
