use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::start::Profile;
use super::{Check, Label, StartCheck};
use crate::queue::Queue;

/// Where in the chain a check runs. Within a stage, checks run in the order they were added.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Stage {
    /// Who may call.
    Access,
    /// The health of the process.
    System,
    /// Limits for each key.
    Keyed,
    /// Limits for the resource.
    Limit,
    /// Circuit breakers.
    Breaker,
}

/// One check in a plan.
#[derive(Clone)]
pub(crate) struct Step {
    pub(crate) check: Arc<dyn Check>,
    pub(crate) label: Label,
    pub(crate) dry_run: bool,
    pub(super) stage: Stage,
    /// The index of the slot that added it.
    pub(super) slot: u16,
    /// Whether it is the overflow's, in the plan of a name that is counted there.
    pub(super) is_borrowed: bool,
}

impl Step {
    pub(crate) fn at_start(&self) -> Option<&dyn StartCheck> {
        self.check.at_start()
    }

    /// The check, if it judges calls when they start and is no dry run.
    pub(crate) fn enforced_at_start(&self) -> Option<&dyn StartCheck> {
        self.at_start().filter(|_| !self.dry_run)
    }

    pub(crate) fn profile(&self) -> Profile {
        self.enforced_at_start().map(StartCheck::profile).unwrap_or_default()
    }

    pub(crate) fn queue(&self) -> Option<&Arc<Queue>> {
        self.enforced_at_start()?.queue()
    }

    fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.check, &other.check) && self.label == other.label
    }
}

/// The checks that apply to one resource, in order.
#[derive(Default)]
pub(crate) struct Plan {
    /// The first lies inline, which spares a call by name one cache miss.
    pub(crate) steps: SmallVec<[Step; 1]>,
    /// Whether a rule lets calls wait.
    pub(crate) queues: bool,
    /// Whether a rule's limit may fall while no call comes.
    pub(crate) cools: bool,
    /// Whether it has one step, which may be able to decide with no ledger.
    is_lone: bool,
    pub(super) listed: Option<Box<Listed>>,
}

/// The rules that the overflow shows, and that run in the plans of the names counted under it.
#[derive(Default)]
pub(super) struct Listed {
    pub(super) steps: Vec<Step>,
    pub(super) labels: HashMap<u64, Label>,
}

impl Plan {
    pub(super) fn new(mut steps: SmallVec<[Step; 1]>, listed: Option<Box<Listed>>) -> Self {
        steps.sort_by_key(|step| step.stage);
        steps.shrink_to_fit();
        let queues = steps.iter().any(|step| step.profile().queues);
        let is_lone = matches!(&*steps, [only] if !only.dry_run && only.at_start().is_none_or(|it| it.profile().decides_alone));
        Self { is_lone, queues, cools: steps.iter().any(|step| step.profile().cools), steps, listed }
    }

    #[inline(always)]
    pub(crate) fn lone_step(&self) -> Option<&Step> {
        self.steps.first().filter(|_| self.is_lone)
    }

    /// The steps that show in the status.
    pub(crate) fn shown(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().chain(self.listed.iter().flat_map(|listed| &listed.steps))
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.shown().count() == other.shown().count()
            && self.shown().zip(other.shown()).all(|(own, other)| own.is_same_as(other))
    }

    /// How much would be forgiven if the plan went: 0 for nothing, 1 for a whole limit.
    pub(crate) fn spent(&self, now: u64) -> f64 {
        let spent = |step: &Step| match step.at_start() {
            Some(check) if check.profile().pooled => 0.0,
            Some(check) => check.spent(now),
            None => f64::from(!step.check.is_idle(now)),
        };
        self.steps.iter().filter(|step| !step.is_borrowed).map(spent).fold(0.0, f64::max)
    }

    pub(crate) fn has_waiting_calls(&self) -> bool {
        self.steps.iter().filter_map(Step::queue).any(|queue| !queue.is_empty())
    }

    /// Tells the checks that are not in `next`, and the calls that wait for them. No lock may be held.
    pub(crate) fn retire(&self, next: &Self, now: u64) {
        let address = |step: &Step| Arc::as_ptr(&step.check).addr();
        let mut staying: SmallVec<[usize; 8]> = next.steps.iter().map(address).collect();
        staying.sort_unstable();
        let leaving = self
            .steps
            .iter()
            .filter(|step| !step.is_borrowed && staying.binary_search(&address(step)).is_err());
        for check in leaving.filter_map(Step::at_start) {
            if !check.profile().pooled {
                check.retire();
            }
            check.queue().into_iter().for_each(|queue| queue.notify_all(now));
        }
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.steps.iter().map(|step| step.label.rule())).finish()
    }
}
