//! `sliding_log`: the time of every permit that still counts.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

use sluicegate_core::internal::{lock, nanos};

use super::meter::{Availability, Demand, History, Meter, Stamp, Taken, nanos_of};
use crate::FlowRule;

/// A rule without keys gets this much room at once, so that usual limits never allocate in a call.
const MOST_LINES_AHEAD: f64 = 1024.0;
/// Past so many lines more than the limit, a debt joins the newest line, which then counts from now.
const MOST_LINES_OF_DEBT: u64 = 1024;

#[derive(Debug)]
pub(crate) struct SlidingLog {
    per: u64,
    first_capacity: usize,
}

#[derive(Debug, Clone, Copy)]
struct Line {
    /// When the calls start, which for queued ones is still to come.
    time: u64,
    /// All permits ever logged up to here, so that a search finds when enough will have expired.
    running_total: u64,
}

#[derive(Debug)]
pub(crate) struct Log {
    lines: VecDeque<Line>,
    /// The running total of the last line that was dropped.
    dropped: u64,
    /// Threads take the lock in another order than they read the clock.
    now: u64,
}

/// A shared log counts a start that another rule has set from the next microsecond, and a local one means the same.
fn on_redis_tick(time: u64) -> u64 {
    time.checked_next_multiple_of(1000).unwrap_or(time)
}

impl SlidingLog {
    pub(crate) fn new(rule: &FlowRule, keyed: bool) -> Self {
        let first_capacity = if keyed { 0 } else { rule.limit.min(MOST_LINES_AHEAD) as usize + 1 };
        Self { per: nanos(rule.per), first_capacity }
    }

    fn open<'a>(&self, log: &'a Mutex<Log>, now: u64) -> MutexGuard<'a, Log> {
        let mut log = lock(log);
        log.now = log.now.max(now);
        while log.lines.front().is_some_and(|line| line.time.saturating_add(self.per) <= log.now) {
            log.drop_oldest();
        }
        log
    }

    /// When a call that is not too heavy could start.
    fn start(&self, log: &Log, demand: &Demand) -> u64 {
        let must_expire = (log.total() + demand.count).saturating_sub(demand.ceiling);
        if must_expire <= log.dropped {
            return log.queue_end();
        }
        let last = log.lines.get(log.lines.partition_point(|line| line.running_total < must_expire));
        last.map_or(u64::MAX, |line| line.time.saturating_add(self.per)).max(log.queue_end())
    }
}

impl Log {
    fn total(&self) -> u64 {
        self.lines.back().map_or(self.dropped, |line| line.running_total)
    }

    fn held(&self) -> u64 {
        self.total() - self.dropped
    }

    fn queue_end(&self) -> u64 {
        self.lines.back().map_or(self.now, |line| line.time.max(self.now))
    }

    fn append(&mut self, time: u64, count: u64) {
        let running_total = self.total().saturating_add(count);
        match self.lines.back_mut() {
            Some(last) if last.time >= time => last.running_total = running_total,
            _ => self.lines.push_back(Line { time, running_total }),
        }
    }

    fn insert(&mut self, time: u64, count: u64) {
        let index = self.lines.partition_point(|line| line.time < time);
        if self.lines.get(index).is_none_or(|line| line.time > time) {
            self.lines.insert(index, Line { time, running_total: self.total_before(index) });
        }
        self.lines.range_mut(index..).for_each(|line| line.running_total += count);
    }

    fn subtract(&mut self, index: usize, count: u64) {
        let logged = self.count_of(index);
        self.lines.range_mut(index..).for_each(|line| line.running_total -= count.min(logged));
        if count >= logged {
            self.lines.remove(index);
        }
    }

    /// Takes out the newest permits that are no newer than `time`.
    fn subtract_up_to(&mut self, time: u64, count: u64) {
        let end = self.lines.partition_point(|line| line.time <= time);
        let logged = self.total_before(end);
        let left = logged.saturating_sub(count).max(self.dropped);
        self.lines.range_mut(end..).for_each(|line| line.running_total -= logged - left);
        let mut kept = self.lines.partition_point(|line| line.running_total < left).min(end);
        if left > self.total_before(kept) {
            self.lines[kept].running_total = left;
            kept += 1;
        }
        self.lines.drain(kept..end);
    }

    fn drop_oldest(&mut self) {
        self.dropped = self.lines.pop_front().map_or(self.dropped, |line| line.running_total);
    }

    fn total_before(&self, index: usize) -> u64 {
        index.checked_sub(1).map_or(self.dropped, |previous| self.lines[previous].running_total)
    }

    fn count_of(&self, index: usize) -> u64 {
        self.lines[index].running_total - self.total_before(index)
    }
}

impl Meter for SlidingLog {
    type State = Mutex<Log>;

    fn fresh(&self) -> Mutex<Log> {
        Mutex::new(Log { lines: VecDeque::with_capacity(self.first_capacity), dropped: 0, now: 0 })
    }

    fn take(&self, log: &Mutex<Log>, demand: &Demand) -> Option<Taken> {
        let mut log = self.open(log, demand.now);
        let start = self.start(&log, demand);
        if demand.too_heavy().is_some() || start - log.now > demand.max_wait {
            return None;
        }
        log.append(start, demand.count);
        let is_booked = start > log.now;
        Some(Taken {
            stamp: [start, is_booked.into()],
            delay: if is_booked { start - demand.now } else { 0 },
        })
    }

    fn availability(&self, log: &Mutex<Log>, demand: &Demand) -> Availability {
        let log = self.open(log, demand.now);
        let queued = log.queue_end() > log.now;
        Availability {
            retry: demand.too_heavy().or_else(|| demand.retry(self.start(&log, demand) - log.now)),
            remaining: if queued { 0 } else { demand.ceiling.saturating_sub(log.held()) },
            reset_after: log.lines.back().map_or(0, |line| line.time.saturating_add(self.per) - log.now),
        }
    }

    fn charge(&self, log: &Mutex<Log>, demand: &Demand) {
        let (mut log, ceiling) = (self.open(log, demand.now), (demand.limit as u64).max(1));
        let now = log.now;
        log.append(now, demand.count.min(ceiling));
        // Only the newest permits that fill the limit can decide anything.
        while log.lines.front().is_some_and(|line| log.total() - line.running_total >= ceiling) {
            log.drop_oldest();
        }
    }

    fn expiry(&self, demand: &Demand) -> u64 {
        on_redis_tick(demand.now).saturating_add(self.per)
    }

    fn wait_behind(&self, log: &Mutex<Log>, demand: &Demand, ahead: u64) -> u64 {
        let (periods, first) = demand.after_whole_periods(ahead);
        nanos_of(self.wait(log, &first)).saturating_add(periods.saturating_mul(self.per))
    }

    fn add(&self, log: &Mutex<Log>, demand: &Demand) {
        lock(log).insert(on_redis_tick(demand.now), demand.count);
    }

    fn overdraw(&self, log: &Mutex<Log>, demand: &Demand) {
        let mut log = self.open(log, demand.now);
        if log.lines.len() as u64 <= demand.ceiling + MOST_LINES_OF_DEBT {
            return log.insert(demand.now, demand.count);
        }
        if let Some(last) = log.lines.back_mut() {
            *last = Line {
                time: last.time.max(demand.now),
                running_total: last.running_total.saturating_add(demand.count),
            };
        }
    }

    fn credit(&self, log: &Mutex<Log>, demand: &Demand, slack: u64) {
        let mut log = lock(log);
        if demand.now.saturating_add(self.per) <= log.now {
            return;
        }
        if slack > 0 {
            return log.subtract_up_to(demand.now.saturating_add(slack), demand.count);
        }
        // Threads log a call at the latest time that any of them has seen.
        let index = log.lines.partition_point(|line| line.time < demand.now);
        if index < log.lines.len() {
            log.subtract(index, demand.count);
        }
    }

    fn reset(&self, log: &Mutex<Log>) {
        let mut log = lock(log);
        log.dropped = log.total();
        log.lines.clear();
    }

    fn refund(&self, log: &Mutex<Log>, [time, is_booked]: Stamp, count: u64, _limit: f64) -> bool {
        let mut log = lock(log);
        if is_booked == 1 && log.lines.back().is_some_and(|last| last.time > time) {
            return false;
        }
        if let Ok(index) = log.lines.binary_search_by_key(&time, |line| line.time) {
            log.subtract(index, count);
        }
        true
    }

    fn spent(&self, log: &Mutex<Log>, now: u64, limit: f64) -> f64 {
        self.open(log, now).held() as f64 / limit.max(1.0)
    }

    fn history(&self, log: &Mutex<Log>, now: u64, _limit: f64) -> History {
        let log = self.open(log, now);
        log.lines.iter().enumerate().map(|(index, line)| (line.time, log.count_of(index))).collect()
    }

    fn restore(&self, log: &Mutex<Log>, history: &[(u64, u64)], now: u64, _limit: f64) {
        let mut log = self.open(log, now);
        for &(time, count) in history {
            log.append(time, count);
        }
    }

    /// Drops what has expired, which a longer period would bring back.
    fn hand_over(&self, log: &Mutex<Log>, now: u64, _limit: f64, _next: &FlowRule, _next_limit: f64) {
        drop(self.open(log, now));
    }
}
