//! A flow rule on one resource, whatever its algorithm.

use std::sync::Arc;

use sluicegate_core::Quota;
use sluicegate_core::internal::{
    Account, Adjustment, Delivery, Profile, Queue, QueueTerms, StartCheck, nanos,
};
use sluicegate_core::slot::{Attempt, Check, Decision, Grant, Refusal, Retry, Ticket};
use sluicegate_core::status::{HotKey, RuleStatus};

use super::backlog::{Backlog, DEFERRED};
use super::meter::{Availability, Demand, Meter, Stamp, Taken};
use super::settings::FlowSettings;
use crate::Algorithm;
use crate::keyed::{Handle, Opened, Record, States, Table};
use crate::scope::Subject;
use crate::selector::KeyRoom;

const SHUT: Availability = Availability { retry: Some(Retry::Never), remaining: 0, reset_after: 0 };

pub(super) struct FlowCheck<M: Meter> {
    pub(super) settings: FlowSettings,
    pub(super) meter: M,
    pub(super) states: States<M::State>,
}

#[inline]
fn granted(handle: Handle, taken: Taken) -> Decision {
    Decision::Grant(Grant::new([handle, taken.stamp[0], taken.stamp[1]]).after(taken.delay))
}

impl<M: Meter> FlowCheck<M> {
    #[inline(never)]
    fn take_from_state(&self, attempt: &Attempt<'_>) -> Option<Result<(), Refusal>> {
        match &self.states {
            States::Single(state) => {
                self.take_alone(state, self.settings.immediate_demand(attempt.now(), attempt.count()))
            }
            States::Keyed(table) => self.decide_keyed_alone(table, attempt),
        }
    }

    #[inline(never)]
    fn decide_keyed_alone(
        &self,
        table: &Table<M::State>,
        attempt: &Attempt<'_>,
    ) -> Option<Result<(), Refusal>> {
        let mut room = KeyRoom::default();
        let key = self.settings.scope.only_key(attempt, &mut room).filter(|_| !attempt.is_prioritized())?;
        let demand = self.settings.immediate_demand(attempt.now(), attempt.count());
        self.take_alone(&table.open(key, demand.now, demand.limit, self)?.record()?.1.state, demand)
    }

    #[inline(always)]
    fn take_alone(&self, state: &M::State, demand: Demand) -> Option<Result<(), Refusal>> {
        match self.meter.take_or_explain(state, &demand) {
            Ok(_) if self.settings.deferred.is_empty() => Some(Ok(())),
            // A reservation has come between, and may not have seen these permits.
            Ok(taken) => {
                self.meter.refund(state, taken.stamp, demand.count, demand.limit);
                None
            }
            Err(_) if self.settings.loaded.rule.count_blocked => None,
            Err(availability) => Some(Err(self.settings.explain(&demand, &availability))),
        }
    }

    #[inline(never)]
    fn decide_plainly(&self, attempt: &Attempt<'_>) -> Decision {
        self.decide_for(&Subject::default(), &self.settings.usual_demand(attempt), attempt)
    }

    #[inline(never)]
    fn decide(&self, attempt: &Attempt<'_>) -> Decision {
        let mut room = KeyRoom::default();
        let Some(subject) = self.settings.scope.subject(attempt, &mut room) else { return Decision::Pass };
        let demand = self.settings.demand(attempt, &subject);
        match &self.settings.warm_up {
            _ if demand.limit == 0.0 => self.settings.refusal(&demand, &SHUT),
            _ if demand.count == 0 => Decision::Pass,
            Some(warm_up) if !subject.is_only_counted => {
                let demand = self.settings.warm(attempt, demand);
                let decision = self.decide_for(&subject, &demand, attempt);
                warm_up.count(&demand, matches!(decision, Decision::Grant(_)));
                decision
            }
            _ => self.decide_for(&subject, &demand, attempt),
        }
    }

    #[inline(always)]
    fn decide_for(&self, subject: &Subject<'_>, demand: &Demand, attempt: &Attempt<'_>) -> Decision {
        // Before a key's record is locked, since looking at the queue may wake calls.
        let is_simple = self.settings.has_no_backlog() && !self.settings.books(attempt);
        let backlog = (!is_simple).then(|| self.backlog(subject, attempt));
        if let Some(decision) = backlog.and_then(|_| self.fill_vacancy(subject, demand, attempt)) {
            return decision;
        }
        let table = match &self.states {
            States::Single(state) => return self.decide_on((0, state), subject, demand, backlog, attempt),
            States::Keyed(table) => table,
        };
        match self.open(table, subject, demand).as_mut().and_then(Opened::record) {
            Some((handle, record)) => {
                self.decide_on((handle, &record.state), subject, demand, backlog, attempt)
            }
            None => Decision::Refuse(Refusal::new(Retry::Unknown)),
        }
    }

    #[inline(always)]
    fn decide_on(
        &self,
        (handle, state): (Handle, &M::State),
        subject: &Subject<'_>,
        demand: &Demand,
        backlog: Option<Backlog>,
        attempt: &Attempt<'_>,
    ) -> Decision {
        if backlog.is_none() {
            match self.meter.take_or_explain(state, demand) {
                Ok(taken) if self.settings.deferred.is_empty() => return granted(handle, taken),
                // A reservation has come between, and may not have seen these permits.
                Ok(taken) => _ = self.meter.refund(state, taken.stamp, demand.count, demand.limit),
                Err(_) if self.settings.charges_refusal(attempt) => {}
                Err(availability) => return self.settings.refusal(demand, &availability),
            }
        }
        let backlog = backlog.unwrap_or_else(|| Backlog { key: subject.hash(), ahead: 0, not_before: 0 });
        self.decide_behind(handle, state, demand, backlog, attempt)
    }

    #[inline(never)]
    fn decide_behind(
        &self,
        handle: Handle,
        state: &M::State,
        demand: &Demand,
        backlog: Backlog,
        attempt: &Attempt<'_>,
    ) -> Decision {
        match self.take_behind(state, demand, backlog, attempt) {
            Ok(taken) if taken.stamp[1] == DEFERRED => granted(backlog.key, taken),
            Ok(taken) => granted(handle, taken),
            Err(_) if self.settings.charges_refusal(attempt) => {
                self.meter.charge(state, demand);
                self.settings.refusal(demand, &self.availability_behind(state, demand, backlog))
            }
            Err(availability) => self.settings.refusal(demand, &availability),
        }
    }

    /// No record may be locked: a refund takes the two locks in the other order.
    fn fill_vacancy(
        &self,
        subject: &Subject<'_>,
        demand: &Demand,
        attempt: &Attempt<'_>,
    ) -> Option<Decision> {
        if demand.max_wait == 0 || attempt.not_before() > 0 {
            return None;
        }
        let handle = self.states.table().map_or(Some(0), |table| table.handle_of(subject.key.as_deref()?))?;
        Some(granted(handle, self.settings.vacancies.fill(handle, demand)?))
    }

    fn backlog(&self, subject: &Subject<'_>, attempt: &Attempt<'_>) -> Backlog {
        let key = subject.hash();
        Backlog {
            key,
            ahead: attempt.ahead_in(&self.settings.queue, key).permits,
            not_before: attempt.not_before(),
        }
    }

    /// The subject's record, which is added if need be, unless the table has no room.
    #[inline]
    fn open<'t>(
        &self,
        table: &'t Table<M::State>,
        subject: &Subject<'_>,
        demand: &Demand,
    ) -> Option<Opened<'t, M::State>> {
        table.open(subject.key.as_deref()?, demand.now, demand.limit, self)
    }

    /// How the rule would meet a call that can wait for `patience`, with the limit that is in force `after` a time.
    fn foresee(
        &self,
        attempt: &Attempt<'_>,
        patience: u64,
        after: u64,
        charges: bool,
    ) -> Option<(Demand, Availability)> {
        let mut room = KeyRoom::default();
        let subject = self.settings.scope.subject(attempt, &mut room).filter(|it| !it.is_only_counted)?;
        let (now, stats) = (attempt.now(), self.settings.observed.of(attempt));
        let demand = Demand {
            max_wait: self.settings.max_wait.min(patience),
            borrow_wait: if attempt.is_prioritized() { patience } else { 0 },
            ..self.settings.demand(attempt, &subject)
        };
        let allowed = self.settings.allowed_at(stats, now, now.saturating_add(after));
        let demand = allowed.map_or(demand, |allowed| demand.allowing(allowed));
        if demand.limit == 0.0 {
            return Some((demand, SHUT));
        }
        let backlog = Backlog { not_before: after, ..self.backlog(&subject, attempt) };
        let charges = charges && demand.count > 0;
        let look = |state: &M::State| {
            if charges {
                self.meter.charge(state, &demand);
            }
            self.availability_behind(state, &demand, backlog)
        };
        let availability = match &self.states {
            States::Single(state) => look(state),
            States::Keyed(table) if charges => look(&self.open(table, &subject, &demand)?.record()?.1.state),
            States::Keyed(table) => table.read(subject.key.as_deref()?, now, demand.limit, self, look),
        };
        Some((
            demand,
            Availability { retry: availability.retry.filter(|_| demand.count > 0), ..availability },
        ))
    }

    fn refund_now(&self, handle: Handle, stamp: Stamp, count: u64) -> bool {
        match &self.states {
            States::Single(state) => self.meter.refund(state, stamp, count, self.settings.loaded.rule.limit),
            States::Keyed(table) => {
                let refund = |record: &mut Record<M::State>| {
                    self.meter.refund(&record.state, stamp, count, record.limit)
                };
                table.revisit(handle, refund).unwrap_or(true)
            }
        }
    }
}

impl<M: Meter> Check for FlowCheck<M> {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        match &self.states {
            States::Single(_) if self.settings.is_plain && attempt.count() > 0 => {
                if self.settings.has_no_backlog()
                    && !self.settings.books(attempt)
                    && let Some(stamp) = self.meter.take_at_hand(attempt.now(), attempt.count().into())
                {
                    return granted(0, Taken { stamp, delay: 0 });
                }
                self.decide_plainly(attempt)
            }
            _ => self.decide(attempt),
        }
    }

    fn decide_alone(&self, attempt: &Attempt<'_>) -> Option<Result<(), Refusal>> {
        let (now, count) = (attempt.now(), attempt.count());
        if count == 0 || !self.settings.has_no_backlog() {
            return None;
        }
        if self.meter.take_at_hand(now, count.into()).is_some() {
            return Some(Ok(()));
        }
        self.take_from_state(attempt)
    }

    fn refund(&self, [handle, stamp @ ..]: Ticket, count: u32) {
        if let Some(warm_up) = &self.settings.warm_up {
            warm_up.refund(count.into());
        }
        let FlowSettings { queue, vacancies, max_wait, .. } = &self.settings;
        if stamp[1] == DEFERRED {
            self.refund_deferred(handle, stamp, count.into());
            return queue.notify(handle, 0);
        }
        vacancies.leave(handle, (stamp, count.into()), *max_wait, |stamp, count| {
            self.refund_now(handle, stamp, count)
        });
        if !queue.is_empty() {
            self.states.key_hash(handle).into_iter().for_each(|key| queue.notify(key, 0));
        }
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.foresee(attempt, attempt.max_wait(), 0, self.settings.loaded.rule.count_blocked)?.1.retry
    }

    fn quota(&self, attempt: &Attempt<'_>) -> Option<Quota> {
        let (demand, availability) = self.foresee(attempt, 0, 0, false)?;
        Some(self.settings.quota(&demand, &availability))
    }

    fn report(&self, now: u64, status: &mut RuleStatus) {
        let rule = &self.settings.loaded.rule;
        status.limit =
            self.settings.allowed_at(self.settings.observed.fixed(), now, now).or(Some(rule.limit));
        status.per = Some(rule.per);
        status.scoped = rule.scope().is_scoped();
        status.keys = self.states.table().map(Table::len);
    }

    fn describe(&self) -> String {
        self.settings.loaded.rule.to_string()
    }

    fn hot_keys(&self, now: u64, most: usize) -> Vec<HotKey> {
        self.states.hot_keys(now, most)
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }
}

impl<M: Meter> StartCheck for FlowCheck<M> {
    fn profile(&self) -> Profile {
        let rule = &self.settings.loaded.rule;
        // A refusal that is not final would count twice among the key's hits.
        let refuses_at_once = rule.max_wait.is_zero() && !rule.count_blocked;
        let is_by_one_key = self.settings.scope.is_by_one_key() && rule.limit > 0.0 && refuses_at_once;
        Profile {
            queues: self.settings.max_wait > 0,
            counts_starts: M::COUNTS_STARTS,
            decides_alone: self.settings.is_plain || is_by_one_key,
            cools: self.settings.warm_up.is_some(),
            ..self.settings.scope.profile()
        }
    }

    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        let (demand, availability) = self.foresee(attempt, 0, 0, false)?;
        if let Some(warm_up) = self.settings.warm_up.as_ref().filter(|_| availability.retry.is_some()) {
            warm_up.count(&demand, false);
        }
        availability.retry
    }

    fn has_gaps(&self) -> bool {
        !self.settings.deferred.is_empty()
    }

    fn retry_from(&self, attempt: &Attempt<'_>, after: u64) -> Option<Retry> {
        self.foresee(attempt, attempt.max_wait(), after, false)?.1.retry
    }

    fn queue(&self) -> Option<&Arc<Queue>> {
        Some(&self.settings.queue)
    }

    fn queue_terms(&self, attempt: &Attempt<'_>) -> Option<QueueTerms> {
        self.settings.expect_backlog();
        let mut room = KeyRoom::default();
        let subject = self.settings.scope.subject(attempt, &mut room).filter(|_| M::COUNTS_STARTS)?;
        let rule = &self.settings.loaded.rule;
        let is_window = matches!(rule.algorithm, Algorithm::SlidingWindow | Algorithm::FixedWindow);
        let borrows = is_window && attempt.is_prioritized();
        let next_bucket = if borrows { nanos(rule.per).div_ceil(rule.bucket_count().into()) } else { 0 };
        Some(QueueTerms {
            key: subject.hash(),
            max_wait: self.settings.max_wait.max(next_bucket),
            // The wait bounds it: a call joins only if the limit has room for it in that time.
            capacity: usize::MAX,
            turn: Some(self.settings.demand(attempt, &subject).turn(self.settings.per)),
        })
    }

    fn account(&self, attempt: &Attempt<'_>) -> Option<Account> {
        self.account_of(attempt)
    }

    fn adjust(&self, account: &Account, adjustment: Adjustment, now: u64) -> Option<Delivery> {
        self.apply(account, adjustment, now);
        None
    }

    fn spent(&self, now: u64) -> f64 {
        let spent = match &self.states {
            States::Single(state) => self.meter.spent(state, now, self.settings.loaded.rule.limit),
            States::Keyed(table) => f64::from(!table.is_idle(now, self)),
        };
        spent.max(f64::from(!self.settings.deferred.is_idle(now)))
    }
}
