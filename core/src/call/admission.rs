//! One attempt of a call to start: running it down its resource's plan. Every way to enter comes through here.

use std::any::Any;

use super::context::{CallContext, blocked_by};
use super::details::{Details, Request};
use super::holds::Holds;
use super::ledger::{Grants, Ledger};
use super::settlement::Settlement;
use crate::resource::Target;
use crate::slot::{Answer, Attempt, Check, Decision, Patience, Progress, Refusal, Retry, Step};
use crate::stats::Counted;
use crate::{Blocked, Quota};

/// A rule that has room now may have none when the caller retries, and is asked about that time, this often at most.
const MOST_RETRY_ROUNDS: usize = 32;

/// A call that is being decided. Dropping it hands back what it has reserved.
pub(super) struct Admission<'r> {
    pub(super) context: CallContext<'r>,
    pub(super) ledger: Ledger,
}

/// A step's refusal, which nothing has counted yet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Refused {
    pub(super) step: usize,
    pub(super) refusal: Refusal,
}

impl<'r> Admission<'r> {
    #[inline(always)]
    pub(super) fn new(target: Target<'r>, details: &Details<'_>) -> Self {
        let resolved = target.resolve();
        let now = resolved.0.context.now_for_call();
        let context = CallContext::new(resolved, details, now);
        Self { ledger: Ledger::new(context.state.plan.load(), details.count), context }
    }

    pub(super) fn attempt<'a>(&'a self, request: Request<'a>) -> Attempt<'a> {
        self.context.attempt(request.details, request.progress, request.max_wait)
    }

    /// Asks every step in order, up to the first that refuses.
    #[inline(always)]
    pub(super) fn run_checks(&mut self, request: Request<'_>) -> Result<(), Refused> {
        self.run_some_checks(request, |_, _| true)
    }

    #[inline(always)]
    fn run_some_checks(
        &mut self,
        request: Request<'_>,
        is_chosen: impl Fn(usize, &Step) -> bool,
    ) -> Result<(), Refused> {
        let mut attempt = self.context.attempt(request.details, request.progress, request.max_wait);
        let (steps, grants) = self.ledger.open();
        for (index, step) in steps.iter().enumerate().filter(|(index, step)| is_chosen(*index, step)) {
            let decision = step.check.reserve(&attempt);
            apply(&self.context, grants, &mut attempt, (index, step), &decision)?;
        }
        Ok(())
    }

    /// Asks the chosen steps, and then their stores.
    pub(super) async fn decide(
        &mut self,
        request: Request<'_>,
        is_chosen: impl Fn(usize, &Step) -> bool,
    ) -> Result<(), Refused> {
        self.run_some_checks(request, is_chosen)?;
        self.ask_stores(request).await
    }

    /// Asks the stores of the steps that could not decide alone. They come last, so that a local refusal spends no
    /// shared quota, and steps of one type are asked together.
    pub(super) async fn ask_stores(&mut self, request: Request<'_>) -> Result<(), Refused> {
        let mut attempt = self.context.attempt(request.details, request.progress, request.max_wait);
        let (steps, grants) = self.ledger.open();
        let spent = grants.delays().filter(|(index, _)| adds_up(&steps[*index], &attempt));
        attempt.max_wait = attempt.max_wait.saturating_sub(spent.map(|(_, delay)| delay).sum());
        let type_of = |index: usize| (&*steps[index].check as &dyn Any).type_id();
        while let Some(askers) = grants.remote.as_mut().map(|remote| &mut remote.askers)
            && let Some(&first) = askers.first()
        {
            let group: Vec<usize> = askers.extract_if(.., |it| type_of(*it) == type_of(first)).collect();
            let checks: Vec<&dyn Check> = group.iter().map(|index| &*steps[*index].check).collect();
            let answers = steps[first].check.ask(&attempt, &checks).await;
            // Every answer is recorded before a refusal is acted on, so that all grants are handed back.
            let mut refused: Option<Refused> = None;
            for (index, answer) in group.into_iter().zip(answers) {
                if let Err(next) =
                    take_answer(&self.context, grants, &mut attempt, (index, &steps[index]), answer)
                {
                    let first = &mut refused.get_or_insert(next).refusal;
                    first.retry = first.retry.max(next.refusal.retry);
                }
            }
            refused.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    /// Ends a refused call: hands back its grants, learns when all steps would admit it, and counts it.
    #[inline]
    pub(super) fn refuse(&mut self, request: Request<'_>, refused: &mut Refused) -> Blocked {
        let is_simple = self.ledger.steps().len() == 1
            && request.progress.patience == Patience::None
            && !self.ledger.plan().is_some_and(|plan| plan.cools);
        if !is_simple {
            self.tell_other_steps(request, refused);
        }
        self.context.refuse(&self.ledger.steps()[refused.step], request.details, refused.refusal)
    }

    #[inline(never)]
    fn tell_other_steps(&mut self, request: Request<'_>, Refused { step: refuser, refusal }: &mut Refused) {
        self.ledger.refund(|_| true);
        let could_queue = request.progress.patience == Patience::Queue;
        let patience = if could_queue { Patience::None } else { request.progress.patience };
        let progress = Progress::arriving(patience);
        let attempt = self.attempt(Request { progress: &progress, ..request });
        for (index, step) in self.ledger.steps().iter().enumerate() {
            // While the call could still queue, rules with `count_blocked` have not charged it.
            let knows = (index == *refuser || self.ledger.grants.was_seen_by(index))
                && !(could_queue && step.enforced_at_start().is_some());
            let retry = if knows { None } else { step.check.refused_elsewhere(&attempt) };
            if let Some(retry) = retry.filter(|_| !step.dry_run && index != *refuser) {
                refusal.retry = refusal.retry.max(retry);
            }
        }
        let checks = || self.ledger.steps().iter().filter_map(Step::enforced_at_start);
        // Between starts that are booked, a rule has room at some moments only, and all must have it at the same one.
        let has_gaps = checks().any(|check| check.has_gaps());
        let attempt = Attempt { max_wait: if has_gaps { 0 } else { attempt.max_wait }, ..attempt };
        for _ in 0..MOST_RETRY_ROUNDS {
            let Retry::After(wait) = refusal.retry else { return };
            let changing = checks().filter(|check| has_gaps || check.profile().cools);
            match changing.filter_map(|check| check.retry_from(&attempt, wait)).max_by_key(unknown_last) {
                Some(Retry::After(later)) if later <= wait => return,
                Some(later) => refusal.retry = later,
                None => return,
            }
        }
    }

    /// Counts the call as passed, and spends what it has reserved.
    #[inline(always)]
    pub(super) fn start(&mut self, request: Request<'_>) -> (Option<Holds>, Option<Box<Settlement>>) {
        let settlement = self.settlement(request, 0);
        let holds = self.ledger.start();
        self.context.record(Counted::Passed, request.details.count);
        (holds, settlement)
    }

    #[inline]
    pub(super) fn settlement(&self, request: Request<'_>, delay: u64) -> Option<Box<Settlement>> {
        request.details.is_estimate.then(|| Settlement::new(self, request, delay))
    }

    /// What is left of the tightest flow limit.
    pub(super) fn quota(&self, request: Request<'_>) -> Option<Quota> {
        let attempt = self.attempt(request);
        let enforced = self.ledger.steps().iter().enumerate().filter(|(_, step)| !step.dry_run);
        Quota::tightest(enforced.filter_map(|(index, step)| {
            let mut remote = self.ledger.grants.remote.iter().flat_map(|remote| &remote.quotas);
            remote
                .find(|(of, _)| *of == index)
                .map(|(_, quota)| *quota)
                .or_else(|| step.check.quota(&attempt))
        }))
    }
}

/// A time that has become unknown outweighs any known one.
fn unknown_last(retry: &Retry) -> (bool, Retry) {
    (!matches!(retry, Retry::After(_)), *retry)
}

/// Whether a step's wait comes on top of the others', and not beside them.
pub(super) fn adds_up(step: &Step, attempt: &Attempt<'_>) -> bool {
    step.at_start().is_none() || attempt.details.counts_on_arrival
}

/// Acts on a step's decision.
#[inline(always)]
fn apply(
    context: &CallContext<'_>,
    grants: &mut Grants,
    attempt: &mut Attempt<'_>,
    (index, step): (usize, &Step),
    decision: &Decision,
) -> Result<(), Refused> {
    // First and by itself, since it is nearly every decision.
    if let Decision::Grant(grant) = decision {
        grants.record(index, grant, take_delay(attempt, step, grant.delay));
        return Ok(());
    }
    match decision {
        Decision::Pass | Decision::Grant(_) => {}
        Decision::Refuse(refusal) if step.dry_run => {
            grants.record_seen(index, 0);
            drop(blocked_by(step, &context.state, attempt.details, *refusal));
        }
        Decision::Refuse(refusal) => return Err(Refused { step: index, refusal: *refusal }),
        Decision::Ask => grants.remote.get_or_insert_default().askers.push(index),
    }
    Ok(())
}

/// The part of a step's delay that holds the call back.
#[inline]
fn take_delay(attempt: &mut Attempt<'_>, step: &Step, delay: u64) -> u64 {
    if delay == 0 || step.dry_run {
        return 0;
    }
    let delay = if attempt.patience() == Patience::Reserve { delay } else { delay.min(attempt.max_wait) };
    if adds_up(step, attempt) {
        attempt.max_wait = attempt.max_wait.saturating_sub(delay);
    }
    delay
}

fn take_answer(
    context: &CallContext<'_>,
    grants: &mut Grants,
    attempt: &mut Attempt<'_>,
    (index, step): (usize, &Step),
    answer: Answer,
) -> Result<(), Refused> {
    grants.record_seen(index, take_delay(attempt, step, answer.delay));
    let remote = grants.remote.get_or_insert_default();
    remote.grants.push((index, answer.undo));
    remote.quotas.extend(answer.quota.map(|quota| (index, quota)));
    match answer.decision {
        Decision::Ask => Ok(()),
        decision => apply(context, grants, attempt, (index, step), &decision),
    }
}
