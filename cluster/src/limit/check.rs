//! The part of a decision that runs on the caller's thread.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use sluicegate_core::Quota;
use sluicegate_core::internal::{Patience, StartCheck};
use sluicegate_core::slot::{Answer, Answers, Attempt, Check, Decision, Grant, Refusal, Retry, Ticket};
use sluicegate_core::status::{HotKey, RuleStatus};
use sluicegate_slots::Fallback;
use sluicegate_slots::store::{KeyRoom, Scope, SharedRule};

use super::Limit;
use super::account::{Account, Name};
use super::decision::{self, Question};
use super::lease::Batch;
use crate::script::{Claim, Kind};
use crate::store::Store;

/// Tells a lease's ticket from the fallback's, whose last word is a time or an amount and never this large.
const LEASED: u64 = u64::MAX << 24;

pub(crate) struct RedisCheck {
    pub(super) limit: Arc<Limit>,
    scope: Scope,
    pub(super) local: Arc<dyn Check>,
}

impl RedisCheck {
    pub(crate) fn new(store: &Arc<Store>, shared: SharedRule) -> Self {
        // Calls in flight can keep the earlier check alive for long.
        if let Some(previous) = shared.previous.as_deref().and_then(Self::of) {
            previous.limit.retired.send_replace(true);
        }
        let queue = shared.local.at_start().and_then(StartCheck::queue).cloned().unwrap_or_default();
        let limit = Arc::new(Limit::new(store, shared.rule, shared.resource, &shared.identity, queue));
        Self { limit, scope: shared.scope, local: shared.local }
    }

    fn of(check: &dyn Check) -> Option<&Self> {
        (check as &dyn Any).downcast_ref()
    }

    /// Gives `work` the name and limit of a call's account, unless the rule does not count the call.
    #[inline]
    pub(super) fn about<R>(
        &self,
        attempt: &Attempt<'_>,
        work: impl FnOnce(Name<'_>, f64) -> Option<R>,
    ) -> Option<R> {
        let mut room = KeyRoom::default();
        let subject = self.scope.subject(attempt, &mut room)?;
        let name = Name { limit: self.limit.number, key: subject.key.as_deref() };
        work(name, subject.limit.unwrap_or(self.limit.rule.limit))
    }

    pub(super) fn is_cut_off(&self) -> bool {
        self.limit.store.link.router.is_cut_off()
    }

    pub(super) fn fallback(&self) -> Fallback {
        self.limit.rule.fallback.unwrap_or_default()
    }

    fn fall_back(&self, attempt: &Attempt<'_>) -> Decision {
        self.limit.store.fallback_decisions.fetch_add(1, Relaxed);
        match self.fallback() {
            Fallback::Allow => Decision::Pass,
            Fallback::Deny => Decision::Refuse(Refusal::new(Retry::Unknown)),
            _ => self.local.reserve(attempt),
        }
    }

    #[inline]
    fn decide_from_memory(&self, account: &Account, attempt: &Attempt<'_>) -> Option<Decision> {
        // An estimate is settled where Redis has counted it, and those of other instances may be at any moment.
        if attempt.not_before() > 0 || attempt.is_estimate() {
            return None;
        }
        let now = self.limit.now();
        if let Some(batch) = account.lease.take(now, attempt.count().into()) {
            return Some(Decision::Grant(Grant::new([
                account.hash,
                batch.granted_at,
                LEASED | batch.number,
            ])));
        }
        let max_wait = self.longest_booking(attempt);
        let (retry, quota) =
            self.known_refusal(account, attempt, max_wait).filter(|_| !self.charges_refusal(attempt))?;
        Some(Decision::Refuse(Refusal::new(retry).quota(quota)))
    }

    fn leases(&self, attempt: &Attempt<'_>) -> bool {
        self.limit.rule.lease && !attempt.is_estimate()
    }

    /// Whether Redis may grant a later start. A dry run asks so for any call that would have waited.
    fn books(&self, attempt: &Attempt<'_>) -> bool {
        attempt.patience() == Patience::Reserve || self.limit.rule.dry_run
    }

    fn longest_booking(&self, attempt: &Attempt<'_>) -> u64 {
        match attempt.not_before() {
            _ if !self.books(attempt) => 0,
            0 => self.limit.max_wait.min(attempt.max_wait()),
            _ => attempt.max_wait(),
        }
    }

    /// The refusal of a call that may queue is charged once it is final.
    fn charges_refusal(&self, attempt: &Attempt<'_>) -> bool {
        self.limit.rule.count_blocked && (attempt.patience() != Patience::Queue || self.limit.rule.dry_run)
    }

    fn borrows(&self, account: &Account, attempt: &Attempt<'_>) -> bool {
        attempt.is_prioritized()
            && attempt.max_wait() > 0
            && self.books(attempt)
            && account.shape.kind == Kind::Window
    }

    /// What Redis would say again to a call that could be booked `max_wait` ahead.
    fn known_refusal(
        &self,
        account: &Account,
        attempt: &Attempt<'_>,
        max_wait: u64,
    ) -> Option<(Retry, Quota)> {
        let now = self.limit.now();
        let known = account.refusal(now, |known| {
            known.calls == (attempt.count(), max_wait)
                && known.epoch == self.limit.store.link.router.epoch()
                && !self.borrows(account, attempt)
        })?;
        let quota =
            self.limit.quota(account.shape.limit, known.remaining, known.reset_at.saturating_sub(now));
        let behind =
            if max_wait > 0 { 0 } else { self.wait_behind(account.name(), account.shape.limit, attempt) };
        Some((Retry::After(known.retry_at.saturating_sub(now).saturating_add(behind)), quota))
    }

    /// Waits for a batch that another call is fetching, and then tries again without Redis.
    async fn await_refill(&self, attempt: &Attempt<'_>) -> Option<Decision> {
        let refilled =
            self.about(attempt, |name, _| self.limit.with_account(name, |account| account.lease.refilled()));
        let _ = refilled?.await;
        Some(self.reserve(attempt))
    }

    fn question(&self, attempt: &Attempt<'_>) -> Option<Question> {
        let account = self.about(attempt, |name, limit| Some(self.limit.account(name, limit)))?;
        let claim = Claim {
            count: attempt.count(),
            max_wait: self.longest_booking(attempt),
            not_before: attempt.not_before(),
            waited: attempt
                .held_back_since(&self.limit.queue)
                .map_or(0, |since| attempt.now().saturating_sub(since)),
            borrows: self.borrows(&account, attempt),
            dry_run: self.limit.rule.dry_run,
            count_blocked: self.charges_refusal(attempt),
            wants_next: attempt.patience() == Patience::Queue,
            ..Claim::default()
        };
        let behind = if self.books(attempt) {
            0
        } else {
            self.wait_behind(account.name(), account.shape.limit, attempt)
        };
        Some(Question::new(&self.limit, account, claim, behind, self.leases(attempt)))
    }

    /// What became of each check that had to ask, after a wait for a lease, and what that left of the deadline.
    async fn await_refills(
        checks: &[&Self],
        attempt: &Attempt<'_>,
        deadline: Duration,
    ) -> (Vec<Decision>, Duration) {
        let mut decisions = vec![Decision::Ask; checks.len()];
        for (check, decision) in checks.iter().zip(&mut decisions).filter(|(check, _)| check.leases(attempt))
        {
            let started = Instant::now();
            // A second wait could run past the deadline.
            if let Some(settled) = check.await_refill(attempt).await {
                *decision = settled;
                return (decisions, deadline.saturating_sub(started.elapsed()));
            }
        }
        (decisions, deadline)
    }

    async fn ask_redis(&self, attempt: &Attempt<'_>, checks: Vec<&Self>) -> Vec<Answer> {
        let store = &self.limit.store;
        let time_left = attempt.time_left().map_or(Duration::MAX, Duration::from_nanos);
        let deadline = store.link.settings().deadline;
        let (decisions, patience) = if time_left < deadline {
            // Another call's request for a lease may take longer than this one has.
            (vec![Decision::Ask; checks.len()], time_left)
        } else {
            Self::await_refills(&checks, attempt, deadline).await
        };
        let pairs = || checks.iter().zip(decisions.iter().copied());
        let open =
            || pairs().filter(|(_, decision)| matches!(decision, Decision::Ask)).map(|(check, _)| check);

        if pairs()
            .any(|(check, decision)| matches!(decision, Decision::Refuse(_)) && !check.limit.rule.dry_run)
        {
            open()
                .filter(|check| check.charges_refusal(attempt))
                .for_each(|it| _ = it.refused_elsewhere(attempt));
            return decisions.into_iter().map(Answer::new).collect();
        }
        let mut answers = Vec::new().into_iter();
        if !patience.is_zero() && open().next().is_some() {
            let questions = open().filter_map(|check| check.question(attempt)).collect();
            answers = decision::ask(store, questions, attempt.max_wait(), patience).await.into_iter();
        }
        let answer = |(check, decision): (&&Self, Decision)| match decision {
            Decision::Ask => {
                answers.next().flatten().unwrap_or_else(|| Answer::new(check.fall_back(attempt)))
            }
            settled => Answer::new(settled),
        };
        pairs().map(answer).collect()
    }
}

impl Check for RedisCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        let decision = self.about(attempt, |name, limit| {
            if limit == 0.0 {
                return Some(Decision::Refuse(Refusal::new(Retry::Never).quota(self.limit.quota(0.0, 0, 0))));
            }
            (attempt.count() > 0).then(|| {
                let remembered =
                    self.limit.with_account(name, |account| self.decide_from_memory(account, attempt));
                remembered.unwrap_or_else(|| {
                    if self.is_cut_off() { self.fall_back(attempt) } else { Decision::Ask }
                })
            })
        });
        decision.unwrap_or(Decision::Pass)
    }

    fn decide_alone(&self, attempt: &Attempt<'_>) -> Option<Result<(), Refusal>> {
        let count = Some(attempt.count()).filter(|count| *count > 0)?;
        let take = |account: &Arc<Account>| account.lease.take(self.limit.now(), count.into());
        self.about(attempt, |name, _| self.limit.with_account(name, take)).map(|_| Ok(()))
    }

    fn ask<'a>(&'a self, attempt: &'a Attempt<'a>, askers: &'a [&'a dyn Check]) -> Answers<'a> {
        Box::pin(self.ask_redis(attempt, askers.iter().filter_map(|asker| Self::of(*asker)).collect()))
    }

    fn refund(&self, ticket: Ticket, count: u32) {
        let [hash, granted_at, tagged] = ticket;
        if tagged & LEASED != LEASED {
            return self.local.refund(ticket, count);
        }
        let batch = Batch { number: tagged & !LEASED, granted_at };
        let put_back = |account: &Arc<Account>| {
            if !account.lease.put_back(batch, count.into()) {
                self.limit.refund(account, count.into(), batch.stamp());
            }
            Some(())
        };
        match self.limit.only.get().filter(|only| only.hash == hash) {
            Some(only) => put_back(only),
            None => self.limit.store.accounts.with(hash, put_back),
        };
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        if self.is_cut_off() && self.fallback() == Fallback::Local {
            return self.local.refused_elsewhere(attempt);
        }
        self.about(attempt, |name, limit| {
            if self.limit.rule.count_blocked && limit > 0.0 && attempt.count() > 0 && !self.is_cut_off() {
                self.limit.charge(&self.limit.account(name, limit), attempt.count());
            }
            if limit == 0.0 || self.limit.shape(limit).never_fits(attempt.count()) {
                return Some(Retry::Never);
            }
            let max_wait = self.limit.max_wait.min(attempt.max_wait());
            self.limit.with_account(name, |account| match self.known_refusal(account, attempt, 0) {
                Some((Retry::After(wait), _)) => (wait > max_wait).then(|| Retry::After(wait - max_wait)),
                _ => Some(self.known_refusal(account, attempt, max_wait)?.0),
            })
        })
    }

    fn quota(&self, attempt: &Attempt<'_>) -> Option<Quota> {
        if self.is_cut_off() {
            return self.local.quota(attempt).filter(|_| self.fallback() == Fallback::Local);
        }
        self.about(attempt, |name, limit| {
            if limit == 0.0 {
                return Some(self.limit.quota(0.0, 0, 0));
            }
            self.limit.with_account(name, |account| {
                let now = self.limit.now();
                match account.lease.outlook(now) {
                    Some((remaining, reset_after)) => Some(self.limit.quota(limit, remaining, reset_after)),
                    None => {
                        let mut waits = [0, self.limit.max_wait.min(attempt.max_wait())].into_iter();
                        Some(waits.find_map(|max_wait| self.known_refusal(account, attempt, max_wait))?.1)
                    }
                }
            })
        })
    }

    fn report(&self, now: u64, status: &mut RuleStatus) {
        status.per = Some(self.limit.rule.per);
        match self.is_cut_off().then(|| self.fallback()) {
            None => (status.limit, status.shared) = (Some(self.limit.rule.limit), true),
            Some(Fallback::Allow) => status.limit = None,
            Some(Fallback::Deny) => status.limit = Some(0.0),
            Some(_) => self.local.report(now, status),
        }
    }

    fn describe(&self) -> String {
        let leased = if self.limit.rule.lease { ", leased" } else { "" };
        let falling_back = if self.limit.store.link.router.is_falling_back() { ", falling back" } else { "" };
        format!("{}{leased}{falling_back}", **self.limit.rule)
    }

    fn hot_keys(&self, now: u64, most: usize) -> Vec<HotKey> {
        self.local.hot_keys(now, most)
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }
}

impl Drop for RedisCheck {
    fn drop(&mut self) {
        self.limit.retired.send_replace(true);
    }
}
