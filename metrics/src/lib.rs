//! Prometheus metrics and a live dashboard for Sluicegate.
