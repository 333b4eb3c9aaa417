//! Settled costs and resets, on their way to Redis.

use std::sync::Arc;

use futures_channel::oneshot;
use sluicegate_core::internal::{self, Adjustment, Delivery};
use sluicegate_core::slot::Attempt;
use sluicegate_slots::store::Subject;

use super::account::{Account, Name};
use super::{Limit, RedisCheck};
use crate::script::Request;

impl RedisCheck {
    pub(super) fn account_of(&self, attempt: &Attempt<'_>) -> Option<internal::Account> {
        let local = self.local.at_start()?.account(attempt)?;
        let limit = self.about(attempt, |_, limit| Some(limit))?;
        let limit_override = Some(limit).filter(|limit| *limit != self.limit.rule.limit);
        Some(internal::Account { limit_override, in_fallback: self.is_cut_off(), ..local })
    }

    /// A credit goes to where the permits were charged, a charge to what decides now, and a reset to both.
    pub(super) fn apply(
        &self,
        account: &internal::Account,
        adjustment: Adjustment,
        now: u64,
    ) -> Option<Delivery> {
        let is_local = match adjustment {
            Adjustment::Credit { .. } => account.in_fallback,
            _ => self.is_cut_off(),
        };
        if is_local || adjustment == Adjustment::Reset {
            drop(self.local.at_start()?.adjust(account, adjustment, now));
        }
        let limit = account.limit_override.unwrap_or(self.limit.rule.limit);
        let name = Name { limit: self.limit.number, key: account.key.as_deref() };
        let is_sent = limit > 0.0 && (!is_local || adjustment == Adjustment::Reset);
        // During an outage a reset is sent in the hope that it is short, and nobody waits for it.
        is_sent
            .then(|| self.limit.adjust(self.limit.account(name, limit), adjustment, now))
            .filter(|_| !is_local)
    }
}

impl Limit {
    fn adjust(self: &Arc<Self>, account: Arc<Account>, adjustment: Adjustment, now: u64) -> Delivery {
        if !matches!(adjustment, Adjustment::Credit { .. }) {
            // Leased permits would be spent in spite of a debt, or on top of a fresh limit.
            self.hand_back(&account, account.lease.close_any());
        }
        self.forget_refusals(&account);
        let (limit, submitted_at) = (Arc::clone(self), self.now());
        let (sender, delivered) = oneshot::channel::<()>();
        self.store.link.submit_refund(async move {
            let now = now.saturating_add(limit.now().saturating_sub(submitted_at));
            let request =
                Request::adjust(&account.redis_key, &limit.present_shape(&account), adjustment, now);
            limit.store.link.router.deliver(request).await;
            limit.forget_refusals(&account);
            limit.queue.notify(Subject::hash_of(account.name().key), 0);
            drop(sender);
        });
        Box::pin(async move { _ = delivered.await })
    }
}
