//! The calls that wait under one key.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{LineView, Position, QueueTerms, SkippedTurn, Waiter, Wakers};
use crate::Criticality;

/// No operation walks further into a line than this.
const FRONT: usize = 256;
/// How long a turn is kept for a call that does not come for it, because nothing polls its future. A limit in time
/// loses capacity meanwhile. A limit on calls in flight loses one place only, and can afford to keep strict order
/// until one has hung.
const TIMED_GRACE: u64 = 10_000_000;
const UNTIMED_GRACE: u64 = 100_000_000;
const LOOKS_IN_A_GRACE: u64 = 8;

/// The calls that go before another.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ahead {
    /// How many they are.
    pub calls: u64,
    /// The sum of their weights.
    pub permits: u64,
}

impl Ahead {
    fn and(self, other: Self) -> Self {
        Self { calls: self.calls + other.calls, permits: self.permits + other.permits }
    }

    fn less(self, other: Self) -> Self {
        Self { calls: self.calls - other.calls, permits: self.permits - other.permits }
    }

    fn of(waiter: &Waiter) -> Self {
        Self { calls: 1, permits: waiter.count.into() }
    }
}

#[derive(Debug)]
pub(super) struct Line {
    order: BTreeMap<Position, Arc<Waiter>>,
    /// What `order` holds of each criticality.
    totals: [Ahead; Criticality::COUNT],
    /// Those that did not come for their turn. They fill the line until their wait is over.
    passed_over: BTreeMap<Position, Arc<Waiter>>,
    /// The calls that have joined and not left.
    members: usize,
    is_timed: bool,
    /// Whether a call that was passed over has not come back, so that others are likely to hang too.
    has_hung_calls: bool,
    /// When the last timer that came late was due, and when it came.
    pub(super) late_timer: (u64, u64),
    next_inspection: u64,
    skipped: SkippedTurn,
    pub(super) standing_since: u64,
}

impl Line {
    pub(super) fn new(terms: &QueueTerms, now: u64) -> Self {
        Self {
            order: BTreeMap::new(),
            totals: Default::default(),
            passed_over: BTreeMap::new(),
            members: 0,
            is_timed: terms.turn.is_some(),
            has_hung_calls: false,
            late_timer: (0, 0),
            next_inspection: 0,
            skipped: SkippedTurn::default(),
            standing_since: now,
        }
    }

    pub(super) fn join(
        &mut self,
        waiter: &Arc<Waiter>,
        capacity: usize,
        now: u64,
        wakers: &mut Wakers,
    ) -> bool {
        self.drop_expired(now);
        if self.len() >= capacity {
            let less_critical = |last: &&Arc<Waiter>| last.position.rank > waiter.position.rank;
            let Some(last) = self.order.values().next_back().filter(less_critical).cloned() else {
                return false;
            };
            self.remove(&last);
            wakers.extend(last.displace());
        }
        self.members += 1;
        self.insert(waiter);
        true
    }

    pub(super) fn leave(&mut self, waiter: &Waiter) {
        self.members -= 1;
        self.passed_over.remove(&waiter.position);
        self.remove(waiter);
    }

    fn grace(&self) -> u64 {
        if self.is_timed || self.has_hung_calls { TIMED_GRACE } else { UNTIMED_GRACE }
    }

    pub(super) fn len(&self) -> usize {
        self.order.len() + self.passed_over.len()
    }

    pub(super) fn is_deserted(&self) -> bool {
        self.members == 0
    }

    pub(super) fn insert(&mut self, waiter: &Arc<Waiter>) {
        if self.order.insert(waiter.position, Arc::clone(waiter)).is_none() {
            self.has_hung_calls &= self.passed_over.remove(&waiter.position).is_none();
            let total = &mut self.totals[usize::from(waiter.position.rank)];
            *total = total.and(Ahead::of(waiter));
        }
    }

    fn remove(&mut self, waiter: &Waiter) {
        if self.order.remove(&waiter.position).is_some() {
            let total = &mut self.totals[usize::from(waiter.position.rank)];
            *total = total.less(Ahead::of(waiter));
        }
    }

    /// Exact at the front and at the end of each criticality. In between it errs high.
    pub(super) fn ahead_of(&self, position: Position) -> Ahead {
        let at_most = || {
            let all = self.totals[..=position.rank.into()].iter().copied().fold(Ahead::default(), Ahead::and);
            self.order.get(&position).map_or(all, |own| all.less(Ahead::of(own)))
        };
        if position.is_newcomer() {
            return at_most();
        }
        let before = self.order.range(..position).take(FRONT).map(|(_, waiter)| Ahead::of(waiter));
        Some(before.fold(Ahead::default(), Ahead::and))
            .filter(|ahead| ahead.calls < FRONT as u64)
            .unwrap_or_else(at_most)
    }

    /// Takes out the calls near the front that have not run when they were due, and says whether there were any.
    pub(super) fn pass_over_stalled(&mut self, now: u64) -> bool {
        if now < self.next_inspection {
            return false;
        }
        self.next_inspection = now + self.grace() / LOOKS_IN_A_GRACE;
        let any_expired = self.drop_expired(now);
        let overdue = self.order.values().take(FRONT).filter_map(|it| Some((it, it.overdue_since(now)?)));
        let stalled: Vec<_> =
            overdue.filter(|(_, since)| now >= since + self.grace()).map(|(it, _)| Arc::clone(it)).collect();
        for waiter in &stalled {
            self.remove(waiter);
            self.passed_over.insert(waiter.position, Arc::clone(waiter));
            self.has_hung_calls = true;
        }
        any_expired || !stalled.is_empty()
    }

    /// Takes out the calls at the front whose wait has long been over, and says whether any was in order. Each goes
    /// once, so the work is repaid.
    fn drop_expired(&mut self, now: u64) -> bool {
        let (time, before) = (now.saturating_sub(self.grace()), self.order.len());
        while let Some(first) = self.passed_over.first_entry().filter(|first| first.get().has_expired(time)) {
            first.remove();
        }
        while let Some(first) = self.order.values().next().filter(|first| first.has_expired(time)).cloned() {
            self.remove(&first);
        }
        self.order.len() < before
    }

    /// Wakes the first calls that listen to this queue and are not awake already.
    pub(super) fn notify(&self, queue: usize, calls: usize, now: u64, wakers: &mut Wakers) {
        let notified = self.order.values().take(FRONT).filter_map(|waiter| waiter.notify(Some(queue), now));
        wakers.extend(notified.take(calls).flatten());
    }

    pub(super) fn notify_all(&self, now: u64, wakers: &mut Wakers) {
        wakers.extend(self.order.values().filter_map(|waiter| waiter.notify(None, now)?));
    }

    pub(super) fn skip(&mut self, skipped: SkippedTurn) {
        self.skipped = self.skipped.max(skipped);
    }

    pub(super) fn view(&self, waiter: &Waiter, now: u64) -> LineView {
        // Calls further back look less often, so that a long line costs few wake-ups.
        let depth = self.ahead_of(waiter.position).calls;
        let next_look = self.order.values().next().filter(|_| depth > 0).map(|first| {
            first
                .expected(self.grace())
                .max(now)
                .saturating_add((depth * depth.min(4)) * (self.grace() / LOOKS_IN_A_GRACE))
        });
        LineView { next_look, skipped: self.skipped }
    }
}
