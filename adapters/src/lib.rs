//! A tower layer for Sluicegate.
