//! The guard attribute of Sluicegate.
