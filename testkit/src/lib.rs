//! Real servers on loopback, for the tests of Sluicegate.
