use std::fmt;

use crate::Quota;

/// What a [`Check`](super::Check) says of a call.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Decision {
    /// Admitted, with nothing to hand back.
    Pass,
    /// Admitted, against a reservation.
    Grant(Grant),
    /// Not admitted.
    Refuse(Refusal),
    /// A remote store must decide, through [`Check::ask`](super::Check::ask).
    Ask,
}

/// Whatever a check needs to find a reservation again. The engine only keeps it.
pub type Ticket = [u64; 3];

/// A reservation.
#[derive(Debug, Clone, Copy)]
pub struct Grant {
    pub(crate) ticket: Ticket,
    pub(crate) delay: u64,
    pub(crate) held: bool,
}

impl Grant {
    /// A reservation that is spent once the call starts.
    #[inline]
    pub fn new(ticket: Ticket) -> Self {
        Self { ticket, delay: 0, held: false }
    }

    /// Makes the call wait, at most [`Attempt::max_wait`](super::Attempt::max_wait). Waits add up.
    #[inline]
    #[must_use]
    pub fn after(self, delay: u64) -> Self {
        Self { delay, ..self }
    }

    /// Keeps the reservation until the call ends, and then calls [`Check::finish`](super::Check::finish).
    #[inline]
    #[must_use]
    pub fn held(self) -> Self {
        Self { held: true, ..self }
    }
}

/// When a refused call would pass. The later answer is the greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Retry {
    /// It depends on other calls.
    Unknown,
    /// After this many nanoseconds.
    After(u64),
    /// Not under the present rules.
    Never,
}

/// A check's reason for refusing.
#[derive(Debug, Clone, Copy)]
pub struct Refusal {
    pub(crate) retry: Retry,
    pub(crate) quota: Option<Quota>,
}

impl Refusal {
    /// A refusal that lasts until `retry`.
    #[inline]
    pub fn new(retry: Retry) -> Self {
        Self { retry, quota: None }
    }

    /// Says what is left of the limit.
    #[inline]
    #[must_use]
    pub fn quota(self, quota: Quota) -> Self {
        Self { quota: Some(quota), ..self }
    }
}

/// What a remote store decided for one check.
#[derive(Debug)]
pub struct Answer {
    pub(crate) decision: Decision,
    pub(crate) delay: u64,
    pub(crate) quota: Option<Quota>,
    pub(crate) undo: Undo,
}

impl Answer {
    /// A [`Decision::Grant`] is treated like one from [`reserve`](super::Check::reserve), and
    /// [`Decision::Ask`] like a pass.
    pub fn new(decision: Decision) -> Self {
        Self { decision, delay: 0, quota: None, undo: Undo(None) }
    }

    /// Makes an admitted call wait.
    #[must_use]
    pub fn after(self, delay: u64) -> Self {
        Self { delay, ..self }
    }

    /// Says what is left of the limit after an admitted call.
    #[must_use]
    pub fn quota(self, quota: Quota) -> Self {
        Self { quota: Some(quota), ..self }
    }

    /// Runs `refund`, which must not block, unless the call starts: also if this answer is dropped unread.
    #[must_use]
    pub fn on_refund(self, refund: impl FnOnce() + Send + Sync + 'static) -> Self {
        Self { undo: Undo(Some(Box::new(refund))), ..self }
    }
}

/// Runs when dropped, unless it was disarmed.
pub(crate) struct Undo(Option<Box<dyn FnOnce() + Send + Sync>>);

impl Undo {
    pub(crate) fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        if let Some(refund) = self.0.take() {
            refund();
        }
    }
}

impl fmt::Debug for Undo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Undo").field(&self.0.is_some()).finish()
    }
}
