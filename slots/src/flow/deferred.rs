//! Reservations that start later than this rule alone would have them, because another rule holds them back.
//!
//! A meter can only book its next free turn, and doing so for a much later time would shut out every call before it.
//! So these starts are kept beside the meter. They weigh on each call near enough in time to share a window with them,
//! and go into the meter once they have come.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use once_cell::race::OnceBox;
use sluicegate_core::internal::{AtomicU64, lock};
use sluicegate_core::slot::Retry;

use super::meter::{Demand, Meter};

const MOST_STARTS: u64 = 65_536;

/// The deferred starts of one rule.
#[derive(Debug, Default)]
pub(super) struct Deferred {
    /// The starts, and the calls that are looking at them.
    busy: AtomicU64,
    keys: OnceBox<Mutex<Keys>>,
    /// The latest start that a token bucket has booked. Its state does not tell a booking from a debt.
    pub(super) last_booking: std::sync::atomic::AtomicU64,
}

#[derive(Debug, Default)]
struct Keys {
    starts: HashMap<u64, Starts>,
    /// When the last of all stops counting.
    expiry: u64,
}

/// One key's: times and weights, in order.
#[derive(Debug, Default)]
pub(super) struct Starts {
    list: VecDeque<(u64, u64)>,
    expiry: u64,
    has_room: bool,
}

impl Deferred {
    /// A call that takes permits without [`with`](Self::with) must find this true before and after.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.busy.load(SeqCst) == 0
    }

    /// Works on one key's starts, and keeps all other calls of the rule out meanwhile. `now` may be zero.
    pub(super) fn with<R>(&self, key: u64, now: u64, work: impl FnOnce(&mut Starts) -> R) -> R {
        let mut keys = lock(self.keys.get_or_init(Box::default));
        let mut held = self.busy.fetch_add(1, SeqCst);
        // Keys that no call comes back for.
        if held > 0 && (now >= keys.expiry || held >= MOST_STARTS) {
            keys.starts.retain(|_, starts| now < starts.expiry);
            held = keys.starts.values().map(|starts| starts.list.len() as u64).sum();
        }
        let mut starts = keys.starts.remove(&key).unwrap_or_default();
        let others = held - starts.list.len() as u64;
        starts.has_room = held < MOST_STARTS;
        let result = work(&mut starts);
        self.busy.store(others + starts.list.len() as u64, SeqCst);
        if !starts.list.is_empty() {
            keys.expiry = keys.expiry.max(starts.expiry);
            keys.starts.insert(key, starts);
        }
        result
    }

    pub(super) fn is_idle(&self, now: u64) -> bool {
        self.is_empty() || self.keys.get().is_none_or(|keys| now >= lock(keys).expiry)
    }
}

impl Starts {
    /// Moves the starts that have come into the meter.
    pub(super) fn catch_up<M: Meter>(&mut self, meter: &M, state: &M::State, demand: &Demand) {
        while let Some((time, count)) = self.list.pop_front_if(|(time, _)| *time <= demand.now) {
            meter.add(state, &Demand { now: time, count, ..*demand });
        }
    }

    /// The shortest wait from `least` on after which the call fits beside the meter's permits and these starts, and
    /// whether any of these is near it.
    pub(super) fn earliest<M: Meter>(
        &self,
        meter: &M,
        state: &M::State,
        demand: &Demand,
        least: u64,
    ) -> (u64, bool) {
        let heaviest = self.list.iter().map(|(_, count)| *count).fold(demand.count, u64::max);
        let expiry = |time: u64| meter.expiry(&Demand { now: time, count: heaviest, ..*demand });
        let (mut start, mut near, mut permits) = (demand.now.saturating_add(least), 0..0, 0);
        loop {
            while let Some((_, count)) = self.list.get(near.end).filter(|(time, _)| *time < expiry(start)) {
                (near.end, permits) = (near.end + 1, permits + count);
            }
            while !near.is_empty() && expiry(self.list[near.start].0) <= start {
                (near.start, permits) = (near.start + 1, permits - self.list[near.start].1);
            }
            if near.is_empty() {
                return (start - demand.now, false);
            }
            let with_room = match meter.wait(state, &Demand { count: demand.count + permits, ..*demand }) {
                _ if demand.count + permits > meter.burst(demand) => u64::MAX,
                None => demand.now,
                Some(Retry::After(wait)) => demand.now.saturating_add(wait),
                Some(_) => u64::MAX,
            };
            if with_room <= start {
                return (start - demand.now, true);
            }
            start = with_room.min(expiry(self.list[near.start].0));
        }
    }

    /// False if the rule has too many.
    pub(super) fn insert(&mut self, time: u64, count: u64, expiry: u64) -> bool {
        if self.has_room {
            self.list.insert(self.list.partition_point(|(other, _)| *other <= time), (time, count));
            self.expiry = self.expiry.max(expiry);
        }
        self.has_room
    }

    pub(super) fn remove(&mut self, time: u64, count: u64) {
        let found = self.list.iter().rposition(|start| *start == (time, count));
        found.and_then(|index| self.list.remove(index));
    }
}
