//! Limits on calls in flight.

mod adaptive;
mod controller;
mod stuck;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use adaptive::AdaptiveLimit;
use sluicegate_core::internal::{Profile, Queue, QueueTerms, StartCheck, fence, nanos};
use sluicegate_core::slot::{Attempt, Check, Completion, Decision, Grant, Planner, Refusal, Retry, Ticket};
use sluicegate_core::status::{HotKey, RuleStatus};

use crate::ConcurrencyRule;
use crate::book::Loaded;
use crate::gauge::Gauge;
use crate::keyed::{Handle, Record, StatePolicy, States, Table, TableSettings};
use crate::observed::{Observed, Relation};
use crate::scope::{Scope, Subject};
use crate::selector::KeyRoom;
use crate::system::queue_delay::longest_delay;

const TARGETS_UNTIL_STANDING: u64 = 3;

pub(crate) struct ConcurrencyCheck {
    loaded: Arc<Loaded<ConcurrencyRule>>,
    scope: Scope,
    observed: Observed,
    /// A key's calls in flight are its record's pins.
    states: States<Gauge, ()>,
    adaptive: Option<Box<AdaptiveLimit>>,
    queue: Arc<Queue>,
    max_wait: u64,
    /// The enforced `max_queue_delay`, which keeps a standing queue of inbound calls short.
    queue_delay: Option<u64>,
    /// The limit, if it is fixed and the gauge alone decides, for every call.
    plain_limit: Option<u64>,
}

#[inline]
fn retry_under(limit: u64) -> Retry {
    if limit == 0 { Retry::Never } else { Retry::Unknown }
}

/// The token of a place is its key's handle, or under an adaptive limit what that has given.
#[inline]
fn verdict(token: Option<u64>, limit: u64) -> Decision {
    match token {
        Some(token) => Decision::Grant(Grant::new([token, 0, 0]).held()),
        None => Decision::Refuse(Refusal::new(retry_under(limit))),
    }
}

impl ConcurrencyCheck {
    pub(crate) fn build(
        loaded: &Arc<Loaded<ConcurrencyRule>>,
        scope: Scope,
        before: Option<Arc<Self>>,
        tables: &TableSettings,
        queue_delay: Option<u64>,
        planner: &Planner<'_>,
    ) -> Option<Arc<Self>> {
        let (rule, observed) = (&loaded.rule, Observed::new(loaded.rule.scope(), &scope, planner)?);
        let is_unchanged = |before: &Self| {
            Arc::ptr_eq(&before.loaded, loaded)
                && before.scope.has_origins_of(&scope)
                && before.queue_delay == queue_delay
                && before.observed.relation() == observed.relation()
        };
        if before.as_deref().is_some_and(is_unchanged) {
            return before;
        }
        let before = before.as_deref().filter(|before| before.scope.has_keys_of(&scope));
        let fresh = || {
            Gauge::new(
                observed.fixed().filter(|_| observed.relation() == Relation::SameCalls && !rule.dry_run),
            )
        };
        let earlier = before.and_then(|before| before.adaptive.as_deref());
        let keeps_limit = before.is_some_and(|before| before.loaded.rule.limit == rule.limit);
        let adaptive =
            rule.adaptive.map(|range| Box::new(AdaptiveLimit::new(range, rule.limit, earlier, keeps_limit)));
        let is_plain = scope.is_plain() && adaptive.is_none() && observed.relation() != Relation::Related;
        Some(Arc::new(Self {
            states: before
                .map_or_else(|| States::new(scope.is_keyed(), tables, fresh), |it| it.states.clone()),
            queue: before.map(|before| Arc::clone(&before.queue)).unwrap_or_default(),
            max_wait: nanos(rule.max_wait),
            queue_delay,
            plain_limit: is_plain.then_some(rule.limit as u64),
            loaded: Arc::clone(loaded),
            scope,
            observed,
            adaptive,
        }))
    }

    #[inline(never)]
    fn decide(&self, attempt: &Attempt<'_>) -> Decision {
        let mut room = KeyRoom::default();
        let Some(subject) = self.scope.subject(attempt, &mut room) else { return Decision::Pass };
        let (limit, usable) = self.places(&subject, attempt);
        match self.observed.relation() {
            _ if self.is_full_by_statistics(attempt, usable) => verdict(None, limit),
            Relation::Related => Decision::Pass,
            _ => verdict(self.acquire(&subject, usable, attempt), limit),
        }
    }

    /// The limit, and how many calls may be in flight with this one: the calls that wait before it go first.
    fn places(&self, subject: &Subject<'_>, attempt: &Attempt<'_>) -> (u64, u64) {
        let limit = match &self.adaptive {
            Some(adaptive) => adaptive.limit_for(attempt.criticality(), attempt.now()),
            None => subject.limit.unwrap_or(self.loaded.rule.limit) as u64,
        };
        let ahead =
            if self.queue.is_empty() { 0 } else { attempt.ahead_in(&self.queue, subject.hash()).calls };
        (limit, limit.saturating_sub(ahead))
    }

    /// A line that has not emptied for a while will not drain by itself, and those at its end would be served too late.
    fn longest_wait(&self, key: u64, attempt: &Attempt<'_>) -> u64 {
        let is_standing = |target: &u64| {
            let grace = target.saturating_mul(TARGETS_UNTIL_STANDING);
            self.queue.standing_since(key).is_some_and(|since| attempt.now().saturating_sub(since) > grace)
        };
        let target = self.queue_delay.filter(|_| attempt.is_inbound()).filter(is_standing);
        target.map_or(self.max_wait, |target| {
            longest_delay(target, attempt.criticality()).clamp(1, self.max_wait)
        })
    }

    /// For calls in flight that the rule has not counted itself.
    fn is_full_by_statistics(&self, attempt: &Attempt<'_>, usable: u64) -> bool {
        let has_say = match self.observed.relation() {
            Relation::Related => true,
            Relation::EachOrigin | Relation::AllOrigins => !self.loaded.rule.dry_run,
            Relation::SameCalls | Relation::None => false,
        };
        has_say && self.observed.of(attempt).is_some_and(|stats| stats.in_flight() >= usable)
    }

    #[inline]
    fn acquire(&self, subject: &Subject<'_>, usable: u64, attempt: &Attempt<'_>) -> Option<u64> {
        match (&self.states, &self.adaptive) {
            (States::Single(gauge), None) => gauge.acquire(usable, self.observed.fixed()).map(|_| 0),
            (States::Single(gauge), Some(adaptive)) => {
                adaptive.note_attempt(gauge.acquire(usable, self.observed.fixed()), attempt.now())
            }
            (States::Keyed(table), _) => {
                table.visit(subject.key.as_deref()?, attempt.now(), 0.0, self, |handle, record| {
                    record.pins = record.pins.checked_add(1).filter(|pins| u64::from(*pins) <= usable)?;
                    Some(handle)
                })?
            }
        }
    }

    /// `now` is zero if the time is not at hand.
    #[inline]
    fn release(&self, handle: Handle, now: u64) {
        match &self.states {
            States::Single(gauge) => gauge.release(),
            States::Keyed(table) => {
                _ = table.revisit(handle, |record| record.pins = record.pins.saturating_sub(1))
            }
        }
        if self.max_wait > 0 {
            // Pairs with the fence of a call that joins the queue: either this sees that call, or it sees the place.
            fence(SeqCst);
        }
        if !self.queue.is_empty() {
            self.states.key_hash(handle).into_iter().for_each(|key| self.queue.notify(key, now));
        }
    }
}

impl StatePolicy<()> for ConcurrencyCheck {
    fn fresh(&self) {}

    fn spent(&self, _record: &Record<()>, _now: u64) -> f64 {
        0.0
    }
}

impl Check for ConcurrencyCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        match (&self.states, self.plain_limit) {
            (States::Single(gauge), Some(limit)) if self.queue.is_empty() => {
                verdict(gauge.acquire(limit, self.observed.fixed()).map(|_| 0), limit)
            }
            _ => self.decide(attempt),
        }
    }

    fn refund(&self, [token, ..]: Ticket, _count: u32) {
        self.adaptive.iter().for_each(|adaptive| adaptive.forget(token));
        self.release(token, 0);
    }

    fn finish(&self, token: u64, completion: &Completion) {
        if let (Some(adaptive), States::Single(gauge)) = (&self.adaptive, &self.states) {
            adaptive.observe(token, completion, gauge.calls().saturating_sub(1));
        }
        self.release(token, completion.now);
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        let mut room = KeyRoom::default();
        let subject = self.scope.subject(attempt, &mut room)?;
        (subject.limit.unwrap_or(self.loaded.rule.limit) < 1.0).then_some(Retry::Never)
    }

    fn report(&self, _now: u64, status: &mut RuleStatus) {
        status.limit =
            Some(self.adaptive.as_ref().map_or(self.loaded.rule.limit, |adaptive| adaptive.limit() as f64));
        status.keys = self.states.table().map(Table::len);
        status.scoped = self.loaded.rule.scope().is_scoped();
    }

    fn describe(&self) -> String {
        self.loaded.rule.to_string()
    }

    fn hot_keys(&self, now: u64, most: usize) -> Vec<HotKey> {
        self.states.hot_keys(now, most)
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }
}

impl StartCheck for ConcurrencyCheck {
    fn profile(&self) -> Profile {
        Profile { queues: self.max_wait > 0, ..self.scope.profile() }
    }

    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        let mut room = KeyRoom::default();
        let subject = self.scope.subject(attempt, &mut room)?;
        self.adaptive.iter().for_each(|adaptive| adaptive.note_waiting(attempt.now()));
        let (limit, usable) = self.places(&subject, attempt);
        let in_flight = match &self.states {
            States::Single(gauge) => gauge.calls_with_elders(self.observed.fixed()),
            States::Keyed(table) => {
                table.peek(subject.key.as_deref()?, |record| record.pins.into()).unwrap_or(0)
            }
        };
        (in_flight >= usable || self.is_full_by_statistics(attempt, usable)).then(|| retry_under(limit))
    }

    fn queue(&self) -> Option<&Arc<Queue>> {
        Some(&self.queue)
    }

    fn queue_terms(&self, attempt: &Attempt<'_>) -> Option<QueueTerms> {
        let mut room = KeyRoom::default();
        let key = self.scope.subject(attempt, &mut room).filter(|_| self.max_wait > 0)?.hash();
        let capacity = self.loaded.rule.queue_capacity() as usize;
        Some(QueueTerms { key, max_wait: self.longest_wait(key, attempt), capacity, turn: None })
    }

    /// Calls in flight hold their resource. Those from before it was tracked hold only this.
    fn spent(&self, now: u64) -> f64 {
        f64::from(match &self.states {
            States::Single(gauge) => gauge.calls() > 0,
            States::Keyed(table) => !table.is_idle(now, self),
        })
    }
}
