//! The applications' documents, and changes to them.

mod document;
mod edit;
mod preview;
mod state;
mod validate;

pub use document::RulesLocation;
pub(crate) use document::{Documents, MAX_DOCUMENT_BYTES, RuleDocument};
pub(crate) use edit::written_rules;
pub(crate) use preview::preview;
pub(crate) use state::{ABSENT_TAG, State, as_text};
