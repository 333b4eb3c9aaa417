//! A call's wait in one rule's queue: taking a place, sleeping, and seeing whether its turn has come.

use std::sync::Arc;

use smallvec::SmallVec;

use super::WaitingCall;
use crate::call::admission::Refused;
use crate::queue::{LineView, Place, SkippedTurn, Wakeup};
use crate::slot::Retry;

/// A call that waits for others to end also looks for itself, after this long or a share of its wait so far: calls
/// from before the rule was loaded tell no queue when they end.
const SHORTEST_POLL: u64 = 20_000_000;
const POLLS_IN_A_WAIT: u64 = 8;
/// How often a call whose turn has come looks whether the turn that its line skips may end.
const SKIP_POLL: u64 = 10_000_000;

/// Why a wait ends.
pub(super) enum Turn {
    Come,
    /// Its time is up, but the rule may have room at this very moment.
    LastChance,
    Missed(Refused),
}

impl WaitingCall<'_, '_> {
    pub(super) async fn wait_for_turn(&mut self, mut refused: Refused) -> Turn {
        let is_timed = self.terms(refused.step).is_some_and(|terms| terms.turn.is_some());
        let can_pass = match refused.refusal.retry {
            Retry::After(_) => true,
            retry => retry == Retry::Unknown && !is_timed,
        };
        let Some(is_new) = can_pass.then(|| self.take_place(refused.step)).flatten() else {
            return Turn::Missed(refused);
        };
        // Room that was freed before the call listened to this queue would go unnoticed.
        let mut retry =
            if is_new && !is_timed { self.forecast(refused.step) } else { Some(refused.refusal.retry) };
        let mut skipped = SkippedTurn::default();
        loop {
            let (context, Some(place)) = (&self.admission().context, self.places.last()) else {
                return Turn::Come;
            };
            let (now, deadline, mut line) = (context.now, self.deadline(place), place.look(context.now));
            skipped = line.skipped.max(skipped);
            line.skipped = skipped;
            let Some(due) = self.due(retry, place, &line) else { return Turn::Come };
            // With no call ahead that might give up, a turn past the deadline will not come sooner.
            if now >= deadline || (retry.is_some() && due > deadline && line.next_look.is_none()) {
                refused.refusal.retry = retry.unwrap_or(Retry::Unknown);
                return Turn::Missed(refused);
            }
            let until = due.min(deadline).min(line.next_look.unwrap_or(u64::MAX));
            let wakeup =
                self.waiter.park(until, deadline, context.state.context.timeline.sleep_until(until)).await;

            self.refresh();
            let now = self.admission().context.now;
            let Some(step) = self.places.last().and_then(|place| self.step_of(place)) else {
                return Turn::Come;
            };
            refused.step = step;
            let is_late = now > deadline && !is_timed && wakeup.notified_at.is_none_or(|at| at > deadline);
            if wakeup.displaced || is_late || now > self.arrived.saturating_add(self.details.timeout) {
                return Turn::Missed(refused);
            }
            self.resume(&wakeup, matches!(retry, Some(Retry::After(_))).then_some(due));
            if now >= deadline && is_timed {
                return Turn::LastChance;
            }
            retry = self.forecast(step);
        }
    }

    /// When to look again, given the forecast of the rule that it waits for. `None` if its turn has come.
    fn due(&self, forecast: Option<Retry>, place: &Place, line: &LineView) -> Option<u64> {
        let (now, skipped) = (self.admission().context.now, line.skipped);
        match forecast {
            None | Some(Retry::Never) if now >= skipped.until => None,
            None | Some(Retry::Never) if !skipped.may_end_early => Some(skipped.until),
            None | Some(Retry::Never) => {
                (!self.has_room_everywhere()).then(|| skipped.until.min(now + SKIP_POLL))
            }
            Some(Retry::After(wait)) => Some(now.saturating_add(wait.max(1))),
            Some(Retry::Unknown) if line.next_look.is_some() => Some(self.deadline(place)),
            Some(Retry::Unknown) => Some(
                self.deadline(place).min(now + SHORTEST_POLL.max((now - place.joined) / POLLS_IN_A_WAIT)),
            ),
        }
    }

    /// Takes its places up again after a sleep. `own_turn` is when its turn was due, if it slept until then.
    fn resume(&mut self, wakeup: &Wakeup, own_turn: Option<u64>) {
        let now = self.admission().context.now;
        self.places.iter().for_each(Place::attend);
        if let (Some(waiting), Some(place)) = (&mut self.progress.waiting, self.places.last()) {
            waiting.notified = wakeup.notified_at.is_some();
            let from = place.may_catch_up_from(own_turn, now);
            waiting.queue.1 = from.map_or(now, |from| from.max(self.last_place_since));
        }
    }

    /// Makes the last place one in the queue of this step, and says whether it is new. `None` if it cannot wait there.
    fn take_place(&mut self, step: usize) -> Option<bool> {
        let (terms, now) = (self.terms(step)?, self.admission().context.now);
        let steps = self.admission().ledger.steps();
        let queue = Arc::clone(steps[step].queue()?);
        // A place is kept only if the calls behind it would have to wait for the same rule anyway.
        let keeps = |place: &Place| {
            self.step_of(place)
                .is_some_and(|held| held == step || steps[held].profile().lines_share(steps[step].profile()))
        };
        let kept: SmallVec<[bool; 2]> = self.places.iter().map(keeps).collect();
        for (place, is_kept) in std::mem::take(&mut self.places).into_iter().zip(kept) {
            if is_kept { self.places.push(place) } else { place.leave(now) }
        }
        let known = self.places.iter().position(|place| Arc::ptr_eq(&place.queue, &queue));
        let was_last = known.is_some_and(|index| index + 1 == self.places.len());
        let place = match known {
            Some(index) => self.places.remove(index),
            None => queue.join(terms, &self.waiter, now)?,
        };
        place.attend();
        if let Some(waiting) = self.progress.waiting.as_mut().filter(|_| !was_last) {
            (waiting.queue, self.last_place_since) = ((queue.id(), now), now);
        }
        self.places.push(place);
        self.budget = self.budget.max(terms.max_wait);
        Some(!was_last)
    }

    /// When the wait in this place ends at the latest.
    fn deadline(&self, place: &Place) -> u64 {
        let own = if place.terms.max_wait == 0 { u64::MAX } else { place.terms.max_wait };
        let by_rules = self.queues_from.saturating_add(self.budget).min(place.joined.saturating_add(own));
        by_rules.min(self.arrived.saturating_add(self.details.max_wait))
    }

    /// Has its lines skip a turn, because a step with no queue has refused it. The calls behind would otherwise be refused one
    /// after another in the same instant, for what may be over by their turn.
    pub(super) fn skip_turns(&self, refuser: usize) {
        let (now, steps) = (self.admission().context.now, self.admission().ledger.steps());
        let may_end_early = self.forecast(refuser).is_some();
        for place in &self.places {
            if self
                .step_of(place)
                .is_some_and(|own| steps[own].profile().lines_share(steps[refuser].profile()))
            {
                place.skip_turn(now, may_end_early);
            }
        }
    }

    fn forecast(&self, step: usize) -> Option<Retry> {
        // Pairs with the fence of a call that ends: either that sees this one waiting, or this sees the room.
        crate::sync::fence(std::sync::atomic::Ordering::SeqCst);
        let admission = self.admission();
        admission.ledger.steps()[step].at_start()?.forecast(&admission.attempt(self.request()))
    }

    fn has_room_everywhere(&self) -> bool {
        let steps = self.admission().ledger.steps().iter().enumerate();
        steps.filter(|(_, step)| !step.dry_run).all(|(index, _)| self.forecast(index).is_none())
    }
}
