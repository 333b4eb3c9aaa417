//! A call, from asking to enter until it ends.

mod admission;
mod arrival;
mod context;
mod details;
mod entry;
mod expiring;
mod holds;
mod key;
mod ledger;
mod pause;
mod reservation;
mod resets;
mod run;
mod settlement;
mod waiting;

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use admission::Admission;
pub use arrival::{Arrival, Undecided};
use arrival::{arrive, enter_described};
pub(crate) use arrival::{enter, try_enter_plain};
pub(crate) use details::{Details, PLAIN};
pub use entry::{Entry, Outcome};
use key::Values;
pub use key::{Key, KeySource, KeyText};
pub use reservation::Reservation;
pub(crate) use resets::Resets;
pub use run::RunError;
pub(crate) use run::run;
pub use settlement::OpenCost;

use crate::clock::nanos;
use crate::resource::Target;
use crate::{Blocked, Criticality, Quota};

/// A call that is being described. Make one with [`Resource::call`](crate::Resource::call) or [`Engine::call`](crate::Engine::call).
///
/// `'r` borrows the resource and `'a` the details; the [`Entry`] borrows only the resource.
///
/// | To | Use |
/// |---|---|
/// | enter now or not at all | [`try_enter`](Self::try_enter) |
/// | queue in async code | [`enter`](Self::enter), [`run`](Self::run) |
/// | queue by sleeping | [`blocking_enter`](Self::blocking_enter), [`blocking_run`](Self::blocking_run) |
/// | learn the wait and the quota first | [`reserve`](Self::reserve), [`reserve_async`](Self::reserve_async) |
///
/// Under a shared rule, the methods that are not `async` block the thread for one round trip to the store. To
/// neither block nor queue, use `max_wait(Duration::ZERO).enter().await`.
#[derive(Debug, Clone)]
#[must_use = "a call does nothing until it enters"]
pub struct Call<'r, 'a> {
    target: Target<'r>,
    details: Details<'a>,
}

impl<'r, 'a> Call<'r, 'a> {
    #[inline]
    pub(crate) fn new(target: Target<'r>) -> Self {
        Self { target, details: Details::plain(Values::new()) }
    }

    /// Says who is calling: a service or a client's name. An empty name is no origin.
    #[inline(always)]
    pub fn origin(mut self, origin: &'a str) -> Self {
        self.details.origin = Some(origin).filter(|origin| !origin.is_empty());
        self
    }

    /// Says by which way the call came, such as the route that is being served. An empty name is no entrance.
    #[inline]
    pub fn entrance(mut self, entrance: &'a str) -> Self {
        self.details.entrance = Some(entrance).filter(|entrance| !entrance.is_empty());
        self
    }

    /// Marks the call as coming from outside the process, which subjects it to the `system` rule.
    #[inline(always)]
    pub fn inbound(mut self) -> Self {
        self.details.inbound = true;
        self
    }

    /// Asks for this many permits instead of one.
    #[inline]
    pub fn count(mut self, count: u32) -> Self {
        self.details.count = count;
        self
    }

    /// Asks for this many permits as an estimate, which [`Entry::settle`] corrects once the real cost is known.
    #[inline]
    pub fn estimate(mut self, count: u32) -> Self {
        (self.details.count, self.details.is_estimate) = (count, true);
        self
    }

    /// Says how long the work waited before it got here, as in a socket or a thread pool's queue. `max_queue_delay`
    /// judges by it.
    #[inline]
    pub fn queued_for(mut self, delay: Duration) -> Self {
        self.details.queued_for = nanos(delay).min(u64::MAX - 1);
        self
    }

    /// Has `source` supply the keys that rules name and this call does not give.
    #[inline]
    pub fn keys_from(mut self, source: &'a dyn KeySource) -> Self {
        self.details.key_source = Some(source);
        self
    }

    /// Gives a value for rules with `by: name`. Up to four keys and arguments need no allocation.
    #[inline(always)]
    pub fn key(mut self, name: &'a str, value: impl Into<Key<'a>>) -> Self {
        self.details.values.push(Some(name), value.into());
        self
    }

    /// Gives the next argument, for rules with `by: position`.
    #[inline]
    pub fn arg(mut self, value: impl Into<Key<'a>>) -> Self {
        self.details.values.push(None, value.into());
        self
    }

    /// Queues for at most this long in all, even where rules would allow more.
    #[inline]
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.details.max_wait = nanos(max_wait).min(self.details.timeout);
        self
    }

    /// Says how long the caller will still wait for an answer, as `grpc-timeout` does. The call leaves any queue by
    /// then, and a shared rule falls back if its store has not answered.
    #[inline]
    pub fn timeout(mut self, time_left: Duration) -> Self {
        self.details.timeout = nanos(time_left);
        self.details.max_wait = self.details.max_wait.min(self.details.timeout);
        self
    }

    /// Says how much the call matters under overload.
    #[inline]
    pub fn criticality(mut self, criticality: Criticality) -> Self {
        self.details.criticality = criticality;
        self
    }

    /// Lets the call borrow from a full window's next bucket, and wait for that bucket to begin.
    #[inline]
    pub fn prioritized(mut self) -> Self {
        self.details.prioritized = true;
        self
    }

    /// Enters if every rule admits the call now. It never queues.
    #[inline(always)]
    pub fn try_enter(self) -> Result<Entry<'r>, Blocked> {
        enter_described(self.target, &self.details, 0)
    }

    /// Enters, after queueing if a rule has `max_wait`. It works on any executor, and dropping the future gives
    /// the call's turn to the next.
    #[inline]
    pub fn enter(self) -> impl Future<Output = Result<Entry<'r>, Blocked>> {
        enter(self.target, self.details)
    }

    /// Like [`enter`](Self::enter), and tells what the call left of its tightest flow limit.
    pub async fn enter_with_quota(mut self) -> Result<(Entry<'r>, Option<Quota>), Blocked> {
        self.details.wants_quota = true;
        let (mut quota, arrival) = (None, (self.target, &self.details, self.details.max_wait));
        let call = match arrive(arrival, Some(&mut quota), Arrival::Decided, Arrival::Undecided) {
            Arrival::Decided(result) => return Ok((result?, quota)),
            Arrival::Undecided(call) => call,
        };
        Box::pin(call.wait(&self.details)).await
    }

    /// Enters, after sleeping if a rule has `max_wait`.
    #[inline]
    pub fn blocking_enter(self) -> Result<Entry<'r>, Blocked> {
        enter_described(self.target, &self.details, self.details.max_wait)
    }

    /// Takes the call's place without waiting for it. It cannot queue for a concurrency limit, whose wait is unknown.
    pub fn reserve(self) -> Result<Reservation<'r>, Blocked> {
        let mut reserving = pin!(self.reserve_async());
        // Blocking allocates, and only a store makes it necessary.
        match reserving.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => pollster::block_on(reserving),
        }
    }

    /// Like [`reserve`](Self::reserve), without blocking the thread while a store is asked.
    pub async fn reserve_async(self) -> Result<Reservation<'r>, Blocked> {
        reservation::reserve(self.target, &self.details).await
    }

    /// The first half of [`enter`](Self::enter), for a layer that makes a future only when one is needed. `quota` is
    /// filled in, if it is given, for a call that starts at once.
    #[doc(hidden)]
    #[inline]
    pub fn arrive(&self, quota: Option<&mut Option<Quota>>) -> Arrival<'r> {
        let arrival = (self.target.clone(), &self.details, self.details.max_wait);
        arrive(arrival, quota, Arrival::Decided, Arrival::Undecided)
    }

    /// The second half. This call must be described as the one that arrived was.
    #[doc(hidden)]
    pub async fn wait<'u>(
        mut self,
        arrived: Box<Undecided<'u>>,
        wants_quota: bool,
    ) -> Result<(Entry<'u>, Option<Quota>), Blocked> {
        self.details.wants_quota = wants_quota;
        arrived.wait(&self.details).await
    }

    /// Has each rule count a reservation when it arrives, and adds up their waits, as Sentinel does. It is for
    /// replaying traces, in which waiting never moves the clock.
    #[doc(hidden)]
    pub fn counted_on_arrival(mut self) -> Self {
        self.details.counts_on_arrival = true;
        self
    }

    /// What is left of the tightest flow limit on such a call. It charges nothing, and asks no store.
    pub fn quota(&self) -> Option<Quota> {
        let request = self.details.request(false, self.details.max_wait);
        Admission::new(self.target.clone(), &self.details).quota(request)
    }
}
