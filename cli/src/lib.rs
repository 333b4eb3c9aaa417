//! The sluicegate command.
