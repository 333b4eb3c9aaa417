//! Two engines on one manual clock, which Redis follows too.

use std::time::Duration;

use sluicegate_core::internal::Timeline;
use sluicegate_core::{Blocked, Clock, Engine, Entry, ManualClock, Quota, Reservation};
use sluicegate_slots::{FlowRule, RuleSet};
use sluicegate_testkit::{DEADLINE, Redis};

use crate::{RedisStore, script};

/// So far ahead that Redis expires nothing by itself, and where a double is still exact to the microsecond.
const START: Duration = Duration::from_secs(47_500 * 86_400);
/// Doubles may round a wait the other way.
const TOLERANCE: Duration = Duration::from_nanos(30);
/// Sets the script's clock, and expires keys by it.
const SET_TIME: &str = "
    redis.call('HSET', 'clock', 'seconds', ARGV[1], 'microseconds', ARGV[2])
    for _, key in ipairs(redis.call('KEYS', 'sluicegate:*')) do
      local expiry = redis.call('PEXPIRETIME', key)
      assert(expiry > 0, 'a key has no expiry')
      if expiry < ARGV[1] * 1000 + ARGV[2] / 1000 then redis.call('DEL', key) end
    end";
const MARK_WRITTEN: &str = "
    for _, key in ipairs(redis.call('KEYS', 'sluicegate:*')) do
      redis.call('HSET', key, 'state', ARGV[1] .. redis.call('HGET', key, 'state'):sub(9))
    end";

#[derive(Debug)]
pub(super) struct Call {
    pub(super) user: &'static str,
    pub(super) count: u32,
    pub(super) prioritized: bool,
    pub(super) max_wait: Option<Duration>,
}

impl Default for Call {
    fn default() -> Self {
        Self { user: "ann", count: 1, prioritized: false, max_wait: None }
    }
}

/// One call's reservations, in the local engine and in the shared one.
pub(super) struct Both {
    reservations: Vec<Reservation<'static>>,
    due: Duration,
}

impl Both {
    pub(super) fn start(&mut self) {
        self.reservations.drain(..).for_each(|reservation| drop(reservation.into_entry()));
    }
}

pub(super) struct Rig {
    clock: ManualClock,
    engines: [Engine; 2],
    store: RedisStore,
    control: redis::Connection,
    redis: Redis,
}

impl Rig {
    pub(super) fn start() -> Self {
        let redis = Redis::start();
        let mut control = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
        let (clock, engines, store) = Self::fresh_engines(&redis, &mut control);
        Self { clock, engines, store, control, redis }
    }

    fn fresh_engines(
        redis: &Redis,
        control: &mut redis::Connection,
    ) -> (ManualClock, [Engine; 2], RedisStore) {
        redis::cmd("FLUSHALL").exec(control).unwrap();
        set_time(control, START);
        let clock = ManualClock::starting_at(START);
        let engines = [(); 2].map(|()| Engine::with_clock(clock.clone()));
        let changes = [
            ("call('TIME')", "call('HMGET', 'clock', 'seconds', 'microseconds')"),
            // Spare time would hide a key that expires too early.
            ("SPARE_MILLISECONDS = 250", "SPARE_MILLISECONDS = 0"),
            // Trips take no time on this clock.
            ("LONGEST_TRIP = 5e7", "LONGEST_TRIP = 0"),
        ];
        let script = changes.into_iter().fold(script::SOURCE.to_owned(), |script, (old, new)| {
            assert!(script.contains(old), "the script has no `{old}`");
            script.replace(old, new)
        });
        let builder = RedisStore::builder(redis.url()).deadline(DEADLINE);
        let store = builder.attach_with(&engines[1], &script, Timeline::new(clock.clone())).unwrap();
        store.wait_until_connected(DEADLINE).unwrap();
        (clock, engines, store)
    }

    /// Starts anew, with these rules.
    pub(super) fn begin(&mut self, rules: &[FlowRule]) {
        self.store.clone().detach();
        (self.clock, self.engines, self.store) = Self::fresh_engines(&self.redis, &mut self.control);
        self.load(rules);
    }

    pub(super) fn load(&self, rules: &[FlowRule]) {
        self.engines[0].load(rules.iter().cloned().fold(RuleSet::new(), RuleSet::with)).unwrap();
        self.load_shared(rules);
    }

    pub(super) fn load_shared(&self, rules: &[FlowRule]) {
        let shared = rules.iter().map(|rule| rule.clone().shared(true));
        self.engines[1].load(shared.fold(RuleSet::new(), RuleSet::with)).unwrap();
    }

    pub(super) fn now(&self) -> Duration {
        self.clock.now()
    }

    pub(super) fn advance(&mut self, step: Duration) {
        if !step.is_zero() {
            self.set(self.now() + step);
        }
    }

    pub(super) fn step_back(&mut self, step: Duration) {
        self.set(self.now() - step);
    }

    fn set(&mut self, time: Duration) {
        self.await_refunds();
        self.clock.set(time);
        set_time(&mut self.control, time);
    }

    fn await_refunds(&self) {
        while self.store.store.link.under_way.count() > 0 {
            std::thread::yield_now();
        }
        assert_eq!(self.store.status().errors, 0, "the script failed");
    }

    pub(super) fn requests(&self) -> u64 {
        self.store.status().requests
    }

    /// The fields of all keys.
    pub(super) fn stored_fields(&self) -> usize {
        self.sum_over_keys(|key| self.redis.cli(&["HLEN", key]))
    }

    /// The length of all keys' states.
    pub(super) fn stored_bytes(&self) -> usize {
        self.sum_over_keys(|key| self.redis.cli(&["HSTRLEN", key, "state"]))
    }

    fn sum_over_keys(&self, figure: impl Fn(&str) -> String) -> usize {
        self.redis
            .cli(&["KEYS", "sluicegate:*"])
            .lines()
            .map(|key| figure(key).parse::<usize>().unwrap())
            .sum()
    }

    /// Does to each key what any write by 0.1.0 does, which knows no deferred starts.
    pub(super) fn mark_keys_written(&mut self) {
        let now = self.now().as_micros() as f64;
        redis::cmd("EVAL").arg(MARK_WRITTEN).arg(0).arg(&now.to_le_bytes()).exec(&mut self.control).unwrap();
    }

    pub(super) fn reserve(&self, call: &Call) -> [Result<Reservation<'static>, Blocked>; 2] {
        let results = self.engines.each_ref().map(|engine| {
            let plain = engine.call("a").key("user", call.user).count(call.count);
            let waiting = plain.max_wait(call.max_wait.unwrap_or(Duration::MAX));
            if call.prioritized { waiting.prioritized().reserve() } else { waiting.reserve() }
        });
        self.await_refunds();
        results
    }

    /// Makes a call on both engines, and checks that all that they say of it agrees.
    pub(super) fn compare(&self, call: &Call, context: &str) -> Option<Both> {
        let requests = self.requests();
        match self.reserve(call) {
            [Ok(local), Ok(shared)] => {
                assert_close(Some(local.delay()), Some(shared.delay()), context);
                if call.count > 0 {
                    assert_same_quota(local.quota(), shared.quota(), true, context);
                }
                Some(Both { due: self.now() + local.delay(), reservations: vec![local, shared] })
            }
            [Err(local), Err(shared)] => {
                assert_eq!(local.is_permanent(), shared.is_permanent(), "{context}");
                assert_close(local.retry_after(), shared.retry_after(), context);
                // A remembered refusal does not learn of permits that are too few for it.
                let is_current = call.count == 1 || self.requests() > requests;
                assert_same_quota(local.quota(), shared.quota(), is_current, context);
                None
            }
            [local, shared] => panic!("local: {:?}, shared: {:?}, {context}", local.err(), shared.err()),
        }
    }

    /// Enters both engines with an estimate, and checks that they agree.
    pub(super) fn estimate(&self, call: &Call, context: &str) -> Option<[Entry<'static>; 2]> {
        let enter =
            |engine: &Engine| engine.call("a").key("user", call.user).estimate(call.count).try_enter();
        match self.engines.each_ref().map(enter) {
            [Ok(local), Ok(shared)] => Some([local, shared]),
            [Err(local), Err(shared)] => {
                assert_close(local.retry_after(), shared.retry_after(), context);
                None
            }
            [local, shared] => panic!("local: {:?}, shared: {:?}, {context}", local.err(), shared.err()),
        }
    }

    pub(super) fn settle(&self, entries: [Entry<'static>; 2], cost: u32) {
        entries.into_iter().for_each(|mut entry| entry.settle(cost));
        self.await_refunds();
    }

    pub(super) fn reset(&self, user: Option<&'static str>) {
        for engine in &self.engines {
            let call = user.into_iter().fold(engine.call("a"), |call, user| call.key("user", user));
            pollster::block_on(call.reset());
        }
    }

    pub(super) fn enter_both(&self, call: &Call, context: &str) -> bool {
        self.compare(call, context).map(|mut both| both.start()).is_some()
    }

    pub(super) fn enter_shared(&self) -> bool {
        self.engines[1].try_enter("a").is_ok()
    }

    /// Tries so many reservations in the shared engine alone, keeps those that it gets, and counts them.
    pub(super) fn book_shared(&self, tries: usize) -> usize {
        (0..tries)
            .filter(|_| self.engines[1].call("a").reserve().map(Reservation::into_entry).is_ok())
            .count()
    }

    pub(super) fn start_if_overdue(&self, both: &mut Both) -> bool {
        let is_overdue = both.due < self.now();
        if is_overdue {
            both.start();
        }
        is_overdue
    }
}

fn set_time(control: &mut redis::Connection, time: Duration) {
    redis::cmd("EVAL")
        .arg(SET_TIME)
        .arg(0)
        .arg(time.as_secs())
        .arg(time.subsec_micros())
        .exec(control)
        .unwrap();
}

#[track_caller]
pub(super) fn assert_close(local: Option<Duration>, shared: Option<Duration>, context: &str) {
    let agree =
        local.zip(shared).map_or(local == shared, |(local, shared)| local.abs_diff(shared) <= TOLERANCE);
    assert!(agree, "local: {local:?}, shared: {shared:?}, {context}");
}

#[track_caller]
fn assert_same_quota(local: Option<Quota>, shared: Option<Quota>, with_remaining: bool, context: &str) {
    let counts = |quota: Quota| (quota.limit(), quota.per(), with_remaining.then(|| quota.remaining()));
    assert_eq!(local.map(counts), shared.map(counts), "{context}");
    assert_close(local.map(|quota| quota.reset_after()), shared.map(|quota| quota.reset_after()), context);
}
