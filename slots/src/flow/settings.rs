//! The parts of a flow check that do not depend on its algorithm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sluicegate_core::Quota;
use sluicegate_core::internal::{MAX_COUNT, Patience, Queue, nanos};
use sluicegate_core::slot::{Attempt, Decision, Refusal, Retry, Stats};

use super::deferred::Deferred;
use super::meter::{Availability, Demand, HALF_SECOND};
use super::vacancies::Vacancies;
use super::warm_up::WarmUp;
use crate::FlowRule;
use crate::book::Loaded;
use crate::observed::{Observed, Relation};
use crate::scope::{Scope, Subject};

const SECOND: u64 = 2 * HALF_SECOND;

#[derive(Debug)]
pub(crate) struct FlowSettings {
    pub(crate) loaded: Arc<Loaded<FlowRule>>,
    pub(super) scope: Scope,
    pub(super) observed: Observed,
    pub(super) warm_up: Option<Box<WarmUp>>,
    pub(super) queue: Arc<Queue>,
    pub(super) deferred: Arc<Deferred>,
    /// False while nothing can have come into those two, which spares a call by name their cache misses.
    may_have_backlog: AtomicBool,
    pub(super) vacancies: Vacancies,
    /// Whether the algorithm alone decides, for every call, with one state.
    pub(super) is_plain: bool,
    limit: f64,
    ceiling: u64,
    pub(super) per: u64,
    pub(super) max_wait: u64,
    dry_run: bool,
}

/// The permits that will have passed in the whole second before `then`, if no call comes after `now`.
fn second_before(stats: &Stats, now: u64, then: u64) -> u64 {
    let (halves, into_second) = (stats.passed_by_half_second(now), (now / HALF_SECOND % 2) as usize);
    match then / SECOND - now / SECOND {
        0 => halves[into_second + 1..][..2].iter().sum(),
        1 => halves[..=into_second].iter().sum(),
        _ => 0,
    }
}

impl FlowSettings {
    /// `before` is of an earlier form of the rule.
    pub(super) fn new(
        loaded: &Arc<Loaded<FlowRule>>,
        scope: Scope,
        observed: Observed,
        before: Option<&Self>,
    ) -> Self {
        let rule = &loaded.rule;
        let warm_up = WarmUp::new(rule, observed.relation() != Relation::None).map(Box::new);
        if let (Some(warm_up), Some(before)) = (&warm_up, before.and_then(|before| before.warm_up.as_ref())) {
            warm_up.inherit(before);
        }
        let same_keys = before.filter(|before| before.scope.has_keys_of(&scope));
        same_keys.iter().for_each(|before| before.expect_backlog());
        Self {
            may_have_backlog: same_keys.is_some().into(),
            is_plain: scope.is_plain() && warm_up.is_none() && rule.limit > 0.0,
            limit: rule.limit,
            ceiling: rule.limit as u64,
            loaded: Arc::clone(loaded),
            scope,
            observed,
            warm_up,
            queue: same_keys.map(|before| Arc::clone(&before.queue)).unwrap_or_default(),
            deferred: same_keys.map(|before| Arc::clone(&before.deferred)).unwrap_or_default(),
            vacancies: Vacancies::default(),
            per: nanos(rule.per),
            max_wait: nanos(rule.max_wait),
            dry_run: rule.dry_run,
        }
    }

    /// Whether no call waits for the rule, or has a deferred start under it.
    #[inline]
    pub(super) fn has_no_backlog(&self) -> bool {
        !self.may_have_backlog.load(SeqCst) || (self.queue.is_empty() && self.deferred.is_empty())
    }

    /// Must come before a call joins the queue, or a start is deferred.
    pub(super) fn expect_backlog(&self) {
        if !self.may_have_backlog.load(SeqCst) {
            self.may_have_backlog.store(true, SeqCst);
        }
    }

    /// Whether the rule may grant a later start. A dry run does so for any call that would have waited.
    #[inline]
    pub(super) fn books(&self, attempt: &Attempt<'_>) -> bool {
        attempt.patience() == Patience::Reserve || self.dry_run
    }

    /// Whether a refusal is charged now. That of a call which may queue is charged once it is final.
    #[inline]
    pub(super) fn charges_refusal(&self, attempt: &Attempt<'_>) -> bool {
        self.loaded.rule.count_blocked && (attempt.patience() != Patience::Queue || self.dry_run)
    }

    #[inline(always)]
    pub(super) fn immediate_demand(&self, now: u64, count: u32) -> Demand {
        let Self { limit, ceiling, .. } = *self;
        Demand { now, count: count.into(), limit, allowed: limit, ceiling, max_wait: 0, borrow_wait: 0 }
    }

    #[inline]
    pub(super) fn usual_demand(&self, attempt: &Attempt<'_>) -> Demand {
        let patience = if self.books(attempt) { attempt.max_wait() } else { 0 };
        Demand {
            max_wait: self.max_wait.min(patience),
            borrow_wait: if attempt.is_prioritized() { patience } else { 0 },
            ..self.immediate_demand(attempt.now(), attempt.count())
        }
    }

    /// What a call asks, with the whole limit in force.
    #[inline]
    pub(super) fn demand(&self, attempt: &Attempt<'_>, subject: &Subject<'_>) -> Demand {
        let usual = self.usual_demand(attempt);
        if subject.is_only_counted {
            return Demand { limit: MAX_COUNT as f64, borrow_wait: 0, ..usual.allowing(MAX_COUNT as f64) };
        }
        subject.limit.map_or(usual, |limit| Demand { limit, ..usual.allowing(limit) })
    }

    /// Lowers a demand to what the warm-up allows, and moves the warm-up on.
    pub(super) fn warm(&self, attempt: &Attempt<'_>, demand: Demand) -> Demand {
        let passed = || self.observed.of(attempt).map_or(0, |it| second_before(it, demand.now, demand.now));
        self.warm_up.as_ref().map_or(demand, |warm_up| demand.allowing(warm_up.advance(demand.now, passed)))
    }

    /// The limit that the warm-up will allow at `then`, if no call comes before.
    pub(super) fn allowed_at(&self, stats: Option<&Stats>, now: u64, then: u64) -> Option<f64> {
        Some(self.warm_up.as_ref()?.peek(then, || stats.map_or(0, |stats| second_before(stats, now, then))))
    }

    #[inline]
    pub(super) fn quota(&self, demand: &Demand, availability: &Availability) -> Quota {
        Quota::from_nanos(demand.ceiling, self.per, availability.remaining, availability.reset_after)
    }

    #[inline]
    pub(super) fn refusal(&self, demand: &Demand, availability: &Availability) -> Decision {
        Decision::Refuse(self.explain(demand, availability))
    }

    #[inline(always)]
    pub(super) fn explain(&self, demand: &Demand, availability: &Availability) -> Refusal {
        // No retry time means that room was freed since the refusal.
        let retry = availability.retry.unwrap_or(Retry::After(0));
        Refusal::new(retry).quota(self.quota(demand, availability))
    }
}
