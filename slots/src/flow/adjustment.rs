//! Settled costs and resets under a local flow rule.

use sluicegate_core::internal::{Account, Adjustment};
use sluicegate_core::slot::Attempt;

use super::check::FlowCheck;
use super::meter::{Demand, Meter};
use crate::keyed::States;
use crate::scope::Subject;
use crate::selector::KeyRoom;

/// How far off a caller may be about the age of a call.
const LONGEST_SLACK: u64 = 2_000_000_000;

impl<M: Meter> FlowCheck<M> {
    pub(super) fn account_of(&self, attempt: &Attempt<'_>) -> Option<Account> {
        let mut room = KeyRoom::default();
        let subject = self.settings.scope.subject(attempt, &mut room).filter(|_| M::COUNTS_STARTS)?;
        Some(Account {
            key: subject.key.map(Into::into),
            limit_override: subject.limit,
            local_override: subject.limit,
            in_fallback: false,
        })
    }

    pub(super) fn apply(&self, account: &Account, adjustment: Adjustment, now: u64) {
        let (key, limit) =
            (account.key.as_deref(), account.local_override.unwrap_or(self.settings.loaded.rule.limit));
        let adjust = |state: &M::State| {
            // The call's own permits may still be among the deferred starts.
            if !self.settings.deferred.is_empty() {
                let demand = Demand::new(now, 0, limit);
                self.settings
                    .deferred
                    .with(Subject::hash_of(key), now, |starts| starts.catch_up(&self.meter, state, &demand));
            }
            match adjustment {
                Adjustment::Charge(permits) => {
                    self.meter.overdraw(state, &Demand::new(now, permits.into(), limit))
                }
                Adjustment::Credit { permits, started, is_exact } => {
                    let slack = if is_exact { 0 } else { LONGEST_SLACK.min(self.settings.per / 10) };
                    let demand = Demand::new(started, permits.into(), limit);
                    let count = self.meter.still_counting(&demand, now.saturating_sub(started));
                    self.meter.credit(state, &Demand { count, ..demand }, slack);
                }
                Adjustment::Reset => self.meter.reset(state),
            }
        };
        match (&self.states, key) {
            _ if limit == 0.0 => return,
            (States::Single(state), _) => adjust(state),
            (States::Keyed(table), Some(key)) => {
                _ = table.visit(key, now, limit, self, |_, record| adjust(&record.state))
            }
            (States::Keyed(_), None) => return,
        }
        self.settings.queue.notify(Subject::hash_of(key), now);
    }
}
