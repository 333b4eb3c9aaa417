//! A fault that lasts, and is met again at each attempt.

use std::sync::Mutex;

use sluicegate_core::internal::lock;

#[derive(Default)]
pub(crate) struct LastFault(Mutex<Option<String>>);

impl LastFault {
    /// Keeps the outcome of an attempt. Gives the fault back if it is new, so that it is logged once.
    pub(crate) fn note(&self, fault: Option<String>) -> Option<String> {
        let before = std::mem::replace(&mut *lock(&self.0), fault.clone());
        fault.filter(|fault| before.as_ref() != Some(fault))
    }

    pub(crate) fn get(&self) -> Option<String> {
        lock(&self.0).clone()
    }
}
