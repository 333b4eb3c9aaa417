//! Rule documents and live rule sources for Sluicegate.
