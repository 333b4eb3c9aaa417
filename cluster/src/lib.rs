//! Sluicegate limits shared through Redis.
