//! The same calls at the same times get the same answers from Redis as from a local rule.
//!
//! These tests are inside the crate because they give the script a clock, which no user of it can.

mod edits;
mod rig;

use std::time::Duration;

use fastrand::Rng;
use rig::{Call, Rig, assert_close};
use sluicegate_slots::{Algorithm, FlowRule, Refill};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const DAY: Duration = Duration::from_secs(86_400);

fn any_rule(random: &mut Rng, algorithm: Algorithm) -> FlowRule {
    let limit = random.choice([1.0, 2.5, 3.0, 5.0, 7.0, 20.0]).unwrap();
    let per = random.choice([MILLISECOND * 90, SECOND, SECOND * 7, DAY]).unwrap();
    let mut rule = FlowRule::new("a", limit).per(per).algorithm(algorithm).count_blocked(random.u8(..4) == 0);
    if algorithm == Algorithm::SlidingWindow {
        rule.buckets = random.choice([2, 3, 10]);
    }
    if algorithm == Algorithm::TokenBucket {
        rule.burst = random.choice([None, Some(1.0), Some(limit * 3.0)]).unwrap();
        rule.refill = random.bool().then_some(Refill::Stepped);
    }
    if rule.refill.is_none() {
        rule.max_wait = random.choice([Duration::ZERO, per / 2, per * 3]).unwrap();
    }
    if random.bool() {
        rule = rule.by("user");
        rule.overrides = [("vip".to_owned(), limit * 2.0), ("banned".to_owned(), 0.0)].into();
    }
    rule
}

fn any_call(random: &mut Rng, rule: &FlowRule) -> Call {
    // A heavier call would find that a leaky bucket's key has expired, which is documented.
    let heaviest = if rule.algorithm == Algorithm::LeakyBucket { rule.limit as u32 } else { 8 };
    Call {
        user: random.choice(["ann", "ann", "ann", "ann", "vip", "vip", "banned"]).unwrap(),
        count: if random.u8(..4) == 0 { random.u32(..=heaviest) } else { 1 },
        prioritized: random.u8(..8) == 0,
        max_wait: (random.u8(..5) == 0).then(|| rule.per / random.u32(1..5)),
    }
}

/// Mostly steps that land on a boundary, where a rounding error would show.
fn any_step(random: &mut Rng, per: Duration) -> Duration {
    match random.u8(..20) {
        0..10 => Duration::ZERO,
        10..15 => per / random.choice([10, 10, 5, 2]).unwrap(),
        15..18 => Duration::from_micros(random.u64(..per.as_micros() as u64 / 5)),
        18 => per,
        _ => per * random.u32(..4),
    }
}

fn replay_random_traffic(algorithm: Algorithm) {
    let mut rig = Rig::start();
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let rule = any_rule(&mut random, algorithm);
        rig.begin(std::slice::from_ref(&rule));
        let mut held = Vec::new();
        for step in 0..150 {
            rig.advance(any_step(&mut random, rule.per));
            let call = any_call(&mut random, &rule);
            let context = format!("seed {seed}, step {step}: {call:?} under {rule:?}");
            match rig.compare(&call, &context) {
                Some(both) if random.u8(..3) == 0 => held.push(both),
                Some(mut both) => both.start(),
                None => {}
            }
            held.retain_mut(|both| !rig.start_if_overdue(both));
            while !held.is_empty() && random.u8(..3) == 0 {
                drop(held.swap_remove(random.usize(..held.len())));
            }
        }
    }
}

macro_rules! parity_of {
    ($($name:ident: $algorithm:ident,)*) => {$(
        #[test]
        #[ignore = "needs redis-server"]
        fn $name() {
            replay_random_traffic(Algorithm::$algorithm);
        }
    )*};
}

parity_of! {
    a_sliding_window_means_the_same_shared: SlidingWindow,
    a_fixed_window_means_the_same_shared: FixedWindow,
    a_sliding_log_means_the_same_shared: SlidingLog,
    a_token_bucket_means_the_same_shared: TokenBucket,
    a_leaky_bucket_means_the_same_shared: LeakyBucket,
}

#[test]
#[ignore = "needs redis-server"]
fn several_rules_admit_and_delay_the_same_calls_shared() {
    let mut rig = Rig::start();
    for seed in 0..40 {
        let mut random = Rng::with_seed(seed);
        let rules: Vec<_> = (0..3)
            .map(|number| {
                let algorithm = *random.choice(Algorithm::ALL).unwrap();
                let rule = any_rule(&mut random, algorithm).id(format!("rule{number}")).per(SECOND);
                let max_wait = rule.max_wait.min(SECOND);
                rule.max_wait(max_wait).count_blocked(false).dry_run(number == 1 && seed % 2 == 0)
            })
            .collect();
        rig.begin(&rules);
        for step in 0..100 {
            rig.advance(any_step(&mut random, SECOND));
            let call = Call { count: 1, prioritized: false, ..any_call(&mut random, &rules[0]) };
            let [local, shared] = rig.reserve(&call).map(|result| {
                let delay = result.as_ref().ok().map(|reservation| reservation.delay());
                drop(result.map(|reservation| reservation.into_entry()));
                delay
            });
            assert_close(local, shared, &format!("seed {seed}, step {step}: {call:?} under {rules:?}"));
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn high_rates_keep_their_fractions() {
    let mut rig = Rig::start();
    let paced = FlowRule::new("a", 3_000_000).algorithm(Algorithm::LeakyBucket).max_wait(MILLISECOND / 50);
    let tokens = FlowRule::new("a", 700_000).algorithm(Algorithm::TokenBucket).burst(2);
    let huge = FlowRule::new("a", 1e12).algorithm(Algorithm::TokenBucket).burst(3);
    for rule in [paced, tokens, huge] {
        rig.begin(std::slice::from_ref(&rule));
        for step in 0..400 {
            rig.advance(Duration::from_micros(u64::from(step % 5 == 0)));
            rig.enter_both(&Call::default(), &format!("step {step} under {rule}"));
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_long_log_is_searched_and_swept() {
    let mut rig = Rig::start();
    rig.begin(&[FlowRule::new("a", 1500).per(SECOND * 10).algorithm(Algorithm::SlidingLog)]);
    for step in 0..1600 {
        rig.advance(MILLISECOND);
        rig.enter_both(
            &Call { count: if step < 1500 { 1 } else { step - 1400 }, ..Call::default() },
            "filling",
        );
    }
    rig.advance(MILLISECOND * 9800);
    for _ in 0..5 {
        assert!(rig.enter_both(&Call::default(), "after most has expired"));
    }
    assert!((100..110).contains(&rig.stored_fields()), "{} fields", rig.stored_fields());
}

#[test]
#[ignore = "needs redis-server"]
fn a_clock_that_steps_back_frees_nothing_and_stalls_nothing() {
    let mut rig = Rig::start();
    for &algorithm in Algorithm::ALL {
        for step_back in [SECOND * 2, DAY] {
            rig.begin(&[FlowRule::new("a", 1).algorithm(algorithm)]);
            assert!(rig.enter_both(&Call::default(), "at first"));
            rig.step_back(step_back);
            let admitted = (0..30).filter(|step| {
                rig.advance(if *step == 0 { Duration::ZERO } else { MILLISECOND * 250 });
                let [local, shared] =
                    rig.reserve(&Call::default()).map(|it| it.map(|it| it.into_entry()).is_ok());
                assert_eq!(local, shared, "{algorithm}, {step_back:?} back, step {step}");
                shared
            });
            assert!(admitted.count() >= 5);
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_bucket_that_refills_within_a_millisecond_still_limits() {
    let mut rig = Rig::start();
    rig.begin(&[FlowRule::new("a", 1000).algorithm(Algorithm::TokenBucket).burst(1)]);
    assert!(rig.enter_both(&Call::default(), "the first call"));
    rig.advance(Duration::from_micros(999));
    assert!(!rig.enter_both(&Call::default(), "the second call"));
    assert_eq!(rig.stored_fields(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn leased_permits_never_put_more_than_the_limit_in_a_period() {
    let mut rig = Rig::start();
    for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingWindow, Algorithm::SlidingLog] {
        rig.begin(&[]);
        rig.load_shared(&[FlowRule::new("a", 2000).algorithm(algorithm).lease(true)]);
        let (mut random, mut admitted, requests) = (Rng::with_seed(7), Vec::new(), rig.requests());
        for _ in 0..500 {
            rig.advance(MILLISECOND * random.u32(..20));
            admitted.extend((0..random.u32(..100)).filter(|_| rig.enter_shared()).map(|_| rig.now()));
        }
        let grain = match algorithm {
            Algorithm::FixedWindow => 1000,
            Algorithm::SlidingWindow => 500,
            _ => 1,
        };
        let starts: Vec<_> = admitted.iter().map(|time| time.as_millis() / grain * grain).collect();
        assert!(starts.windows(2001).all(|calls| calls[2000] - calls[0] >= 1000), "{algorithm}");
        assert!(admitted.len() > 8500, "{algorithm} admitted {}", admitted.len());
        assert!(rig.requests() - requests < 1500, "{algorithm} sent {}", rig.requests() - requests);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_leased_bucket_that_runs_dry_is_still_fetched_in_batches() {
    let mut rig = Rig::start();
    rig.begin(&[]);
    rig.load_shared(&[FlowRule::new("a", 100_000).algorithm(Algorithm::TokenBucket).burst(5000).lease(true)]);
    let mut admitted = 0;
    for _ in 0..2000 {
        rig.advance(MILLISECOND / 4);
        admitted += (0..60).filter(|_| rig.enter_shared()).count() as u64;
    }
    assert!((53_000..=55_000).contains(&admitted), "{admitted}");
    assert!(rig.requests() * 100 <= admitted, "{} requests", rig.requests());
}

#[test]
#[ignore = "needs redis-server"]
fn settled_costs_and_resets_mean_the_same_shared() {
    let mut rig = Rig::start();
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let algorithm = Algorithm::ALL[seed as usize % Algorithm::ALL.len()];
        let rule = any_rule(&mut random, algorithm).max_wait(Duration::ZERO).count_blocked(false);
        rig.begin(std::slice::from_ref(&rule));
        let mut open = Vec::new();
        for step in 0..80 {
            rig.advance(any_step(&mut random, rule.per));
            let call = any_call(&mut random, &rule);
            let call = Call { count: call.count.max(1), ..call };
            open.extend(rig.estimate(&call, &format!("seed {seed}, step {step}: {call:?} under {rule:?}")));
            while !open.is_empty() && random.bool() {
                rig.settle(open.swap_remove(random.usize(..open.len())), random.u32(..6));
            }
            if random.u8(..30) == 0 {
                rig.reset(rule.by.as_ref().map(|_| call.user));
            }
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn calendar_periods_mean_the_same_shared() {
    let mut rig = Rig::start();
    let fixed = FlowRule::new("a", 3).algorithm(Algorithm::FixedWindow);
    let daily = fixed.clone().per(DAY).time_zone("America/New_York");
    let monthly = fixed.clone().per_months(1).time_zone("Asia/Shanghai").by("user");
    let rules = [daily.clone(), daily.max_wait(DAY), monthly, fixed.per_months(12)];
    for (seed, rule) in (0..).zip(rules) {
        let mut random = Rng::with_seed(seed);
        rig.begin(std::slice::from_ref(&rule));
        // Starts shortly before clocks go forward in New York.
        rig.advance(DAY * 50);
        for step in 0..200 {
            rig.advance(SECOND * 1800 * random.u32(..rule.per.as_secs() as u32 / 1800 / 4));
            rig.enter_both(&Call::default(), &format!("step {step} under {rule:?}"));
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_large_bucket_and_a_log_deep_in_debt_settle_as_local_ones_do() {
    let mut rig = Rig::start();
    rig.begin(&[FlowRule::new("a", 10).algorithm(Algorithm::TokenBucket).burst(1000)]);
    let entries = rig.estimate(&Call { count: 500, ..Call::default() }, "a large call").unwrap();
    rig.advance(SECOND * 3);
    assert!(rig.enter_both(&Call::default(), "meanwhile"));
    rig.settle(entries, 10);
    assert!(rig.enter_both(&Call { count: 999, ..Call::default() }, "after the credit"));

    rig.begin(&[FlowRule::new("a", 2).algorithm(Algorithm::SlidingLog).per(SECOND * 10)]);
    for _ in 0..1100 {
        rig.advance(MILLISECOND);
        rig.settle(rig.estimate(&Call { count: 0, ..Call::default() }, "a debt").unwrap(), 1);
    }
    assert!(!rig.enter_both(&Call::default(), "in debt"));
    assert!(rig.stored_fields() < 1030, "{} fields", rig.stored_fields());
}

#[test]
#[ignore = "needs redis-server"]
fn estimates_hold_no_lease() {
    let mut rig = Rig::start();
    rig.begin(&[FlowRule::new("a", 1000).algorithm(Algorithm::FixedWindow)]);
    rig.load_shared(&[FlowRule::new("a", 1000).algorithm(Algorithm::FixedWindow).lease(true)]);
    for step in 0..1000 {
        rig.advance(MILLISECOND / 10);
        assert!(rig.estimate(&Call::default(), &format!("step {step}")).is_some());
    }
}
