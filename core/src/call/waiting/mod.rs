//! A call that could not start when it arrived.
//!
//! It joins the queue of the rule that refused it, and holds nothing of any built-in rule. When that rule expects to
//! admit it, it tries all of them again. So each rule counts it at the moment that it really starts.

mod turn;

use std::sync::Arc;

use smallvec::SmallVec;
use turn::Turn;

use super::admission::{Admission, Refused};
use super::details::Request;
use super::holds::Holds;
use super::ledger::Ledger;
use super::{Details, Entry};
use crate::queue::{Place, QueueTerms, Waiter};
use crate::slot::{Label, Patience, Progress, Refusal, Retry, Step, Waiting};
use crate::stats::Counted;
use crate::{Blocked, Quota};

pub(super) type Admitted<'r> = (Entry<'r>, Option<Quota>);

/// Takes a call on from its first `verdict`.
pub(super) async fn enter<'r>(
    mut admission: Admission<'r>,
    request: Request<'_>,
    mut verdict: Result<(), Refused>,
) -> Result<Admitted<'r>, Blocked> {
    let details = request.details;
    // Steps from here on have not been asked.
    let unasked = verdict.err().map_or(usize::MAX, |refused| refused.step + 1);
    if verdict.is_ok() {
        verdict = admission.ask_stores(request).await;
    }
    match &mut verdict {
        Ok(()) if !admission.ledger.grants.is_delayed => {
            let quota = details.wants_quota.then(|| admission.quota(request)).flatten();
            let (holds, settlement) = admission.start(request);
            return Ok((Entry::new(admission.context, holds, settlement, details.count), quota));
        }
        Ok(()) => {}
        Err(refused) => {
            if let Err(mut refused) = may_queue(&admission, request, *refused) {
                return Err(admission.refuse(request, &mut refused));
            }
        }
    }

    admission.ledger.refund(|step| step.at_start().is_some());
    let is_own_slot = |index, step: &Step| index >= unasked && step.at_start().is_none();
    if let Err(mut refused) = admission.decide(request, is_own_slot).await {
        return Err(admission.refuse(request, &mut refused));
    }
    WaitingCall::new(admission, details).run(verdict.err()).await
}

/// Whether a call that has just arrived could start within the wait that the rule which refused it allows.
fn may_queue(admission: &Admission<'_>, request: Request<'_>, refused: Refused) -> Result<(), Refused> {
    let (attempt, steps) = (admission.attempt(request), admission.ledger.steps());
    let terms_of = |step: &Step| step.enforced_at_start()?.queue_terms(&attempt);
    let terms = terms_of(&steps[refused.step]).filter(|_| request.progress.patience == Patience::Queue);
    let budget = terms.map_or(0, |terms| terms.max_wait.min(request.max_wait));
    let wait = match (terms, refused.refusal.retry) {
        (Some(QueueTerms { turn: None, .. }), Retry::Unknown) if budget > 0 => 0,
        (Some(_), Retry::After(wait)) if budget > 0 && wait <= budget => wait,
        _ => return Err(sooner_by(refused, budget)),
    };
    // The steps that were not asked may know already that the wait would be in vain.
    for (index, step) in steps.iter().enumerate().skip(refused.step + 1) {
        let Some(retry) = step.enforced_at_start().and_then(|check| check.forecast(&attempt)) else {
            continue;
        };
        let own_budget = terms_of(step).map(|terms| terms.max_wait.min(request.max_wait));
        if retry > Retry::After(own_budget.map_or(wait, |own| own.max(budget))) {
            let refusal = Refusal { retry, quota: step.check.quota(&attempt) };
            return Err(sooner_by(Refused { step: index, refusal }, own_budget.unwrap_or(0)));
        }
    }
    Ok(())
}

/// A caller that may queue can come back that much before its turn.
fn sooner_by(mut refused: Refused, max_wait: u64) -> Refused {
    if let Retry::After(wait) = &mut refused.refusal.retry {
        *wait = wait.saturating_sub(max_wait);
    }
    refused
}

/// Dropping it gives up the call's places, and counts it as cancelled.
struct WaitingCall<'r, 'a> {
    /// The latest attempt. Taken when the call starts or is refused.
    admission: Option<Admission<'r>>,
    details: &'a Details<'a>,
    /// What slots of the user's own granted when it arrived.
    on_arrival: Option<Ledger>,
    /// The dry runs that have counted it as refused, and must not do so again.
    dry_runs_told: Vec<Label>,
    waiter: Arc<Waiter>,
    /// The last is in the queue that it waits for now.
    places: SmallVec<[Place; 2]>,
    last_place_since: u64,
    arrived: u64,
    /// When the waits that slots of the user's own gave it are over.
    queues_from: u64,
    /// The longest `max_wait` of the rules that it has waited for.
    budget: u64,
    progress: Progress,
}

impl<'r, 'a> WaitingCall<'r, 'a> {
    fn new(admission: Admission<'r>, details: &'a Details<'a>) -> Self {
        let arrived = admission.context.now;
        let delay = admission.ledger.grants.delays().fold(0, |sum: u64, (_, it)| sum.saturating_add(it));
        let waiter = Arc::new(Waiter::new(details.criticality, details.count, arrived));
        let waiting = Waiting { since: arrived, position: waiter.position, notified: false, queue: (0, 0) };
        Self {
            admission: Some(admission),
            details,
            on_arrival: None,
            dry_runs_told: Vec::new(),
            waiter,
            places: SmallVec::new(),
            last_place_since: arrived,
            arrived,
            queues_from: arrived.saturating_add(delay),
            budget: 0,
            progress: Progress { waiting: Some(waiting), ..Progress::arriving(Patience::Queue) },
        }
    }

    async fn run(mut self, mut refused: Option<Refused>) -> Result<Admitted<'r>, Blocked> {
        if self.queues_from > self.arrived {
            refused = None;
            self.admission().context.state.context.timeline.sleep_until(self.queues_from).await;
        }
        loop {
            let turn = match refused {
                Some(refused) => self.wait_for_turn(refused).await,
                None => Turn::Come,
            };
            let is_last = matches!(turn, Turn::LastChance);
            let verdict = match turn {
                Turn::Missed(refused) => return Err(self.refuse(refused)),
                Turn::Come | Turn::LastChance => self.try_to_start(is_last).await,
            };
            match verdict {
                Ok(()) => return Ok(self.start()),
                Err(last) if is_last && !self.could_wait_longer(last) => return Err(self.refuse(last)),
                Err(next) => refused = Some(next),
            }
        }
    }

    fn admission(&self) -> &Admission<'r> {
        self.admission.as_ref().expect("it is taken only as the wait ends")
    }

    fn request(&self) -> Request<'_> {
        Request { details: self.details, progress: &self.progress, max_wait: self.details.max_wait }
    }

    /// Moves on to the present time and the rules in force.
    fn refresh(&mut self) {
        let next = Admission::new(self.admission().context.target(), self.details);
        let Some(Admission { ledger, .. }) = self.admission.replace(next) else { return };
        let steps = ledger.steps().iter().enumerate();
        let told = steps.filter(|(index, step)| step.dry_run && ledger.grants.was_seen_by(*index));
        self.dry_runs_told.extend(told.map(|(_, step)| step.label.clone()));
        self.on_arrival.get_or_insert(ledger);
    }

    async fn try_to_start(&mut self, is_last_chance: bool) -> Result<(), Refused> {
        self.refresh();
        let mut progress = self.progress;
        if let Some(waiting) = progress.waiting.as_mut().filter(|_| is_last_chance) {
            waiting.position = waiting.position.first_of_its_kind();
        }
        let request = Request { details: self.details, progress: &progress, max_wait: self.details.max_wait };
        let (Some(admission), told) = (&mut self.admission, &self.dry_runs_told) else { return Ok(()) };
        let is_due = |_, step: &Step| step.at_start().is_some() && !told.contains(&step.label);
        let verdict = admission.decide(request, is_due).await;
        verdict.inspect_err(|_| admission.ledger.refund(|_| true))
    }

    fn terms(&self, step: usize) -> Option<QueueTerms> {
        let admission = self.admission();
        admission.ledger.steps()[step].enforced_at_start()?.queue_terms(&admission.attempt(self.request()))
    }

    fn could_wait_longer(&self, refused: Refused) -> bool {
        let is_another = self.places.last().and_then(|place| self.step_of(place)) != Some(refused.step);
        is_another && self.terms(refused.step).is_some()
    }

    /// Where the rule of a place is in the present plan, unless it has been removed.
    fn step_of(&self, place: &Place) -> Option<usize> {
        let is_it = |step: &Step| step.queue().is_some_and(|queue| Arc::ptr_eq(queue, &place.queue));
        self.admission().ledger.steps().iter().position(is_it)
    }

    fn leave_queues(&mut self, now: u64) {
        self.places.drain(..).for_each(|place| place.leave(now));
    }

    fn start(mut self) -> Admitted<'r> {
        let now = self.admission().context.now;
        self.leave_queues(now);
        let quota = self.details.wants_quota.then(|| self.admission().quota(self.request())).flatten();
        let settlement = self.admission().settlement(self.request(), 0);
        let Admission { context, mut ledger } = self.admission.take().expect("a call starts once");
        let waited = now.saturating_sub(self.arrived);
        let on_arrival = self.on_arrival.as_mut().and_then(|ledger| ledger.start());
        context.record(Counted::Passed, self.details.count);
        (
            Entry::new(context, Holds::join(ledger.start(), on_arrival), settlement, self.details.count)
                .after(waited),
            quota,
        )
    }

    fn refuse(mut self, refused: Refused) -> Blocked {
        let (now, terms) = (self.admission().context.now, self.terms(refused.step));
        if terms.is_none() {
            self.skip_turns(refused.step);
        }
        self.leave_queues(now);
        self.on_arrival = None;
        let mut refused = sooner_by(refused, terms.map_or(0, |it| it.max_wait.min(self.details.max_wait)));
        let mut admission = self.admission.take().expect("a call is refused once");
        admission.refuse(self.request(), &mut refused)
    }
}

impl Drop for WaitingCall<'_, '_> {
    fn drop(&mut self) {
        if let Some(Admission { mut context, ledger }) = self.admission.take() {
            drop(ledger);
            context.now = context.state.context.timeline.now();
            self.leave_queues(context.now);
            context.record(Counted::Abandoned, self.details.count);
        }
    }
}
