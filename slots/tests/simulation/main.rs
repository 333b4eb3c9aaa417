//! Random rules and callers on a manual clock, held to the promises by a checker that shares no code with the engine.
//!
//! `SLUICEGATE_SEEDS=5000 cargo test --release -p sluicegate-slots --test simulation` tries more of them.

#![cfg(test)]

mod checker;
mod on_arrival;
mod run;
mod scenario;

use std::time::Duration;

use checker::{Fault, check};
use run::{Door, run};
use scenario::{Caller, Scenario};
use sluicegate_slots::{Algorithm, FlowRule, RuleSet};

const SECOND: Duration = Duration::from_secs(1);

/// Rare cases: hung callers, a queue before a full cap, paced calls that others hold up, heavy reservations, a wait
/// that is edited away, lines behind a breaker's probe, and a limit that is raised under reservations.
const TELLING_SEEDS: [u64; 16] =
    [110, 121, 192, 329, 466, 635, 661, 909, 1226, 1255, 1419, 1479, 4415, 6668, 7575, 9108];

fn seeds() -> impl Iterator<Item = u64> {
    let count =
        std::env::var("SLUICEGATE_SEEDS").map_or(60, |it| it.parse().expect("SLUICEGATE_SEEDS is a number"));
    (0..count).chain(TELLING_SEEDS)
}

/// Callers that come every `gap` milliseconds, ten users in turn.
fn steady(rules: RuleSet, gap: usize, patience: u64) -> Scenario {
    let caller =
        |(number, arrives): (u32, u64)| Caller { arrives, user: number % 10, patience, ..Caller::default() };
    let callers = (0..).zip((0..20_000).step_by(gap)).map(caller).collect();
    Scenario { loads: vec![(0, rules)], callers }
}

fn impatient_overload(rule: FlowRule) -> [Scenario; 3] {
    [(50, 2), (20, 5), (80, 2)]
        .map(|(gap, wait)| steady(RuleSet::new().with(rule.clone().max_wait(wait * SECOND)), gap, 1000))
}

fn a_queue_before_a_hard_limit() -> Scenario {
    let per_user = FlowRule::new("a", 5).by("user").per(10 * SECOND).algorithm(Algorithm::FixedWindow);
    let hard = FlowRule::new("a", 10).algorithm(Algorithm::SlidingLog);
    steady(RuleSet::from_iter([per_user.max_wait(10 * SECOND), hard]), 100, u64::MAX)
}

#[test]
fn any_rules_are_safe_live_and_bounded_for_any_callers() {
    for seed in seeds() {
        let scenario = Scenario::random(seed);
        assert_eq!(check(&scenario, &run(&scenario, Door::Enter)), Ok(()), "seed {seed}: {scenario}");
    }
}

#[test]
fn reservations_are_safe_under_any_rules() {
    for seed in seeds() {
        let scenario = Scenario::random(seed);
        let history = run(&scenario, Door::Reserve);
        assert_eq!(checker::limits_hold(&scenario, &history), Ok(()), "seed {seed}: {scenario}");
        assert_eq!(history.left_behind, 0, "seed {seed}: {scenario}");
    }
}

#[test]
fn callers_who_give_up_leave_the_limit_in_use() {
    for door in [Door::Enter, Door::Reserve] {
        for scenario in
            Algorithm::ALL.iter().flat_map(|it| impatient_overload(FlowRule::new("a", 10).algorithm(*it)))
        {
            let history = run(&scenario, door);
            let served = history.starts.iter().filter(|start| (10_000..20_000).contains(&start.at)).count();
            assert!((90..=100).contains(&served), "{served} served through {door:?}: {scenario}");
            assert_eq!(checker::limits_hold(&scenario, &history), Ok(()), "{door:?}: {scenario}");
        }
    }
}

#[test]
fn a_hard_limit_holds_behind_another_rules_queue_and_is_used() {
    let scenario = a_queue_before_a_hard_limit();
    for (door, fewest) in [(Door::Enter, 135), (Door::Reserve, 135)] {
        let history = run(&scenario, door);
        assert_eq!(checker::limits_hold(&scenario, &history), Ok(()), "{door:?}");
        assert!(history.starts.len() >= fewest, "{} served through {door:?}", history.starts.len());
    }
}

#[test]
fn the_checker_finds_the_capacity_that_turns_booked_on_arrival_waste() {
    let [scenario, ..] = impatient_overload(FlowRule::new("a", 10).algorithm(Algorithm::LeakyBucket));
    let verdict = check(&scenario, &run(&scenario, Door::PacedOnArrival));
    assert!(matches!(verdict, Err(Fault::Idle { .. })), "{verdict:?}");
}

#[test]
fn the_checker_finds_the_limit_that_rules_counting_on_arrival_pass() {
    let scenario = a_queue_before_a_hard_limit();
    let verdict = check(&scenario, &run(&scenario, Door::CountedOnArrival));
    assert!(matches!(verdict, Err(Fault::LimitPassed { .. })), "{verdict:?}");
}
