//! What the built-in checks offer beyond [`Check`](super::Check), so that calls can wait for them.

use std::pin::Pin;
use std::sync::Arc;

use super::{Attempt, Retry};
use crate::queue::{Position, Queue, QueueTerms};

/// A check that judges a call at the moment that it starts.
///
/// Any other check is asked once, when the call arrives, and its grant is kept while the call waits. This one's is
/// handed back, and it is asked again when the call's turn has come.
pub trait StartCheck {
    /// What the engine must know of it while it plans.
    fn profile(&self) -> Profile;

    /// When it would admit the call, if not now. It charges nothing.
    fn forecast(&self, _attempt: &Attempt<'_>) -> Option<Retry> {
        None
    }

    /// Like [`refused_elsewhere`](super::Check::refused_elsewhere), for a caller who does not come back before `after`.
    fn retry_from(&self, _attempt: &Attempt<'_>, _after: u64) -> Option<Retry> {
        None
    }

    /// Whether it has booked starts with room between them.
    fn has_gaps(&self) -> bool {
        false
    }

    /// The calls that wait for it. Later forms of the same rule keep the queue.
    fn queue(&self) -> Option<&Arc<Queue>> {
        None
    }

    /// On what terms a call that it has refused may wait instead.
    fn queue_terms(&self, _attempt: &Attempt<'_>) -> Option<QueueTerms> {
        None
    }

    /// Where it counts the call's permits, if it does.
    fn account(&self, _attempt: &Attempt<'_>) -> Option<Account> {
        None
    }

    /// Whether it decides without its store for now.
    fn is_in_fallback(&self) -> bool {
        false
    }

    /// Changes what an account has spent. A store is told whether or not the result is awaited.
    fn adjust(&self, _account: &Account, _adjustment: Adjustment, _now: u64) -> Option<Delivery> {
        None
    }

    /// How much would be forgiven if its state went: 0 for nothing, 1 for a whole limit.
    fn spent(&self, _now: u64) -> f64 {
        0.0
    }

    /// Learns that it has left its resource's plan. No lock is held, so it may tell listeners.
    fn retire(&self) {}
}

/// One key of a flow rule.
#[derive(Debug, Clone)]
pub struct Account {
    /// `None` if all calls share one state.
    pub key: Option<String>,
    /// The key's limit, if that is not the rule's own, which an edit may change.
    pub limit_override: Option<f64>,
    /// Likewise while a shared rule's store is away.
    pub local_override: Option<f64>,
    /// Whether the call was counted without the store.
    pub in_fallback: bool,
}

/// A change to what an account has spent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Adjustment {
    /// So many more permits count from now, whether or not they fit.
    Charge(u32),
    /// Permits go back, as far as they still count.
    Credit {
        /// How many.
        permits: u32,
        /// When they were spent.
        started: u64,
        /// Whether that time is the engine's own, and not a caller's guess.
        is_exact: bool,
    },
    /// Nothing counts any more.
    Reset,
}

impl Adjustment {
    /// For a call that started about then.
    pub(crate) fn between(estimate: u32, cost: u32, started: u64) -> Option<Self> {
        let credit =
            (cost < estimate).then(|| Self::Credit { permits: estimate - cost, started, is_exact: false });
        credit.or((cost > estimate).then(|| Self::Charge(cost - estimate)))
    }
}

/// Ends when a store has been told something, or has failed to answer.
pub type Delivery = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What never changes about a [`StartCheck`].
#[derive(Debug, Clone, Copy, Default)]
pub struct Profile {
    /// Whether its rule lets calls wait.
    pub queues: bool,
    /// Whether it counts calls by the time at which they start, and so honours [`Attempt::not_before`].
    pub counts_starts: bool,
    /// Whether [`decide_alone`](super::Check::decide_alone) is worth trying.
    pub decides_alone: bool,
    /// Whether its limit may fall while no call comes.
    pub cools: bool,
    /// Whether it serves several resources, and outlives each.
    pub pooled: bool,
    /// Zero if it treats all calls of the resource alike. Otherwise equal for checks that group calls the same way.
    pub grouping: u64,
}

impl Profile {
    /// Whether `other` treats all calls in a line of this check alike. In a pooled line they may be of other resources.
    pub(crate) fn lines_share(self, other: Self) -> bool {
        !self.pooled && (other.grouping == 0 || other.grouping == self.grouping)
    }
}

/// What becomes of a call that cannot start now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// It is refused.
    None,
    /// It may join a queue, so a refusal is not final, and must not be charged for.
    Queue,
    /// It may be granted a later start.
    Reserve,
}

/// Where a call stands in its life.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Progress {
    pub(crate) patience: Patience,
    pub(crate) not_before: u64,
    pub(crate) waiting: Option<Waiting>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Waiting {
    pub(crate) since: u64,
    pub(crate) position: Position,
    pub(crate) notified: bool,
    /// The queue that it waits for now, and since when.
    pub(crate) queue: (usize, u64),
}

impl Progress {
    pub(crate) const fn arriving(patience: Patience) -> Self {
        Self { patience, not_before: 0, waiting: None }
    }
}
