//! Calls that wait for a shared rule.
//!
//! They wait in this process and hold nothing in Redis, so a caller that gives up costs no other instance a turn. The
//! first of them asks Redis at the time that it last named.

use std::sync::Arc;

use sluicegate_core::internal::{Account, Adjustment, Delivery, Profile, Queue, QueueTerms, StartCheck};
use sluicegate_core::slot::{Attempt, Retry};
use sluicegate_slots::Fallback;
use sluicegate_slots::store::Subject;

use super::RedisCheck;
use super::account::Name;
use crate::script::Kind;

/// How soon a call that is not at the front looks again, at the soonest, while Redis's next turn is not known.
const SHORTEST_LOOK: u64 = 5_000_000;

impl RedisCheck {
    fn permits_ahead(&self, name: Name<'_>, attempt: &Attempt<'_>) -> u64 {
        let queue = &self.limit.queue;
        if queue.is_empty() { 0 } else { attempt.ahead_in(queue, Subject::hash_of(name.key)).permits }
    }

    fn time_for(&self, permits: u64, limit: f64) -> u64 {
        (self.limit.per as f64 * permits as f64 / limit).round() as u64
    }

    /// What the calls before this one add to its wait. Those of other instances are not known.
    pub(super) fn wait_behind(&self, name: Name<'_>, limit: f64, attempt: &Attempt<'_>) -> u64 {
        match (self.permits_ahead(name, attempt), self.limit.shape(limit).kind) {
            (0, _) => 0,
            (ahead, Kind::Smooth | Kind::Pacer) => self.time_for(ahead, limit),
            (ahead, _) => {
                let periods = (ahead + u64::from(attempt.count()) - 1) / (limit as u64).max(1);
                periods.saturating_mul(self.limit.per)
            }
        }
    }
}

impl StartCheck for RedisCheck {
    fn profile(&self) -> Profile {
        Profile {
            decides_alone: self.limit.rule.lease,
            ..self.local.at_start().map(StartCheck::profile).unwrap_or_default()
        }
    }

    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        if self.is_cut_off() {
            return self.local.at_start().filter(|_| self.fallback() == Fallback::Local)?.forecast(attempt);
        }
        self.about(attempt, |name, limit| {
            if limit == 0.0 || self.limit.shape(limit).never_fits(attempt.count()) {
                return Some(Retry::Never);
            }
            let (now, epoch) = (self.limit.now(), self.limit.store.link.router.epoch());
            // What holds a lighter call back holds this one back too.
            let known = self.limit.with_account(name, |account| {
                account
                    .refusal(now, |it| it.calls.0 <= attempt.count() && it.calls.1 == 0 && it.epoch == epoch)
            });
            let behind = self.wait_behind(name, limit, attempt);
            match known {
                // A request that leaves then reaches Redis on time.
                Some(known) => Some(Retry::After((known.trusted_until - now).saturating_add(behind))),
                None if attempt.was_notified() || self.permits_ahead(name, attempt) == 0 => None,
                None => Some(Retry::After(behind.max(SHORTEST_LOOK))),
            }
        })
    }

    fn queue(&self) -> Option<&Arc<Queue>> {
        Some(&self.limit.queue)
    }

    fn queue_terms(&self, attempt: &Attempt<'_>) -> Option<QueueTerms> {
        let turn = self.about(attempt, |_, limit| Some(self.time_for(attempt.count().into(), limit)));
        Some(QueueTerms { turn, ..self.local.at_start()?.queue_terms(attempt)? })
    }

    fn account(&self, attempt: &Attempt<'_>) -> Option<Account> {
        self.account_of(attempt)
    }

    fn is_in_fallback(&self) -> bool {
        self.is_cut_off()
    }

    fn adjust(&self, account: &Account, adjustment: Adjustment, now: u64) -> Option<Delivery> {
        self.apply(account, adjustment, now)
    }

    fn spent(&self, now: u64) -> f64 {
        self.local.at_start().map_or(0.0, |local| local.spent(now))
    }
}
