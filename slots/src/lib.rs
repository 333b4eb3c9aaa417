//! The rules of Sluicegate and the slots that enforce them.

mod rule;

pub use rule::*;
