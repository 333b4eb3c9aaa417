//! What the checks have reserved for one call.

use std::sync::Arc;

use arc_swap::Guard;
use smallvec::SmallVec;

use super::holds::Holds;
use crate::Quota;
use crate::slot::{Grant, Plan, Step, Ticket, Undo};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Status {
    /// Spent once the call starts.
    Granted,
    /// Kept until the call ends.
    Held,
    /// Nothing is reserved here, but the check has counted the attempt already.
    Seen,
    Refunded,
}

#[derive(Debug, Clone, Copy)]
struct Line {
    ticket: Ticket,
    delay: u64,
    step: u32,
    status: Status,
}

/// What stores are yet to say of a call, and have said.
#[derive(Debug, Default)]
pub(super) struct Remote {
    pub(super) askers: Vec<usize>,
    /// Each with its step.
    pub(super) grants: Vec<(usize, Undo)>,
    pub(super) quotas: Vec<(usize, Quota)>,
}

/// What each step has said. It is apart from the plan, so that it can be written while that is read.
#[derive(Debug, Default)]
pub(super) struct Grants {
    lines: SmallVec<[Line; 8]>,
    pub(super) remote: Option<Box<Remote>>,
    /// Whether a step has made the call wait.
    pub(super) is_delayed: bool,
}

impl Grants {
    #[inline]
    pub(super) fn record(&mut self, step: usize, grant: &Grant, delay: u64) {
        let status = if grant.held { Status::Held } else { Status::Granted };
        self.is_delayed |= delay > 0;
        self.lines.push(Line { ticket: grant.ticket, delay, step: step as u32, status });
    }

    pub(super) fn record_seen(&mut self, step: usize, delay: u64) {
        self.is_delayed |= delay > 0;
        self.lines.push(Line { ticket: Ticket::default(), delay, step: step as u32, status: Status::Seen });
    }

    pub(super) fn was_seen_by(&self, step: usize) -> bool {
        self.lines.iter().any(|line| line.step as usize == step && line.status == Status::Seen)
    }

    pub(super) fn was_granted_by(&self, step: usize) -> bool {
        self.lines.iter().any(|line| line.step as usize == step && line.status == Status::Granted)
            || self.was_granted_by_store(step)
    }

    pub(super) fn was_granted_by_store(&self, step: usize) -> bool {
        self.remote.iter().flat_map(|remote| &remote.quotas).any(|(of, _)| *of == step)
    }

    #[inline]
    pub(super) fn has_askers(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| !remote.askers.is_empty())
    }

    /// The steps that have admitted the call, each with the wait that it gave. One may come twice.
    pub(super) fn delays(&self) -> impl Iterator<Item = (usize, u64)> {
        let standing = self.lines.iter().filter(|line| line.status != Status::Refunded);
        standing.map(|line| (line.step as usize, line.delay))
    }

    /// Hands back what the chosen steps have reserved, last first.
    #[inline(never)]
    pub(super) fn refund(&mut self, steps: &[Step], count: u32, is_chosen: impl Fn(usize) -> bool) {
        for line in self.lines.iter_mut().rev().filter(|line| is_chosen(line.step as usize)) {
            line.delay = 0;
            if matches!(line.status, Status::Granted | Status::Held) {
                line.status = Status::Refunded;
                steps[line.step as usize].check.refund(line.ticket, count);
            }
        }
        if let Some(remote) = &mut self.remote {
            remote.askers.retain(|step| !is_chosen(*step));
            remote.grants.retain(|(step, _)| !is_chosen(*step));
            remote.quotas.retain(|(step, _)| !is_chosen(*step));
        }
    }
}

/// The reservations of a call that has not started. Dropping it hands them back.
#[derive(Debug)]
pub(super) struct Ledger {
    /// Taken when the call starts.
    plan: Option<Guard<Arc<Plan>>>,
    pub(super) grants: Grants,
    count: u32,
}

impl Ledger {
    #[inline]
    pub(super) fn new(plan: Guard<Arc<Plan>>, count: u32) -> Self {
        Self { plan: Some(plan), grants: Grants::default(), count }
    }

    #[inline]
    pub(super) fn plan(&self) -> Option<&Plan> {
        self.plan.as_deref().map(|plan| &**plan)
    }

    #[inline]
    pub(super) fn steps(&self) -> &[Step] {
        self.plan().map_or(&[], |plan| &plan.steps)
    }

    #[inline]
    pub(super) fn open(&mut self) -> (&[Step], &mut Grants) {
        (self.plan.as_ref().map_or(&[], |plan| &plan.steps), &mut self.grants)
    }

    /// Hands back what the chosen steps have reserved.
    pub(super) fn refund(&mut self, is_chosen: impl Fn(&Step) -> bool) {
        let count = self.count;
        let (steps, grants) = self.open();
        grants.refund(steps, count, |index| is_chosen(&steps[index]));
    }

    /// Spends what was reserved, and returns what stays held until the call ends.
    #[inline(always)]
    pub(super) fn start(&mut self) -> Option<Holds> {
        if let Some(remote) = self.grants.remote.take() {
            remote.grants.into_iter().for_each(|(_, undo)| undo.disarm());
        }
        let plan = self.plan.take()?;
        let mut held = self.grants.lines.iter().filter(|line| line.status == Status::Held).peekable();
        held.peek()?;
        Some(Holds::new(plan, held.map(|line| (line.step, line.ticket[0]))))
    }
}

impl Drop for Ledger {
    #[inline]
    fn drop(&mut self) {
        if self.plan.is_some() && !self.grants.lines.is_empty() {
            self.refund(|_| true);
        }
    }
}
