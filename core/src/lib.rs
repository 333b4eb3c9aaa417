//! The engine, statistics and slot contract of Sluicegate. It knows no particular rule.
//!
//! Programs use this through the `sluicegate` crate, which adds the rules.

mod blocked;
mod call;
mod clock;
mod criticality;
mod delay;
mod engine;
mod event;
mod leap_array;
mod name_map;
mod queue;
mod quota;
mod resource;
pub mod slot;
mod stats;
pub mod status;
mod striped;
mod sweep;
mod sync;

pub use blocked::{Blocked, Kind};
pub use call::{Call, Entry, Key, KeySource, Outcome, Reservation, RunError};
pub use clock::{Clock, ManualClock, Sleep, SystemClock};
pub use criticality::Criticality;
pub use engine::{Engine, EngineBuilder, GlobalAlreadySet, Limits, Rules, SourceHandle, global, set_global};
pub use event::{BreakerState, Event, ListenerId};
pub use quota::Quota;
pub use resource::Resource;

/// The name under which resources, origins and entrances are counted once too many are tracked.
pub const OVERFLOW_NAME: &str = "__other__";

/// Shared with the other Sluicegate crates, which require this exact version. Not part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::call::{Arrival, OpenCost, Undecided};
    pub use crate::clock::{Timeline, nanos};
    pub use crate::delay::QueueDelays;
    pub use crate::engine::{MOST_NOTICES, Notice, Review, guarded_resource};
    pub use crate::leap_array::{Added, LeapArray, MAX_COUNT};
    pub use crate::name_map::NameMap;
    pub use crate::queue::{Ahead, LONGEST_CATCH_UP, Queue, QueueTerms, TURN_SHARES};
    pub use crate::slot::start::{Account, Adjustment, Delivery, Patience, Profile, StartCheck};
    pub use crate::striped::{StripeIndex, Striped};
    pub use crate::sync::{AtomicU64, Mutex, MutexGuard, fence, lock, lock_modelled, yield_now};
}
