//! A call's arrival. Most calls start or are refused here, and the rest go on in `waiting`.

use std::borrow::{Borrow, Cow};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use arc_swap::Guard;

use super::admission::{Admission, Refused};
use super::context::{self, CallContext, ExtraStats};
use super::details::{Details, PLAIN, Request};
use super::ledger::Ledger;
use super::{Entry, waiting};
use crate::resource::{Resolved, ResourceState, Target};
use crate::slot::{Attempt, Patience, Plan};
use crate::stats::Counted;
use crate::{Blocked, Quota};

/// What became of a call when it arrived.
#[derive(Debug)]
pub enum Arrival<'r> {
    /// It has started, or been refused.
    Decided(Result<Entry<'r>, Blocked>),
    /// A store must be asked, or the call may wait.
    Undecided(Box<Undecided<'r>>),
}

/// A call that has arrived, and goes on with [`Call::wait`](super::Call::wait). Dropping it hands back what it has reserved.
pub struct Undecided<'r> {
    admission: Admission<'r>,
    verdict: Result<(), Refused>,
    may_queue: bool,
    max_wait: u64,
}

/// Runs the checks, and starts or refuses the call if that needs no wait.
///
/// It ends in one of the two closures, so that an entry is built where its caller wants it and is never moved.
#[inline(always)]
pub(super) fn arrive<'r, R>(
    (target, details, max_wait): (Target<'r>, &Details<'_>, u64),
    quota: Option<&mut Option<Quota>>,
    decided: impl FnOnce(Result<Entry<'r>, Blocked>) -> R,
    undecided: impl FnOnce(Box<Undecided<'r>>) -> R,
) -> R {
    let (state, untracked) = target.resolve();
    let plan = state.plan.load();
    // Before the clock is read, so that a plan which is not in the cache is fetched meanwhile.
    let (lone_step, now) = (plan.lone_step(), state.context.now_for_call());
    let may_queue = max_wait > 0 && (details.prioritized || plan.queues);
    let is_bare = details.origin.is_none() && details.entrance.is_none() && !details.is_estimate;
    if let Some(only) = lone_step.filter(|_| is_bare && quota.is_none()) {
        let Request { progress, .. } = details.request(false, 0);
        let (resource, context) = (&*state.name, &*state.context);
        match only.check.decide_alone(&Attempt {
            resource,
            details,
            origin_stats: None,
            now,
            max_wait: 0,
            context,
            progress,
        }) {
            Some(Ok(())) => {
                drop((plan, untracked));
                ExtraStats::NONE.record(&state, details.inbound, now, Counted::Passed, details.count);
                return decided(Ok(Entry::bare(state, details.inbound, now, details.count)));
            }
            Some(Err(refusal)) if !may_queue => {
                ExtraStats::NONE.record(&state, details.inbound, now, Counted::Blocked, details.count);
                return decided(Err(context::blocked_by(only, &state, details, refusal)));
            }
            _ => {}
        }
    }
    run_plan((state, untracked), now, plan, details.request(may_queue, max_wait), quota, decided, undecided)
}

#[inline(never)]
fn run_plan<'r, R>(
    resolved: Resolved<'r>,
    now: u64,
    plan: Guard<Arc<Plan>>,
    request: Request<'_>,
    quota: Option<&mut Option<Quota>>,
    decided: impl FnOnce(Result<Entry<'r>, Blocked>) -> R,
    undecided: impl FnOnce(Box<Undecided<'r>>) -> R,
) -> R {
    let (count, may_queue) = (request.details.count, request.progress.patience == Patience::Queue);
    let mut admission = Admission {
        context: CallContext::new(resolved, request.details, now),
        ledger: Ledger::new(plan, count),
    };
    let mut verdict = admission.run_checks(request);
    let grants = &admission.ledger.grants;
    match &mut verdict {
        Ok(()) if !grants.has_askers() && !grants.is_delayed => {
            if let Some(quota) = quota {
                *quota = admission.quota(request);
            }
            let (holds, settlement) = admission.start(request);
            decided(Ok(Entry::new(admission.context, holds, settlement, count)))
        }
        Err(refused) if !may_queue => decided(Err(admission.refuse(request, refused))),
        _ => undecided(Box::new(Undecided { admission, verdict, may_queue, max_wait: request.max_wait })),
    }
}

impl std::fmt::Debug for Undecided<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Undecided").finish_non_exhaustive()
    }
}

impl<'r> Undecided<'r> {
    pub(super) async fn wait(
        self: Box<Self>,
        details: &Details<'_>,
    ) -> Result<waiting::Admitted<'r>, Blocked> {
        waiting::enter(self.admission, details.request(self.may_queue, self.max_wait), self.verdict).await
    }

    /// Frees the call from the borrow of its resource.
    #[cold]
    pub fn into_owned(self: Box<Self>) -> Box<Undecided<'static>> {
        let Self { admission: Admission { context, ledger }, verdict, may_queue, max_wait } = *self;
        let admission = Admission { context: context.into_owned(), ledger };
        Box::new(Undecided { admission, verdict, may_queue, max_wait })
    }

    #[cold]
    fn block(self: Box<Self>, details: &Details<'_>) -> Result<Entry<'r>, Blocked> {
        pollster::block_on(self.wait(details)).map(|(entry, _)| entry)
    }
}

/// Enters on this thread, which waits for a store, and for at most `max_wait` in queues.
#[inline(always)]
fn blocking_enter<'r>(
    target: Target<'r>,
    details: &Details<'_>,
    max_wait: u64,
) -> Result<Entry<'r>, Blocked> {
    arrive((target, details, max_wait), None, |result| result, |call| call.block(details))
}

/// Compiled once more for the usual handle, which then comes in a register and not from a call that was just copied.
#[inline(always)]
pub(super) fn enter_described<'r>(
    target: Target<'r>,
    details: &Details<'_>,
    max_wait: u64,
) -> Result<Entry<'r>, Blocked> {
    #[inline(never)]
    fn borrowed<'r>(
        state: &'r Arc<ResourceState>,
        details: &Details<'_>,
        max_wait: u64,
    ) -> Result<Entry<'r>, Blocked> {
        blocking_enter(Target::Tracked(Cow::Borrowed(state)), details, max_wait)
    }
    #[inline(never)]
    fn any<'r>(target: Target<'r>, details: &Details<'_>, max_wait: u64) -> Result<Entry<'r>, Blocked> {
        blocking_enter(target, details, max_wait)
    }
    match target {
        Target::Tracked(Cow::Borrowed(state)) => borrowed(state, details, max_wait),
        _ => any(target, details, max_wait),
    }
}

/// Compiled here, where all that a plain call leaves unsaid is known, and once more for the usual handle.
#[inline(always)]
pub(crate) fn try_enter_plain(target: Target<'_>) -> Result<Entry<'_>, Blocked> {
    #[inline(never)]
    fn borrowed(state: &Arc<ResourceState>) -> Result<Entry<'_>, Blocked> {
        blocking_enter(Target::Tracked(Cow::Borrowed(state)), &PLAIN, 0)
    }
    #[inline(never)]
    fn any(target: Target<'_>) -> Result<Entry<'_>, Blocked> {
        blocking_enter(target, &PLAIN, 0)
    }
    if let Target::Tracked(Cow::Borrowed(state)) = target { borrowed(state) } else { any(target) }
}

/// Arrives when it is first polled. The wait is boxed, so that the future of a call that needs none is small.
#[inline(always)]
pub(crate) fn enter<'r, 'a>(
    target: Target<'r>,
    details: impl Borrow<Details<'a>> + Clone,
) -> impl Future<Output = Result<Entry<'r>, Blocked>> {
    let (mut target, mut wait) = (Some(target), None);
    poll_fn(
        #[inline(always)]
        move |context| {
            let Some(target) = target.take() else { return poll_wait(&mut wait, context) };
            let arrival = (target, details.borrow(), details.borrow().max_wait);
            arrive(arrival, None, Poll::Ready, |call| {
                let details = details.clone();
                wait =
                    Some(Box::pin(async move { call.wait(details.borrow()).await.map(|(entry, _)| entry) }));
                poll_wait(&mut wait, context)
            })
        },
    )
}

#[cold]
fn poll_wait<F: Future>(wait: &mut Option<Pin<Box<F>>>, context: &mut Context<'_>) -> Poll<F::Output> {
    wait.as_mut().map_or(Poll::Pending, |wait| wait.as_mut().poll(context))
}
