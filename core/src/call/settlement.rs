//! Changing what flow rules have counted, once a call's real cost is known.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Call;
use super::admission::Admission;
use super::details::Request;
use super::resets::Moment;
use crate::engine::Context;
use crate::resource::ResourceState;
use crate::slot::start::Delivery;
use crate::slot::{Account, Adjustment, Check, StartCheck, Step};

/// A call that is settled upward more often than this cannot take the earlier charges back.
const MOST_CHARGES: usize = 64;

/// The limits that count one call, each with the call's key there.
pub(super) struct Settlement {
    state: Arc<ResourceState>,
    accounts: Vec<(Arc<dyn Check>, Account)>,
    /// What it was charged at its start and by the latest settlements, oldest first.
    charges: SmallVec<[Charge; 1]>,
    charged: u32,
}

#[derive(Clone, Copy)]
struct Charge {
    at: Moment,
    permits: u32,
    /// Whether the store was away. For the start, each account says so itself.
    in_fallback: Option<bool>,
}

impl Settlement {
    /// For a call that starts after `delay`.
    #[cold]
    pub(super) fn new(admission: &Admission<'_>, request: Request<'_>, delay: u64) -> Box<Self> {
        let (attempt, state) = (admission.attempt(request), Arc::clone(&admission.context.state));
        let (grants, count) = (&admission.ledger.grants, request.details.count);
        let account = |(index, step): (usize, &Step)| {
            // A dry run has charged nothing for a call that it would have refused.
            let counts = !step.dry_run || count == 0 || grants.was_granted_by(index);
            let mut account = step.at_start().filter(|_| counts)?.account(&attempt)?;
            if count > 0 {
                account.in_fallback = !grants.was_granted_by_store(index);
            }
            Some((Arc::clone(&step.check), account))
        };
        Box::new(Self {
            accounts: admission.ledger.steps().iter().enumerate().filter_map(account).collect(),
            charges: [Charge {
                at: state.context.resets.moment(attempt.now().saturating_add(delay)),
                permits: count,
                in_fallback: None,
            }]
            .into(),
            charged: count,
            state,
        })
    }

    pub(super) fn settle(&mut self, cost: u32) {
        let mut estimate = std::mem::replace(&mut self.charged, cost);
        if cost > estimate {
            let context = &self.state.context;
            let in_fallback = self
                .accounts
                .iter()
                .any(|(check, _)| check.at_start().is_some_and(StartCheck::is_in_fallback));
            let charge = Charge {
                at: context.resets.moment(context.timeline.now()),
                permits: cost - estimate,
                in_fallback: Some(in_fallback),
            };
            if self.charges.len() == MOST_CHARGES {
                self.charges.remove(1);
            }
            self.charges.push(charge);
            return self.adjust_all(Adjustment::Charge(charge.permits), charge);
        }
        // Each charge is taken back at the moment and in the place where it counts.
        while estimate > cost
            && let Some(charge) = self.charges.pop()
        {
            let permits = charge.permits.min(estimate - cost);
            self.charges.extend(
                (charge.permits > permits).then_some(Charge { permits: charge.permits - permits, ..charge }),
            );
            estimate -= permits;
            if permits > 0 {
                self.adjust_all(
                    Adjustment::Credit { permits, started: charge.at.time, is_exact: true },
                    charge,
                );
            }
        }
    }

    fn adjust_all(&self, adjustment: Adjustment, charge: Charge) {
        let (plan, context) = (self.state.plan.load_full(), &self.state.context);
        for (check, account) in self.accounts.iter().filter_map(|(check, it)| Some((check.at_start()?, it))) {
            // The rule may have been edited since. Its later forms keep its queue.
            let has_its_queue =
                |it: &&dyn StartCheck| it.queue().map(Arc::as_ptr) == check.queue().map(Arc::as_ptr);
            let present = plan.steps.iter().filter_map(Step::at_start).find(has_its_queue).unwrap_or(check);
            let moved = charge
                .in_fallback
                .filter(|in_fallback| *in_fallback != account.in_fallback)
                .map(|in_fallback| Account { in_fallback, ..account.clone() });
            // A store is told in the background.
            drop(adjust(context, present, moved.as_ref().unwrap_or(account), adjustment, charge.at));
        }
    }
}

/// Changes one account, for a call that `started` then.
fn adjust(
    context: &Context,
    check: &dyn StartCheck,
    account: &Account,
    adjustment: Adjustment,
    started: Moment,
) -> Option<Delivery> {
    let now = context.timeline.now();
    match adjustment {
        Adjustment::Credit { .. } if context.resets.any_since(check, account, started) => return None,
        Adjustment::Reset => context.resets.record(check, account, now, context.limits.keys),
        _ => {}
    }
    check.adjust(account, adjustment, now)
}

/// The right to settle a call, apart from its entry, so that it can outlive that.
pub struct OpenCost(pub(super) Box<Settlement>);

impl OpenCost {
    /// As [`Entry::settle`](super::Entry::settle).
    pub fn settle(&mut self, cost: u32) {
        self.0.settle(cost);
    }
}

impl std::fmt::Debug for OpenCost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("OpenCost").field("charged", &self.0.charged).finish_non_exhaustive()
    }
}

impl Call<'_, '_> {
    /// Settles a call that was admitted elsewhere, or has ended, with this call's `count` as its estimate. `age` is how
    /// long ago it started, roughly. With a `count` of zero, this only charges. See [`Entry::settle`](super::Entry::settle).
    ///
    /// It ends once a shared rule's store has been told.
    pub async fn settle(self, cost: u32, age: std::time::Duration) {
        let estimate = self.details.count;
        self.adjust(crate::clock::nanos(age), |_, started| Adjustment::between(estimate, cost, started))
            .await;
    }

    /// Forgets what this call's keys have spent under flow rules with `by`, and ends a [`pause`](Self::pause) of them.
    /// On a call without keys or arguments, it does so for the rules without `by`, and a pause of the whole resource.
    ///
    /// It ends once a shared rule's store has been told. Other instances notice within a second.
    pub async fn reset(self) {
        self.resume();
        let has_values = self.details.values.iter().next().is_some() || self.details.key_source.is_some();
        self.adjust(0, |is_keyed, _| (is_keyed == has_values).then_some(Adjustment::Reset)).await;
    }

    async fn adjust(self, age: u64, adjustment: impl Fn(bool, u64) -> Option<Adjustment>) {
        let pending: Vec<_> = {
            let admission = Admission::new(self.target, &self.details);
            let attempt = admission.attempt(self.details.request(false, 0));
            let context = &admission.context.state.context;
            let started = context.resets.moment(attempt.now().saturating_sub(age));
            let adjust = |step: &Step| {
                let (check, adjustment) =
                    (step.at_start()?, adjustment(step.label.by().is_some(), started.time)?);
                adjust(context, check, &check.account(&attempt)?, adjustment, started)
            };
            admission.ledger.steps().iter().filter_map(adjust).collect()
        };
        for delivery in pending {
            delivery.await;
        }
    }
}
