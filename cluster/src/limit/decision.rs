//! The part of a decision that runs on the store's thread. It goes on to its end whatever becomes of the caller.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use futures_util::future::join_all;
use sluicegate_core::slot::{Answer, Decision, Refusal, Retry};

use super::account::{Account, KnownRefusal};
use super::{Limit, lease};
use crate::keys::slot_of;
use crate::link::Miss;
use crate::script::{Claim, Request, Ruling, Verdict};
use crate::store::Store;

/// Another instance may reset a key or settle a cost, so Redis is asked again this often while it refuses.
const LONGEST_TRUST: u64 = 1_000_000_000;

/// What one rule wants to know of Redis.
pub(super) struct Question {
    limit: Arc<Limit>,
    account: Arc<Account>,
    claim: Claim,
    /// What the calls that wait before it in this process add to a refusal's retry time.
    behind: u64,
    /// Whether a lease could have served the call.
    leases: bool,
    /// Without one, the rule falls back.
    ruling: Option<Ruling>,
}

/// When Redis was asked and when it had answered, by the store's clock. It decided in between.
#[derive(Clone, Copy)]
struct Trip {
    sent_at: u64,
    back_at: u64,
    epoch: u64,
}

/// Puts the questions of one call, which can wait for `budget`. A missing answer means fallback.
///
/// The channel is not Tokio's, which stalls a blocking caller inside a task that has used up its turn.
pub(super) async fn ask(
    store: &Arc<Store>,
    questions: Vec<Question>,
    budget: u64,
    patience: Duration,
) -> Vec<Option<Answer>> {
    let (sender, receiver) = oneshot::channel();
    let (own, sent_at) = (Arc::clone(store), store.accounts.clock.now());
    // Answers that nobody takes refund themselves.
    store
        .link
        .submit(async move { _ = sender.send(decide(&own, questions, budget, patience, sent_at).await) });
    receiver.await.unwrap_or_default()
}

async fn decide(
    store: &Store,
    mut questions: Vec<Question>,
    budget: u64,
    patience: Duration,
    sent_at: u64,
) -> Vec<Option<Answer>> {
    let router = &store.link.router;
    let (started, epoch) = (Instant::now(), router.epoch());
    let mut groups = group(&questions, router.has_slots());
    let mut patience_left = patience;
    while !groups.is_empty() {
        let tentative = groups.iter().any(|group| group.len() < questions.len());
        let replies = join_all(groups.iter().map(|group| {
            let mut request = Request::decide(budget);
            for Question { limit, account, claim, .. } in group.iter().map(|index| &questions[*index]) {
                request.add(
                    &account.redis_key,
                    &limit.present_shape(account),
                    &Claim { tentative, ..*claim },
                );
            }
            router.run(request, patience_left)
        }));
        for (reply, group) in replies.await.into_iter().zip(std::mem::take(&mut groups)) {
            match reply {
                Ok(reply) => {
                    let rulings = Ruling::read_all(&reply, group.len()).unwrap_or_default();
                    group
                        .iter()
                        .zip(rulings)
                        .for_each(|(index, ruling)| questions[*index].ruling = Some(ruling));
                }
                Err(Miss::Scattered) => groups.extend(group.into_iter().map(|index| vec![index])),
                Err(late @ Miss::Late(_)) => undo_when_it_comes(store, late, &group, &questions),
                Err(Miss::Failed) => {}
            }
        }
        patience_left = patience.saturating_sub(started.elapsed());
    }
    conclude(&questions, Trip { sent_at, back_at: store.accounts.clock.now(), epoch })
}

/// Sorts questions into requests, each of which Redis decides all or nothing.
fn group(questions: &[Question], by_slot: bool) -> Vec<Vec<usize>> {
    let key = |index: usize| questions[index].account.redis_key.as_str();
    // The script reads all keys before it writes one, so none may come twice.
    let agree = |a: usize, b: usize| key(a) != key(b) && (!by_slot || slot_of(key(a)) == slot_of(key(b)));
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for index in 0..questions.len() {
        match groups.iter_mut().find(|group| group.iter().all(|other| agree(*other, index))) {
            Some(group) => group.push(index),
            None => groups.push(vec![index]),
        }
    }
    groups
}

/// The fallback has decided the call, so whatever Redis grants after the deadline goes back.
fn undo_when_it_comes(store: &Store, miss: Miss, group: &[usize], questions: &[Question]) {
    let Miss::Late(reply) = miss else { return };
    let asked = group.iter().map(|index| &questions[*index]);
    let asked: Vec<_> =
        asked.map(|it| (Arc::clone(&it.limit), Arc::clone(&it.account), it.claim.count)).collect();
    let patience = store.link.patience();
    store.link.submit_refund(async move {
        let Ok(Ok(reply)) = tokio::time::timeout(patience, reply).await else { return };
        for (ruling, (limit, account, count)) in
            Ruling::read_all(&reply, asked.len()).into_iter().flatten().zip(asked)
        {
            if ruling.verdict == Verdict::Granted {
                limit.refund(&account, u64::from(count) + ruling.extra, ruling.stamp);
            }
        }
    });
}

fn conclude(questions: &[Question], trip: Trip) -> Vec<Option<Answer>> {
    questions.iter().for_each(|question| question.remember(trip));
    // The engine refunds what was granted to a refused call. It does not know when all rules would admit it.
    let enforced =
        questions.iter().filter(|question| !question.claim.dry_run).filter_map(|question| question.ruling);
    let ungranted = enforced.filter(|ruling| ruling.verdict != Verdict::Granted);
    let is_refused = ungranted.clone().any(|ruling| ruling.verdict == Verdict::Refused);
    let retry = ungranted.map(|ruling| ruling.retry).max().filter(|_| is_refused);
    let travel = trip.back_at.saturating_sub(trip.sent_at);
    questions.iter().map(|question| question.answer(retry, travel)).collect()
}

impl Question {
    /// For a call that `leases` it asks for the next batch too, unless another call is doing so.
    pub(super) fn new(
        limit: &Arc<Limit>,
        mut account: Arc<Account>,
        mut claim: Claim,
        behind: u64,
        leases: bool,
    ) -> Self {
        if leases
            && claim.not_before == 0
            && let Some(kept) = limit.keep(&account)
        {
            let (extra, leftover) =
                kept.lease.begin_refill(limit.now(), &kept.shape, limit.lease_life, claim.count);
            limit.hand_back(&kept, leftover);
            claim = Claim { extra, life: if extra > 0 { limit.lease_life } else { 0 }, ..claim };
            account = kept;
        }
        Self { limit: Arc::clone(limit), account, claim, behind, leases, ruling: None }
    }

    /// Keeps what spares later calls a request: a lease, or the time before which they would be refused.
    fn remember(&self, trip: Trip) {
        let (Self { limit, account, claim, .. }, Some(ruling)) = (self, &self.ruling) else { return };
        if ruling.verdict == Verdict::Granted && self.leases {
            account.lease.note_spent(claim.count);
        }
        if ruling.extra > 0 {
            limit.open_lease(account, ruling, trip.sent_at);
        }
        if ruling.retry == 0 {
            return limit.forget_refusals(account);
        }
        if ruling.retry == u64::MAX || claim.count_blocked || claim.borrows || claim.not_before > 0 {
            return;
        }
        let pause = if claim.extra > 0 && claim.max_wait == 0 { lease::pause(&account.shape) } else { 0 };
        let trusted = if ruling.unsettled > 0 { ruling.retry.min(ruling.unsettled) } else { ruling.retry };
        let known = KnownRefusal {
            calls: (claim.count, claim.max_wait),
            epoch: trip.epoch,
            trusted_until: trip.sent_at.saturating_add(trusted.max(pause).min(LONGEST_TRUST)),
            retry_at: trip.back_at.saturating_add(ruling.retry.max(pause)),
            remaining: ruling.remaining,
            reset_at: trip.back_at.saturating_add(ruling.reset_after),
        };
        limit.remember_refusal(account, known);
    }

    /// `refused` is the retry time if the call is refused. `travel` is added to a delay, since the
    /// engine counts delays from before Redis was asked.
    fn answer(&self, refused: Option<u64>, travel: u64) -> Option<Answer> {
        let (Self { limit, account, claim, .. }, ruling) = (self, self.ruling?);
        let quota = limit.quota(account.shape.limit, ruling.remaining + ruling.extra, ruling.reset_after);
        let refund = {
            let (limit, account, count) = (Arc::clone(limit), Arc::clone(account), claim.count);
            move || limit.refund(&account, count.into(), ruling.stamp)
        };
        Some(match ruling.verdict {
            Verdict::Spared => Answer::new(Decision::Pass),
            Verdict::Refused => {
                let retry = ruling.retry.saturating_add(self.behind).max(refused.unwrap_or(0));
                let retry = if retry == u64::MAX { Retry::Never } else { Retry::After(retry) };
                Answer::new(Decision::Refuse(Refusal::new(retry).quota(quota)))
            }
            // Another shard has refused the call: it counts here, but holds no place in the queue.
            Verdict::Granted if refused.is_some() && claim.count_blocked => {
                if ruling.delay > 0 {
                    refund();
                    limit.charge(account, claim.count);
                }
                Answer::new(Decision::Pass)
            }
            Verdict::Granted => {
                let waits = ruling.delay > claim.not_before && !claim.dry_run;
                let longest = ruling.delay.max(if claim.borrows { u64::MAX } else { claim.max_wait });
                let delay = ruling.delay.saturating_add(if waits { travel } else { 0 });
                Answer::new(Decision::Pass).after(delay.min(longest)).quota(quota).on_refund(refund)
            }
        })
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        if self.claim.extra > 0 {
            self.account.lease.end_refill();
        }
    }
}
