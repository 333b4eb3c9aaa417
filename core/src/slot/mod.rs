//! The contract between the engine and the checks that a call passes. The built-in rules use it too.
//!
//! A [`Slot`] is asked, for each resource, which [`Check`]s apply. That happens when the resource is first
//! seen and when its rules change, so a call only runs down a ready list. A check refuses or reserves; if a later
//! one refuses, the earlier reservations are handed back. A check of your own is asked once, when the call arrives,
//! and its reservation is kept while the call waits in a rule's queue.
//!
//! Times here are nanoseconds since the epoch, and durations nanoseconds, by the engine's clock.
//!
//! ```
//! # use sluicegate_core as sluicegate;
//! use sluicegate::slot::{Attempt, Check, Decision, Planner, Refusal, Retry, RuleName, Slot, Stage};
//! use sluicegate::{Engine, Kind};
//!
//! struct NoAnonymousAdmins;
//!
//! impl Slot for NoAnonymousAdmins {
//!     fn plan(&self, planner: &mut Planner<'_>) {
//!         if planner.resource().starts_with("admin/") {
//!             let label = planner.label(RuleName::new(Kind::Custom("anonymous")));
//!             planner.add(Stage::Access, label, std::sync::Arc::new(NoAnonymousAdmins));
//!         }
//!     }
//! }
//!
//! impl Check for NoAnonymousAdmins {
//!     fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
//!         match attempt.origin() {
//!             Some(_) => Decision::Pass,
//!             None => Decision::Refuse(Refusal::new(Retry::Never)),
//!         }
//!     }
//! }
//!
//! let engine = Engine::new();
//! engine.add_slot(NoAnonymousAdmins);
//! assert!(engine.call("admin/users").try_enter().is_err());
//! assert!(engine.call("admin/users").origin("ops").try_enter().is_ok());
//! ```

mod attempt;
mod decision;
mod label;
mod plan;
mod planner;
pub(crate) mod start;

use std::any::Any;
use std::pin::Pin;

pub use attempt::{Attempt, Completion};
pub(crate) use decision::Undo;
pub use decision::{Answer, Decision, Grant, Refusal, Retry, Ticket};
pub(crate) use label::NamesHandle;
pub use label::{BreakerReporter, Label, RuleName};
pub use plan::Stage;
pub(crate) use plan::{Plan, Step};
pub use planner::Planner;
pub(crate) use planner::Planning;
pub(crate) use start::{Account, Adjustment, Patience, Progress, StartCheck, Waiting};

pub use crate::call::KeyText;
use crate::engine::{Notice, Review};
pub use crate::stats::Stats;
use crate::status::{HotKey, Reading, RuleStatus};
use crate::{Engine, Quota};

/// A family of rules. Add one with [`Engine::add_slot`](crate::Engine::add_slot).
///
/// [`plan`](Self::plan) and [`resources`](Self::resources) run under locks of the engine, so they must not call
/// it. Several resources may be planned at once, on different threads.
pub trait Slot: Any + Send + Sync {
    /// Adds the checks that apply to one resource.
    fn plan(&self, planner: &mut Planner<'_>);

    /// Names the resources that must be tracked however many others there are.
    fn resources(&self, _name: &mut dyn FnMut(&str)) {}

    /// Whether it has rules for this name that need a plan of their own, though the name is counted under the
    /// overflow. In any case such a name gets the checks that the slot gave the overflow.
    #[doc(hidden)]
    fn claims(&self, _name: &str) -> bool {
        false
    }

    /// Tells of its rules that do nothing.
    #[doc(hidden)]
    fn review(&self, _engine: &Engine, _review: Review) -> Vec<Notice> {
        Vec::new()
    }

    /// Drops the rules that a source loaded. The engine plans anew afterwards.
    fn remove_source(&self, _source: &str) {}

    /// Adds figures to the metrics.
    fn readings(&self, _readings: &mut Vec<Reading>) {}
}

/// The answers to [`Check::ask`], one for each check that asked and in their order.
pub type Answers<'a> = Pin<Box<dyn Future<Output = Vec<Answer>> + Send + 'a>>;

/// One rule on one resource. It runs on the caller's thread, so it should not block or allocate.
pub trait Check: Any + Send + Sync {
    /// Decides and charges, in one atomic step.
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision;

    /// A short cut, tried before [`reserve`](Self::reserve) when this is a resource's only check: admits and
    /// charges a call that can start now, whoever makes it. `false` changes nothing and decides nothing.
    fn admit_alone(&self, _now: u64, _count: u32) -> bool {
        false
    }

    /// The same short cut, which may also tell why it would refuse the call, and then charges nothing. `None` decides nothing.
    #[doc(hidden)]
    fn decide_alone(&self, attempt: &Attempt<'_>) -> Option<Result<(), Refusal>> {
        self.admit_alone(attempt.now(), attempt.count()).then_some(Ok(()))
    }

    /// Whether it ever delays a call that is not prioritised, or asks a store. The engine needs no such notice, and
    /// does not ask.
    fn may_wait(&self) -> bool {
        true
    }

    /// Settles every [`Decision::Ask`] that checks of this type gave for one call, once all other checks have
    /// admitted it. It is called on the first of them, which is also the first of `askers`.
    ///
    /// The future may be dropped, and must work on any executor. A missing answer admits the call.
    fn ask<'a>(&'a self, _attempt: &'a Attempt<'a>, _askers: &'a [&'a dyn Check]) -> Answers<'a> {
        Box::pin(std::future::ready(Vec::new()))
    }

    /// Takes back a [`Grant`] of `count` permits whose call will not start.
    fn refund(&self, _ticket: Ticket, _count: u32) {}

    /// Ends a grant that was [`held`](Grant::held), given the first word of its ticket. Such a grant gets this
    /// or a refund, exactly once.
    fn finish(&self, _token: u64, _completion: &Completion) {}

    /// Learns that another check refused the call, after any refund. Returns when this check would admit it,
    /// if not now, so that the caller is told a time at which all do.
    fn refused_elsewhere(&self, _attempt: &Attempt<'_>) -> Option<Retry> {
        None
    }

    /// What is left of the limit for such a call, without charging.
    fn quota(&self, _attempt: &Attempt<'_>) -> Option<Quota> {
        None
    }

    /// Fills in the limit, the breaker's state and the like.
    fn report(&self, _now: u64, _status: &mut RuleStatus) {}

    /// The rule in a line of text.
    fn describe(&self) -> String {
        String::new()
    }

    /// At most `most` keys, hottest first.
    fn hot_keys(&self, _now: u64, _most: usize) -> Vec<HotKey> {
        Vec::new()
    }

    /// What lets calls wait for it, if it is one of the built-in checks.
    #[doc(hidden)]
    fn at_start(&self) -> Option<&dyn StartCheck> {
        None
    }

    /// Whether a fresh check would decide the same from now on. If not, the resource stays tracked.
    fn is_idle(&self, _now: u64) -> bool {
        true
    }
}
