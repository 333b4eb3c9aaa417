use std::array::from_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::counters::{Counted, Counters, Lane};
use super::{Counts, Statistics};
use crate::leap_array::LeapArray;
use crate::striped::{StripeIndex, Striped};

const TICK: u64 = 500_000_000;
/// Enough to tell the whole second before the present one.
const RECENT_TICKS: u32 = 4;
const MINUTE_BUCKETS: u32 = 8;
const TICKS_IN_MINUTE_BUCKET: u64 = 15;
const TICKS_IN_MINUTE: u64 = 120;
/// The windows keep the whole seconds of latency in a lane of their own, since microseconds would overflow a cell.
const LATENCY_SECONDS: u8 = Lane::COUNT as u8;
const MICROS_IN_SECOND: u64 = 1_000_000;

/// The live counters of a resource, an origin, an entrance or all inbound calls.
///
/// Times are nanoseconds since the epoch, as [`Attempt::now`] gives them.
///
/// [`Attempt::now`]: crate::slot::Attempt::now
#[derive(Debug, Clone)]
pub struct Stats(Arc<Node>);

/// A call only adds to its thread's running totals. The first call of each half second moves what the totals
/// have gained into the windows.
#[derive(Debug)]
#[repr(C)]
struct Node {
    tick_ends: AtomicU64,
    stripes: Striped<Counters>,
    /// The totals that the windows hold already.
    flushed: [AtomicU64; Lane::COUNT],
    /// The tick from which nothing has been counted for a minute, as far as the windows know.
    quiet_from: AtomicU64,
    recent: LeapArray,
    minute: LeapArray,
}

impl Stats {
    pub(crate) fn new() -> Self {
        let lanes = LATENCY_SECONDS + 1;
        Self(Arc::new(Node {
            tick_ends: AtomicU64::new(0),
            stripes: Striped::default(),
            flushed: Default::default(),
            quiet_from: AtomicU64::new(0),
            recent: LeapArray::new(TICK * u64::from(RECENT_TICKS), RECENT_TICKS, lanes, 0),
            minute: LeapArray::new(TICKS_IN_MINUTE * TICK, MINUTE_BUCKETS, lanes, 0),
        }))
    }

    #[inline(always)]
    pub(crate) fn record(&self, index: StripeIndex, now: u64, what: Counted, count: u32) {
        match self.0.stripes.exclusive(index) {
            Some(counters) if now < self.0.tick_ends.load(Acquire) => counters.record::<true>(what, count),
            _ => self.0.open_stripe(index, now).record::<false>(what, count),
        }
    }

    /// The calls that have passed and not ended. While calls race with the reading it errs low.
    pub fn in_flight(&self) -> u64 {
        let entered = self.0.stripes.iter().map(Counters::entered).fold(0, u64::wrapping_add);
        entered.saturating_sub(self.0.total(Lane::Ended as usize))
    }

    /// The present half second and the one before it.
    pub fn last_second(&self, now: u64) -> Counts {
        let tick = self.0.tick(now);
        Counts::from_lanes(from_fn(|lane| self.0.in_tick(tick, 0, lane) + self.0.in_tick(tick, 1, lane)))
    }

    /// The permits passed in the present half second, then in each of the three before it.
    pub fn passed_by_half_second(&self, now: u64) -> [u64; 4] {
        let tick = self.0.tick(now);
        from_fn(|age| self.0.in_tick(tick, age as u64, Lane::Passed as usize))
    }

    fn last_minute(&self, now: u64) -> Counts {
        let bucket = self.0.tick(now) / TICKS_IN_MINUTE_BUCKET;
        let flushed = |lane| read_lane(lane, |cell| self.0.minute.sum(bucket, cell));
        Counts::from_lanes(from_fn(|lane| flushed(lane).saturating_add(self.0.unflushed(lane))))
    }

    /// Everything that is counted.
    pub fn snapshot(&self, now: u64) -> Statistics {
        Statistics { last_second: self.last_second(now), last_minute: self.last_minute(now), ..self.totals() }
    }

    /// A snapshot with empty windows.
    pub(crate) fn totals(&self) -> Statistics {
        let stripes = || self.0.stripes.iter();
        Statistics {
            total: Counts::from_lanes(from_fn(|lane| self.0.total(lane)))
                .with_latency_nanos(stripes().map(Counters::latency_nanos).sum()),
            last_second: Counts::default(),
            last_minute: Counts::default(),
            in_flight: self.in_flight(),
            histogram: from_fn(|bucket| stripes().map(|stripe| stripe.histogram(bucket)).sum()),
        }
    }

    pub(crate) fn has_seen_calls(&self) -> bool {
        self.0.stripes.iter().any(|stripe| stripe.entered() > 0) || self.0.total(Lane::Blocked as usize) > 0
    }

    /// Whether nothing has been counted for a minute.
    pub(crate) fn is_quiet(&self, now: u64) -> bool {
        self.0.tick(now) >= self.0.quiet_from.load(Acquire)
            && (0..Lane::COUNT).all(|lane| self.0.unflushed(lane) == 0)
    }

    /// Whether a rule or a call holds these counters, beside their owner.
    pub(super) fn is_held(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

/// A lane's figure, from the cells of a window.
fn read_lane(lane: usize, cell: impl Fn(u8) -> u64) -> u64 {
    let seconds = if lane == Lane::LatencyMicros as usize { cell(LATENCY_SECONDS) } else { 0 };
    cell(lane as u8) + seconds * MICROS_IN_SECOND
}

impl Node {
    /// For the first call of a thread or a tick, and for threads that share a stripe.
    #[cold]
    fn open_stripe(&self, index: StripeIndex, now: u64) -> &Counters {
        self.catch_up(now);
        self.stripes.get(index)
    }

    fn catch_up(&self, now: u64) {
        let tick_ends = self.tick_ends.load(Acquire);
        if now >= tick_ends {
            self.turn(tick_ends, now);
        }
    }

    #[cold]
    fn turn(&self, tick_ends: u64, now: u64) {
        let totals: [u64; Lane::COUNT] = from_fn(|lane| self.total(lane));
        // If another thread has turned meanwhile, the totals may hold counts of the next tick.
        if self.tick_ends.load(Acquire) == tick_ends {
            let tick = (tick_ends / TICK).saturating_sub(1);
            self.recent.advance_to(tick);
            self.minute.advance_to(tick / TICKS_IN_MINUTE_BUCKET);
            for (lane, total) in totals.into_iter().enumerate() {
                let gained = total.saturating_sub(self.flushed[lane].fetch_max(total, AcqRel));
                if lane == Lane::LatencyMicros as usize {
                    self.flush(tick, LATENCY_SECONDS, gained / MICROS_IN_SECOND);
                    self.flush(tick, lane as u8, gained % MICROS_IN_SECOND);
                } else {
                    self.flush(tick, lane as u8, gained);
                }
            }
            self.tick_ends.fetch_max((now / TICK + 1) * TICK, AcqRel);
        } else {
            self.catch_up(now);
        }
    }

    fn flush(&self, tick: u64, lane: u8, gained: u64) {
        if gained > 0 {
            self.recent.add_to(tick, lane, gained);
            self.minute.add_to(tick / TICKS_IN_MINUTE_BUCKET, lane, gained);
            self.quiet_from.fetch_max(tick + TICKS_IN_MINUTE, AcqRel);
        }
    }

    /// The present half second, counted from the epoch.
    fn tick(&self, now: u64) -> u64 {
        self.catch_up(now);
        (self.tick_ends.load(Acquire) / TICK).saturating_sub(1)
    }

    fn in_tick(&self, present: u64, age: u64, lane: usize) -> u64 {
        let flushed =
            present.checked_sub(age).map_or(0, |tick| read_lane(lane, |cell| self.recent.get(tick, cell)));
        if age == 0 { flushed + self.unflushed(lane) } else { flushed }
    }

    fn total(&self, lane: usize) -> u64 {
        self.stripes.iter().map(|stripe| stripe.lane(lane)).fold(0, u64::wrapping_add)
    }

    fn unflushed(&self, lane: usize) -> u64 {
        self.total(lane).saturating_sub(self.flushed[lane].load(Acquire))
    }
}
