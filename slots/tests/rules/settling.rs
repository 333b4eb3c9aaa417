//! Costs that are known only afterwards, and resets.

use fastrand::Rng;
use pollster::block_on;
use sluicegate_slots::{Algorithm, FlowRule, RuleSet};

use crate::rig::{Rig, Task, burst_of, each_algorithm, each_form, ms, passes, secs};

#[test]
fn settled_windows_agree_with_a_naive_list_of_costs() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let (algorithm, bucket) =
            [(Algorithm::FixedWindow, 1000), (Algorithm::SlidingWindow, 500), (Algorithm::SlidingLog, 1)]
                [seed as usize % 3];
        let rule = FlowRule::new("a", 20).algorithm(algorithm);
        let rig = Rig::new(if seed % 2 == 0 { rule.by("user") } else { rule });
        let (mut now, mut costs, mut open) = (0, Vec::<(u64, u32)>::new(), Vec::new());
        for step in 0..200 {
            now += random.choice([0, 0, 0, 50, 250]).unwrap();
            rig.at(ms(now));
            let counting = costs.iter().filter(|(at, _)| now / bucket - at / bucket < 1000 / bucket);
            let (spent, estimate) = (counting.map(|(_, cost)| cost).sum::<u32>(), random.u32(1..8));
            let entry = rig.call().estimate(estimate).try_enter().ok();
            assert_eq!(entry.is_some(), spent + estimate <= 20, "seed {seed}, step {step}");
            if let Some(entry) = entry {
                open.push((entry, costs.len()));
                costs.push((now, estimate));
            }
            while !open.is_empty() && random.bool() {
                let ((mut entry, index), cost) =
                    (open.swap_remove(random.usize(..open.len())), random.u32(..12));
                entry.settle(cost);
                costs.push((now, cost.saturating_sub(costs[index].1)));
                costs[index].1 = costs[index].1.min(cost);
            }
        }
    }
}

#[test]
fn an_overshoot_is_a_debt_that_later_calls_meet() {
    for rule in each_form(1000) {
        let rig = Rig::new(rule.clone().per(secs(60)));
        rig.call().estimate(1).try_enter().unwrap().settle(3000);
        let retry = rig.refusal().retry_after().unwrap();
        assert!(retry >= secs(60), "{rule}: {retry:?}");
        assert_eq!((rig.at(retry - ms(1)).passes(1), rig.at(retry).passes(1)), (0, 1), "{rule}");
    }
}

#[test]
fn only_failed_logins_count() {
    for rule in each_form(3) {
        let rig = Rig::new(rule.clone());
        for _ in 0..50 {
            rig.call().estimate(1).try_enter().unwrap().settle(0);
        }
        assert_eq!(passes(9, &rig.call().estimate(1)), burst_of(&rule), "{rule}");
    }
}

#[test]
fn a_second_settlement_replaces_the_first_even_after_an_edit() {
    let rule = FlowRule::new("a", 10).id("budget");
    let rig = Rig::new(rule.clone());
    let mut entry = rig.call().estimate(5).try_enter().unwrap();
    entry.settle(9);
    rig.reload(FlowRule::new("a", 12).id("budget"));
    entry.settle(2);
    assert_eq!(rig.passes(20), 10);
}

#[test]
fn a_credit_lets_a_waiting_call_start() {
    let rig = Rig::new(FlowRule::new("a", 10).max_wait(secs(5)));
    let mut entry = rig.call().estimate(10).try_enter().unwrap();
    let mut waiting = Task::waiting(rig.call());
    entry.settle(4);
    assert!(waiting.run().unwrap().is_ok());
}

#[test]
fn a_call_that_has_ended_is_settled_by_its_estimate_and_age() {
    let rig = Rig::new(FlowRule::new("a", 10).by("user").algorithm(Algorithm::SlidingLog));
    drop(rig.call().count(8).try_enter().unwrap());
    block_on(rig.at(ms(300)).call().count(8).settle(3, ms(300)));
    block_on(rig.call().count(0).settle(2, ms(0)));
    assert_eq!(rig.passes(20), 5);
}

#[test]
fn a_reset_frees_one_key_and_leaves_the_rest() {
    for rule in each_algorithm(3) {
        let rig = Rig::new(rule.clone().by("user"));
        let passed = || ["ann", "bob"].map(|user| passes(9, &rig.user(user)));
        assert_eq!(passed(), [burst_of(&rule); 2]);
        block_on(rig.user("ann").reset());
        assert_eq!(passed(), [burst_of(&rule), 0], "{rule}");

        let rig = Rig::new(rule.clone());
        rig.passes(9);
        block_on(rig.user("ann").reset());
        assert_eq!(rig.passes(9), 0, "a key's reset leaves a limit on all keys: {rule}");
        block_on(rig.resource.call().reset());
        assert_eq!(rig.passes(9), burst_of(&rule), "{rule}");
    }
}

#[test]
fn an_age_that_is_a_little_off_still_finds_the_call() {
    for (rule, age) in each_form(10).flat_map(|rule| [(rule.clone(), 0), (rule.clone(), 290), (rule, 310)]) {
        let rig = Rig::new(rule.clone().per(secs(3600)));
        drop(rig.at(secs(1)).call().count(8).try_enter().unwrap());
        block_on(rig.at(ms(1300)).call().count(8).settle(0, ms(age)));
        assert_eq!(rig.passes(20), burst_of(&rule), "{rule}, {age} ms");
    }
}

#[test]
fn a_guessed_age_takes_permits_out_of_a_log_up_to_that_time() {
    let rig = Rig::new(FlowRule::new("a", 10).per(secs(60)).algorithm(Algorithm::SlidingLog));
    for (second, calls) in [(0, 3), (1, 2), (2, 1), (30, 4)] {
        rig.at(secs(second)).passes(calls);
    }
    block_on(rig.call().count(4).settle(0, secs(29)));
    assert_eq!([30, 60, 62, 90].map(|second| rig.at(secs(second)).passes(20)), [4, 2, 0, 8]);
}

#[test]
fn a_call_from_before_a_reset_gives_nothing_back_and_a_later_one_does() {
    for rule in each_algorithm(100) {
        let rig = Rig::new(rule.clone().by("user").per(secs(3600)));
        let mut early = rig.call().estimate(100).try_enter().unwrap();
        block_on(rig.at(secs(10)).call().reset());
        rig.call().estimate(100).try_enter().unwrap().settle(0);
        assert_eq!(rig.passes(200), burst_of(&rule), "{rule}");
        early.settle(0);
        block_on(rig.call().count(100).settle(0, secs(10)));
        assert_eq!(rig.passes(200), 0, "{rule}");
    }
}

#[test]
fn a_debt_goes_to_the_rule_as_it_has_been_edited() {
    for rule in each_form(1000) {
        let rig = Rig::new(rule.clone().id("budget").per(secs(3600)));
        let mut entry = rig.call().estimate(10).try_enter().unwrap();
        rig.reload(rule.clone().id("budget").per(secs(7200)));
        entry.settle(5000);
        assert_eq!(rig.at(secs(100)).passes(1), 0, "{rule}");
    }
}

#[test]
fn a_large_bucket_takes_a_credit_for_as_long_as_it_has_not_refilled() {
    let rig = Rig::new(FlowRule::new("a", 10).algorithm(Algorithm::TokenBucket).burst(10_000));
    let mut entry = rig.call().estimate(5000).try_enter().unwrap();
    assert_eq!(rig.at(secs(3)).passes(1), 1);
    entry.settle(100);
    assert_eq!(rig.call().quota().unwrap().remaining(), 10_000 - 100 - 1 + 10);
}

#[test]
fn a_late_credit_does_not_return_tokens_that_were_regained_and_spent() {
    let rig = Rig::new(FlowRule::new("a", 1).algorithm(Algorithm::TokenBucket).burst(100));
    let mut entry = rig.call().estimate(100).try_enter().unwrap();
    assert_eq!(rig.at(secs(99)).passes(200), 99);
    entry.settle(0);
    assert_eq!(rig.passes(200), 2);
}

#[test]
fn a_raised_limit_pays_a_debt_off_at_its_own_rate() {
    let rule =
        |limit| FlowRule::new("a", limit).id("edited").algorithm(Algorithm::TokenBucket).max_wait(secs(10));
    let rig = Rig::new(rule(10).burst(10));
    rig.call().estimate(10).try_enter().unwrap().settle(110);
    rig.reload(rule(1000).burst(10));
    assert_eq!(rig.refusal().retry_after(), Some(ms(101)));
}

#[test]
fn a_bucket_takes_a_credit_from_before_an_edit() {
    let rule =
        |limit| FlowRule::new("a", limit).id("edited").algorithm(Algorithm::TokenBucket).per(secs(100));
    let rig = Rig::new(rule(100));
    let mut entry = rig.call().estimate(90).try_enter().unwrap();
    rig.at(secs(5)).reload(rule(200));
    entry.settle(20);
    assert_eq!(rig.passes(300), 200 - 20 + 5);
}

#[test]
fn a_second_settlement_takes_back_what_the_first_has_charged() {
    for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingWindow, Algorithm::SlidingLog] {
        let rig = Rig::new(FlowRule::new("a", 100).algorithm(algorithm));
        let mut entry = rig.call().estimate(10).try_enter().unwrap();
        rig.at(ms(1200));
        [60, 100, 20].into_iter().for_each(|cost| entry.settle(cost));
        assert_eq!(rig.passes(200), 90, "{algorithm}");
    }
}

#[test]
fn a_start_that_another_rule_has_put_off_is_settled_and_reset_like_any() {
    for resets in [false, true] {
        let bucket = FlowRule::new("a", 1000).algorithm(Algorithm::TokenBucket).max_wait(secs(1));
        let log = FlowRule::new("a", 2000).algorithm(Algorithm::SlidingLog).per(secs(60));
        let rig = Rig::with_rules(RuleSet::from_iter([bucket, log]));
        drop(rig.call().count(1000).try_enter().unwrap());
        let reservation = rig.call().estimate(900).reserve().unwrap();
        rig.at(secs(10));
        let mut entry = reservation.into_entry();
        if resets {
            block_on(rig.resource.call().reset())
        } else {
            entry.settle(100)
        }
        assert_eq!(rig.passes(2000), if resets { 1000 } else { 900 });
        assert_eq!(rig.at(secs(20)).passes(2000), if resets { 1000 } else { 0 });
    }
}

#[test]
fn a_dry_run_learns_the_cost_of_a_call_that_had_no_estimate() {
    let rig = Rig::new(FlowRule::new("a", 100).dry_run(true));
    rig.call().estimate(0).try_enter().unwrap().settle(100);
    assert_eq!((rig.passes(3), rig.status().would_block), (3, 3));
}

#[test]
fn a_logs_many_debts_share_a_line_and_none_is_freed_early() {
    let rig = Rig::new(FlowRule::new("a", 2).algorithm(Algorithm::SlidingLog).per(secs(10)));
    for now in 0..2000 {
        block_on(rig.at(ms(now)).call().count(0).settle(1, ms(0)));
    }
    // By themselves, all but the last would have expired a millisecond sooner.
    assert_eq!(rig.refusal().retry_after(), Some(secs(10)));
    assert_eq!(rig.at(ms(11_999)).passes(3), 2);
}
