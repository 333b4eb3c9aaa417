//! Circuit breakers, for a resource or for each of its keys.

mod circuit;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use circuit::{Change, Circuit, Policy, Probe};
use sluicegate_core::BreakerState;
use sluicegate_core::internal::{Profile, StartCheck};
use sluicegate_core::slot::{
    Attempt, BreakerReporter, Check, Completion, Decision, Grant, Label, Planner, Refusal, Retry, Ticket,
};
use sluicegate_core::status::{HotKey, RuleStatus};
use smallvec::SmallVec;

use crate::book::Loaded;
use crate::keyed::{Handle, Record, StatePolicy, States, Summary, Table, TableSettings};
use crate::scope::Scope;
use crate::selector::KeyRoom;
use crate::{BreakerRule, Force};

pub(crate) struct BreakerCheck {
    loaded: Arc<Loaded<BreakerRule>>,
    scope: Scope,
    policy: Policy,
    /// Whether one circuit alone decides, for every call.
    is_plain: bool,
    states: States<Circuit>,
    /// `None` if it serves many resources.
    label: Option<Label>,
    /// The change that listeners are to hear of when a later form of the rule, with another `force`, takes over.
    forced_change: OnceLock<(BreakerState, BreakerState)>,
    reporter: BreakerReporter,
    /// Whether a later form of the rule has taken the circuits over.
    succeeded: AtomicBool,
    /// Whether the circuits are out of force, though calls in flight may still end in them. Shared like them.
    discarded: Arc<AtomicBool>,
}

/// A pinned record needs only the lower half of its handle, which leaves the upper for the probe.
fn token(handle: Handle, probe: Probe) -> u64 {
    u64::from(probe.map_or(0, |round| round << 1 | 1)) << 32 | u64::from(handle as u32)
}

fn probe_of(token: u64) -> Probe {
    (token >> 32 & 1 == 1).then_some((token >> 33) as u32)
}

impl BreakerCheck {
    pub(crate) fn build(
        loaded: &Arc<Loaded<BreakerRule>>,
        scope: Scope,
        (label, reporter): (Option<&Label>, BreakerReporter),
        before: Option<Arc<Self>>,
        tables: &TableSettings,
        planner: &Planner<'_>,
    ) -> Arc<Self> {
        if let Some(before) = &before
            && Arc::ptr_eq(&before.loaded, loaded)
            && before.label.as_ref() == label
        {
            return Arc::clone(before);
        }
        let policy = Policy::new(&loaded.rule);
        // Listeners were told that the circuits of a discarded one have closed.
        let before =
            before.filter(|before| before.scope.has_keys_of(&scope) && !before.discarded.load(Relaxed));
        let adopted = before.as_ref().filter(|before| policy.counts_like(&before.policy));
        let fresh = || States::new(scope.is_keyed(), tables, || Circuit::new(&policy));
        let check = Self {
            states: adopted.map_or_else(fresh, |before| before.states.clone()),
            loaded: Arc::clone(loaded),
            is_plain: scope.is_plain() && loaded.rule.force.is_none(),
            scope,
            policy,
            label: label.cloned(),
            forced_change: OnceLock::new(),
            reporter,
            succeeded: AtomicBool::new(false),
            discarded: adopted.map(|before| Arc::clone(&before.discarded)).unwrap_or_default(),
        };
        if let Some(before) = &before {
            before.succeeded.store(true, Relaxed);
            if adopted.is_none() {
                before.discarded.store(true, Relaxed);
                check.inherit(before, planner.now());
            }
            if before.loaded.rule.force != loaded.rule.force {
                let _ = before.forced_change.set((before.state(planner.now()), check.state(planner.now())));
            }
        }
        Arc::new(check)
    }

    fn inherit(&self, before: &Self, now: u64) {
        let copy = |to: &Circuit, from: &Circuit| to.inherit(&self.policy, from, &before.policy, now);
        match (&self.states, &before.states) {
            (States::Single(to), States::Single(from)) => copy(to, from),
            (States::Keyed(to), States::Keyed(from)) => {
                from.for_each(|old| {
                    _ = to.visit(old.key(), now, 0.0, self, |_, new| copy(&new.state, &old.state))
                });
                to.remember(from.evicted());
            }
            _ => {}
        }
    }

    #[inline(never)]
    fn decide(&self, attempt: &Attempt<'_>) -> Decision {
        let mut room = KeyRoom::default();
        let Some(subject) = self.scope.subject(attempt, &mut room) else { return Decision::Pass };
        match self.loaded.rule.force {
            Some(Force::Open) => return Decision::Refuse(Refusal::new(Retry::Unknown)),
            Some(Force::Closed) => return Decision::Pass,
            None => {}
        }
        let (key, now) = (subject.key.as_deref(), attempt.now());
        let visited = match &self.states {
            States::Single(circuit) => Some((0, circuit.admit(&self.policy, now))),
            States::Keyed(table) => table.visit(key.unwrap_or_default(), now, 0.0, self, |handle, record| {
                let (admitted, change) = record.state.admit(&self.policy, now);
                record.pins = record.pins.saturating_add(admitted.is_ok().into());
                (handle, (admitted, change))
            }),
        };
        let (handle, (admitted, change)) = visited.unwrap_or((0, (Err(Retry::Unknown), None)));
        self.report_change(key, change);
        match admitted {
            Ok(probe) => Decision::Grant(Grant::new([token(handle, probe), 0, 0]).held()),
            Err(retry) => Decision::Refuse(Refusal::new(retry)),
        }
    }

    /// Ends a call's hold on its circuit. Listeners hear of a change only once no lock is held.
    #[inline]
    fn leave(&self, token: u64, end: impl FnOnce(&Circuit) -> Change) {
        match &self.states {
            States::Single(circuit) => self.report_change(None, end(circuit)),
            States::Keyed(table) => {
                let mut key = SmallVec::<[u8; 256]>::new();
                let change = table.revisit_pinned(token as u32, |record| {
                    record.pins = record.pins.saturating_sub(1);
                    end(&record.state).inspect(|_| key.extend_from_slice(record.key().as_bytes()))
                });
                if let Some(change) = change.flatten() {
                    self.report_change(str::from_utf8(&key).ok(), Some(change));
                }
            }
        }
    }

    #[inline]
    fn report_change(&self, key: Option<&str>, change: Change) {
        if let Some((from, to)) = change
            && !self.discarded.load(Relaxed)
        {
            self.reporter.changed(key, from, to);
        }
    }

    /// With `by`, the worst of any key.
    fn state(&self, now: u64) -> BreakerState {
        if let Some(force) = self.loaded.rule.force {
            return if force == Force::Open { BreakerState::Open } else { BreakerState::Closed };
        }
        let mut worst = BreakerState::Closed;
        self.each_circuit(|key, circuit| match circuit.state_at(now) {
            // A key that never comes back must not keep the rule from showing as closed.
            _ if key.is_some() && circuit.is_at_rest(now) => {}
            BreakerState::Open => worst = BreakerState::Open,
            state if worst == BreakerState::Closed => worst = state,
            _ => {}
        });
        worst
    }

    fn ask_circuit(&self, attempt: &Attempt<'_>, ask: impl Fn(&Circuit) -> Option<Retry>) -> Option<Retry> {
        let mut room = KeyRoom::default();
        let subject = self.scope.subject(attempt, &mut room).filter(|_| self.loaded.rule.force.is_none())?;
        match &self.states {
            States::Single(circuit) => ask(circuit),
            States::Keyed(table) => table.read(subject.key.as_deref()?, attempt.now(), 0.0, self, ask),
        }
    }

    fn each_circuit(&self, mut visit: impl FnMut(Option<&str>, &Circuit)) {
        match &self.states {
            States::Single(circuit) => visit(None, circuit),
            States::Keyed(table) => table.for_each(|record| visit(Some(record.key()), &record.state)),
        }
    }
}

impl StatePolicy<Circuit> for BreakerCheck {
    fn fresh(&self) -> Circuit {
        Circuit::new(&self.policy)
    }

    fn spent(&self, record: &Record<Circuit>, now: u64) -> f64 {
        record.state.spent(now)
    }

    fn summarize(&self, record: &Record<Circuit>, now: u64) -> Option<Summary> {
        let Retry::After(wait) = record.state.retry(now)? else { return None };
        Some(Summary { time: now + wait, permits: 1 })
    }

    fn weigh(&self, summary: Summary, now: u64) -> f64 {
        f64::from(now < summary.time)
    }

    fn restore(&self, summary: Summary, _now: u64, _limit: f64) -> Circuit {
        Circuit::opened_until(&self.policy, summary.time)
    }
}

impl Check for BreakerCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        match &self.states {
            States::Single(circuit) if self.is_plain && circuit.admits_all(attempt.now()) => {
                Decision::Grant(Grant::new([token(0, None), 0, 0]).held())
            }
            _ => self.decide(attempt),
        }
    }

    fn refund(&self, [token, ..]: Ticket, _count: u32) {
        self.leave(token, |circuit| {
            circuit.release(probe_of(token));
            None
        });
    }

    fn finish(&self, token: u64, completion: &Completion) {
        self.leave(token, |circuit| circuit.complete(&self.policy, probe_of(token), completion));
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.ask_circuit(attempt, |circuit| circuit.retry(attempt.now()))
    }

    fn report(&self, now: u64, status: &mut RuleStatus) {
        status.breaker = Some(self.state(now));
        status.keys = self.states.table().map(Table::len);
    }

    fn describe(&self) -> String {
        self.loaded.rule.to_string()
    }

    fn hot_keys(&self, now: u64, most: usize) -> Vec<HotKey> {
        let mut keys = self.states.hot_keys(now, most);
        for hot in &mut keys {
            hot.breaker = self
                .states
                .table()
                .and_then(|table| table.peek(&hot.key, |record| record.state.state_at(now)));
        }
        keys
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }
}

impl StartCheck for BreakerCheck {
    fn profile(&self) -> Profile {
        self.scope.profile()
    }

    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.ask_circuit(attempt, |circuit| circuit.forecast(&self.policy, attempt.now()))
    }

    /// A breaker that is only waiting to probe, or failed long ago, does not keep a resource that nobody calls.
    fn spent(&self, now: u64) -> f64 {
        let mut most = 0.0;
        self.each_circuit(|_, circuit| {
            let waits_to_probe = circuit.state() != BreakerState::Closed && circuit.is_at_rest(now);
            most = if waits_to_probe || circuit.failed_long_ago(now) {
                most
            } else {
                circuit.spent(now).max(most)
            };
        });
        most
    }

    /// Without this, a listener would believe a discarded breaker to be open for ever.
    fn retire(&self) {
        if let Some((from, to)) = self.forced_change.get().filter(|(from, to)| from != to) {
            self.reporter.changed(None, *from, *to);
        }
        if !self.succeeded.load(Relaxed) && !self.discarded.swap(true, Relaxed) {
            let mut tripped = Vec::new();
            self.each_circuit(|key, circuit| match circuit.state() {
                BreakerState::Closed => {}
                state => tripped.push((key.map(str::to_owned), state)),
            });
            tripped
                .iter()
                .for_each(|(key, from)| self.reporter.changed(key.as_deref(), *from, BreakerState::Closed));
        }
    }
}
