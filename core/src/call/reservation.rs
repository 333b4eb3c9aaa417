//! A call that is told its start when it arrives.

use std::time::Duration;

use smallvec::SmallVec;

use super::admission::{Admission, Refused, adds_up};
use super::details::{Details, Request};
use super::ledger::Ledger;
use crate::resource::Target;
use crate::slot::{Patience, Progress, Refusal, Retry};
use crate::stats::Counted;
use crate::{Blocked, Entry, Quota};

/// How often rules may put the start off for each other before the call is refused.
const MOST_ROUNDS: usize = 16;

pub(super) async fn reserve<'r>(
    target: Target<'r>,
    details: &Details<'_>,
) -> Result<Reservation<'r>, Blocked> {
    let mut admission = Admission::new(target, details);
    let progress = &Progress::arriving(Patience::Reserve);
    let request = Request { details, progress, max_wait: details.max_wait };
    let delay = match book(&mut admission, request).await {
        Ok(delay) => delay,
        Err(mut refused) => return Err(admission.refuse(request, &mut refused)),
    };
    admission.context.record(Counted::Passed, details.count);
    let quota = admission.quota(request);
    let settlement = admission.settlement(request, delay);
    let entry = Entry::reserved(admission.context, settlement, details.count);
    Ok(Reservation { entry, ledger: admission.ledger, delay, quota })
}

/// Finds one start that every rule counts the call at, and returns the wait for it.
async fn book(admission: &mut Admission<'_>, request: Request<'_>) -> Result<u64, Refused> {
    admission.decide(request, |_, _| true).await?;
    if !admission.ledger.grants.is_delayed {
        return Ok(0);
    }
    let (attempt, steps) = (admission.attempt(request), admission.ledger.steps());
    let delays = || admission.ledger.grants.delays().filter(|(_, delay)| *delay > 0);
    let (added, beside): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) =
        delays().partition(|(index, _)| adds_up(&steps[*index], &attempt));
    let longest = beside.iter().map(|(_, delay)| *delay).max().unwrap_or(0);
    let mut delay = added.iter().fold(0, |sum: u64, (_, delay)| sum.saturating_add(*delay)).max(longest);
    if request.details.counts_on_arrival {
        return Ok(delay);
    }
    let allowed = delays().filter_map(|(index, _)| steps[index].at_start()?.queue_terms(&attempt));
    let max_wait = allowed.map(|terms| terms.max_wait.min(request.max_wait)).fold(delay, u64::max);

    for _ in 0..MOST_ROUNDS {
        let early = counted_before(admission, delay);
        if early.is_empty() {
            return Ok(delay);
        }
        let (steps, grants) = admission.ledger.open();
        grants.refund(steps, request.details.count, |index| early.contains(&index));
        let progress = &Progress { not_before: delay, ..*request.progress };
        let request = Request { progress, max_wait, ..request };
        admission.decide(request, |index, _| early.contains(&index)).await?;
        delay = admission.ledger.grants.delays().map(|(_, delay)| delay).fold(delay, u64::max);
    }
    let unsettled = counted_before(admission, delay).first().copied();
    unsettled.map_or(Ok(delay), |step| Err(Refused { step, refusal: Refusal::new(Retry::Unknown) }))
}

/// The steps that count starts, and have counted the call for an earlier time than it will start.
fn counted_before(admission: &Admission<'_>, delay: u64) -> SmallVec<[usize; 4]> {
    let grants = &admission.ledger.grants;
    let is_early = |(index, step): &(usize, &crate::slot::Step)| {
        let own = grants.delays().filter(|(of, _)| of == index).map(|(_, delay)| delay).max();
        step.profile().counts_starts && own.is_some_and(|own| own < delay)
    };
    admission.ledger.steps().iter().enumerate().filter(is_early).map(|(index, _)| index).collect()
}

/// An admitted call that has not started. It counts as passed and in flight.
///
/// Its start cannot fail, so it holds its place under a concurrency limit from now on, and a breaker that opens
/// meanwhile does not stop it. Dropping it hands back what it reserved and counts the call as cancelled, so several
/// reservations can be made all or nothing.
#[derive(Debug)]
#[must_use = "dropping a reservation cancels the call"]
pub struct Reservation<'r> {
    // Dropped first, like the counts of a call that ran.
    entry: Entry<'r>,
    ledger: Ledger,
    delay: u64,
    quota: Option<Quota>,
}

impl<'r> Reservation<'r> {
    /// How long after it was reserved the call may start.
    pub fn delay(&self) -> Duration {
        Duration::from_nanos(self.delay)
    }

    /// What this call left of its tightest flow limit.
    pub fn quota(&self) -> Option<Quota> {
        self.quota
    }

    /// Starts the call once its delay is over.
    pub async fn wait(self) -> Entry<'r> {
        if self.delay > 0 {
            self.entry.timeline().sleep_until(self.due()).await;
        }
        self.into_entry()
    }

    /// Sleeps until the delay is over, and starts the call.
    pub fn blocking_wait(self) -> Entry<'r> {
        if self.delay > 0 {
            self.entry.timeline().block_until(self.due());
        }
        self.into_entry()
    }

    /// Starts the call now, for a caller that observes the [`delay`](Self::delay) in its own way.
    pub fn into_entry(self) -> Entry<'r> {
        let Self { mut entry, mut ledger, delay, .. } = self;
        entry.begin(ledger.start());
        entry.after(delay)
    }

    /// Frees the reservation from the borrow of its resource.
    pub fn into_owned(self) -> Reservation<'static> {
        let Self { entry, ledger, delay, quota } = self;
        Reservation { entry: entry.into_owned(), ledger, delay, quota }
    }

    fn due(&self) -> u64 {
        self.entry.since().saturating_add(self.delay)
    }
}
