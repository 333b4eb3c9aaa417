//! The rules of Sluicegate and the slots that enforce them.
//!
//! Programs use this through the `sluicegate` crate.

mod access;
mod book;
mod breaker;
mod calendar;
mod concurrency;
mod flow;
mod gauge;
mod keyed;
mod limiter;
#[cfg(all(test, sluicegate_loom))]
mod loom_tests;
mod matching;
mod observed;
mod pair;
mod rule;
mod scope;
mod selector;
mod silence;
mod system;
mod thinner;
mod zone;

pub use limiter::{InvalidRate, RateLimiter, RateLimiterBuilder, Throttled};
pub use rule::*;

/// Shared with the crate that keeps limits in Redis, which requires this exact version. Not part of the public API.
#[doc(hidden)]
pub mod store {
    pub use crate::book::{Loaded, set_store};
    pub use crate::calendar::Calendar;
    pub use crate::flow::{SharedRule, SharedStore};
    pub use crate::scope::{Scope, Subject};
    pub use crate::selector::KeyRoom;
}
