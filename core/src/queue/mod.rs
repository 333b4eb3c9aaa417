//! The calls that wait for one rule.
//!
//! A queue only keeps order. Its calls hold no permit and no place: each is charged by all its rules at the moment
//! that it starts, so one that gives up leaves nothing behind. A rule counts the calls ahead of
//! an attempt, and admits it only if there is room for those too.

mod line;
mod waiter;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::Waker;
use std::time::Duration;

use foldhash::HashMap;
pub use line::Ahead;
use line::Line;
use once_cell::race::OnceBox;
use smallvec::SmallVec;
pub(crate) use waiter::{Position, Waiter, Wakeup};

use crate::status::QueueStatus;
use crate::sync::{AtomicU64, Mutex, MutexGuard, lock_modelled};

/// How many calls one that leaves wakes. With more than one, room for many is taken up in a few rounds.
const WOKEN_BY_A_LEAVER: usize = 2;

/// A timer wakes a paced call late, and at a high rate that would cost much of the limit. So a call that is up to this
/// late counts as having started on time, unless it loses no more than the share below of its turn.
pub const LONGEST_CATCH_UP: u64 = 10_000_000;
/// See [`LONGEST_CATCH_UP`].
pub const TURN_SHARES: u64 = 16;

/// Nothing tells when a refusal that was not forecast is over, and a turn may last for hours.
const LONGEST_BLIND_SKIP: u64 = 100_000_000;

/// Woken once no lock is held.
type Wakers = SmallVec<[Waker; 2]>;

/// How one call may wait for one rule.
#[derive(Debug, Clone, Copy)]
pub struct QueueTerms {
    /// Names the call's line.
    pub key: u64,
    /// The rule's longest wait. At zero, only a call that is waiting already may go on doing so.
    pub max_wait: u64,
    /// The most calls in the line.
    pub capacity: usize,
    /// The call's share of a limit in time. `None` if it waits for other calls to end instead.
    pub turn: Option<u64>,
}

/// The waiting calls of one rule: a line for each key, most critical first and then oldest first.
#[derive(Debug)]
pub struct Queue {
    waiting: AtomicU64,
    lines: OnceBox<Mutex<Lines>>,
}

#[derive(Debug, Default)]
struct Lines {
    by_key: HashMap<u64, Line>,
    waits: u64,
    waited: Duration,
}

impl Default for Queue {
    fn default() -> Self {
        let queue = Self { waiting: AtomicU64::new(0), lines: OnceBox::new() };
        // Loom cannot see how what is made later reaches other threads.
        #[cfg(sluicegate_loom)]
        drop(queue.lock());
        queue
    }
}

impl Queue {
    /// Whether no call waits, under any key.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.load(SeqCst) == 0
    }

    /// The calls that go before this position. Those that have not come for their turn are passed over.
    pub(crate) fn ahead(&self, key: u64, position: Position, now: u64) -> Ahead {
        if self.is_empty() {
            return Ahead::default();
        }
        let count = |line: &mut Line, wakers: &mut Wakers| {
            if line.pass_over_stalled(now) {
                line.notify(self.id(), WOKEN_BY_A_LEAVER, now, wakers);
            }
            line.ahead_of(position)
        };
        self.with_line(key, count).unwrap_or_default()
    }

    /// Since when a line has not been empty.
    pub fn standing_since(&self, key: u64) -> Option<u64> {
        if self.is_empty() { None } else { self.with_line(key, |line, _| line.standing_since) }
    }

    /// Tells the next call that there may be room. `now` is zero if the time is not at hand.
    pub fn notify(&self, key: u64, now: u64) {
        if !self.is_empty() {
            self.with_line(key, |line, wakers| line.notify(self.id(), 1, now, wakers));
        }
    }

    /// Tells every call that the rule has changed.
    pub fn notify_all(&self, now: u64) {
        if !self.is_empty() {
            let mut wakers = Wakers::new();
            self.lock().by_key.values().for_each(|line| line.notify_all(now, &mut wakers));
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    pub(crate) fn status(&self) -> QueueStatus {
        let lines = self.lines.get().map(lock_modelled);
        let (waits, waited) = lines.map_or((0, Duration::ZERO), |lines| (lines.waits, lines.waited));
        QueueStatus { waiting: self.waiting.load(Relaxed), waits, waited }
    }

    /// `None` if the line is full, and has no less critical call to turn away instead.
    pub(crate) fn join(self: &Arc<Self>, terms: QueueTerms, waiter: &Arc<Waiter>, now: u64) -> Option<Place> {
        let (mut lines, mut wakers) = (self.lock(), Wakers::new());
        let line = lines.by_key.entry(terms.key).or_insert_with(|| Line::new(&terms, now));
        let joined = self.counting(line, |line| line.join(waiter, terms.capacity, now, &mut wakers));
        if line.is_deserted() {
            lines.by_key.remove(&terms.key);
        }
        drop(lines);
        wakers.into_iter().for_each(Waker::wake);
        joined.then(|| Place { queue: Arc::clone(self), terms, waiter: Arc::clone(waiter), joined: now })
    }

    pub(crate) fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn lock(&self) -> MutexGuard<'_, Lines> {
        lock_modelled(self.lines.get_or_init(Box::default))
    }

    /// Keeps the number of waiting calls in step with a change to a line.
    fn counting<R>(&self, line: &mut Line, change: impl FnOnce(&mut Line) -> R) -> R {
        let (before, result) = (line.len(), change(line));
        if line.len() != before {
            self.waiting.fetch_add((line.len() as u64).wrapping_sub(before as u64), SeqCst);
        }
        result
    }

    fn with_line<R>(&self, key: u64, change: impl FnOnce(&mut Line, &mut Wakers) -> R) -> Option<R> {
        let mut wakers = Wakers::new();
        let result = self
            .lock()
            .by_key
            .get_mut(&key)
            .map(|line| self.counting(line, |line| change(line, &mut wakers)));
        wakers.into_iter().for_each(Waker::wake);
        result
    }
}

/// A call's place in one queue. Its owner must [`leave`](Self::leave) it.
#[derive(Debug)]
pub(crate) struct Place {
    pub(crate) queue: Arc<Queue>,
    pub(crate) terms: QueueTerms,
    pub(crate) joined: u64,
    waiter: Arc<Waiter>,
}

/// What a call sees of its line.
#[derive(Debug, Default)]
pub(crate) struct LineView {
    /// When to see whether the first call has come for its turn, unless this is the first.
    pub(crate) next_look: Option<u64>,
    pub(crate) skipped: SkippedTurn,
}

/// A turn that goes by unused, because another rule has refused its call.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SkippedTurn {
    pub(crate) until: u64,
    /// Whether that rule forecasts its refusals, so that it may end as soon as it would admit a call.
    pub(crate) may_end_early: bool,
}

impl Place {
    /// Makes this the queue whose notices wake the call, and takes the place back if it was passed over.
    pub(crate) fn attend(&self) {
        self.waiter.listen_to(self.queue.id());
        self.queue.with_line(self.terms.key, |line, _| line.insert(&self.waiter));
    }

    pub(crate) fn look(&self, now: u64) -> LineView {
        self.queue.with_line(self.terms.key, |line, _| line.view(&self.waiter, now)).unwrap_or_default()
    }

    /// From when its line may make up for a late timer, if at all. `due` is this call's turn, if a timer for that woke it.
    pub(crate) fn may_catch_up_from(&self, due: Option<u64>, now: u64) -> Option<u64> {
        let turn = self.terms.turn?;
        let (due, came) = self.queue.with_line(self.terms.key, |line, _| {
            if let Some(due) = due.filter(|due| now.saturating_sub(*due) > turn / TURN_SHARES) {
                let (earlier, came) = line.late_timer;
                line.late_timer = (if due <= came { due.min(earlier) } else { due }, now);
            }
            line.late_timer
        })?;
        (now <= came.saturating_add(LONGEST_CATCH_UP)).then(|| due.saturating_sub(1))
    }

    /// Lets this call's turn go by unused.
    pub(crate) fn skip_turn(&self, now: u64, may_end_early: bool) {
        let longest = if may_end_early { u64::MAX } else { LONGEST_BLIND_SKIP };
        let until = now.saturating_add(self.terms.turn.unwrap_or(0).min(longest));
        self.queue.with_line(self.terms.key, |line, _| line.skip(SkippedTurn { until, may_end_early }));
    }

    pub(crate) fn leave(self, now: u64) {
        let (mut lines, mut wakers) = (self.queue.lock(), Wakers::new());
        lines.waits += 1;
        lines.waited = lines.waited.saturating_add(Duration::from_nanos(now.saturating_sub(self.joined)));
        if let Some(line) = lines.by_key.get_mut(&self.terms.key) {
            self.queue.counting(line, |line| line.leave(&self.waiter));
            line.notify(self.queue.id(), WOKEN_BY_A_LEAVER, now, &mut wakers);
            if line.is_deserted() {
                lines.by_key.remove(&self.terms.key);
            }
        }
        drop(lines);
        wakers.into_iter().for_each(Waker::wake);
    }
}
