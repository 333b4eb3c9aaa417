//! Benchmarks of Sluicegate.
