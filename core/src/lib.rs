//! The engine, statistics and slot contract of Sluicegate.
