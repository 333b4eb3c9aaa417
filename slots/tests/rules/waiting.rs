//! A call that waits holds nothing, and every rule judges it when it starts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use sluicegate_core::internal::{Profile, StartCheck};
use sluicegate_core::slot::{
    Attempt, Check, Completion, Decision, Grant, Planner, Refusal, Retry, RuleName, Slot, Stage, Ticket,
};
use sluicegate_core::{BreakerState, Criticality, Kind};
use sluicegate_slots::{Algorithm, BreakerRule, ConcurrencyRule, FlowRule, RuleSet, SystemRule, Trigger};

use crate::rig::{Rig, Task, each_form, is_paced, line_up, ms, passes, secs, settle, touchy_breaker};

fn pacer(limit: u32) -> FlowRule {
    FlowRule::new("a", limit).algorithm(Algorithm::LeakyBucket).max_wait(secs(10))
}

/// Steps the clock until no task is left, and gives the millisecond at which each ended, with the kind that refused it.
fn play(rig: &Rig, step: u64, tasks: &mut [Option<Task<'_>>], fails: bool) -> Vec<(u64, Option<Kind>)> {
    let (mut ends, mut now) = (vec![(0, None); tasks.len()], 0);
    while tasks.iter().any(Option::is_some) {
        now += step;
        rig.clock.advance(ms(step));
        settle(tasks, |number, result| {
            ends[number] = (now, result.as_ref().err().map(|blocked| blocked.kind()));
            result.into_iter().filter(|_| fails).for_each(|entry| entry.fail());
        });
    }
    ends
}

fn started(ends: &[(u64, Option<Kind>)]) -> Vec<u64> {
    ends.iter().filter(|(_, refusal)| refusal.is_none()).map(|(at, _)| *at).collect()
}

#[test]
fn calls_move_up_when_one_before_them_gives_up() {
    for rule in each_form(1) {
        let rig = Rig::new(rule.clone().max_wait(secs(10)));
        assert_eq!(rig.passes(1), 1);
        let mut tasks = line_up(5, &rig.call());
        tasks.drain(..3);
        assert_eq!(started(&play(&rig, 100, &mut tasks, false)), [1000, 2000], "{rule}");
    }
}

#[test]
fn a_call_that_could_not_start_in_time_is_refused_on_arrival() {
    for rule in each_form(2) {
        let rig = Rig::new(rule.clone().max_wait(secs(3)));
        rig.passes(2);
        let _tasks = line_up(6, &rig.call());
        let blocked = Task::new(rig.call()).run().unwrap().unwrap_err();
        let is_bucket = is_paced(&rule) || rule.algorithm == Algorithm::TokenBucket;
        assert_eq!(blocked.retry_after(), Some(if is_bucket { ms(500) } else { secs(1) }), "{rule}");
    }
}

#[test]
fn a_newcomer_does_not_take_the_turn_of_a_call_that_waits() {
    for rule in each_form(1) {
        let rig = Rig::new(rule.clone().max_wait(secs(10)));
        assert_eq!(rig.passes(1), 1);
        let mut task = Task::waiting(rig.call());
        assert_eq!(rig.at(secs(1)).passes(1), 0, "{rule}");
        assert_eq!(task.run().unwrap().unwrap().waited(), secs(1), "{rule}");
    }
}

#[test]
fn calls_that_are_polled_late_still_keep_the_limit() {
    for rule in each_form(1) {
        let rig = Rig::new(rule.clone().max_wait(secs(10)));
        assert_eq!(rig.passes(1), 1);
        let mut tasks = line_up(3, &rig.call());
        rig.at(ms(4900));
        assert_eq!(started(&play(&rig, 100, &mut tasks, false)), [100, 1100, 2100], "{rule}");
    }
}

#[test]
fn a_call_that_nothing_polls_keeps_its_turn_for_a_moment_only() {
    for rule in each_form(1) {
        let rig = Rig::new(rule.clone().max_wait(secs(10)));
        assert_eq!(rig.passes(1), 1);
        let mut hung = Task::waiting(rig.call());
        let ends = play(&rig, 1, &mut line_up(1, &rig.call()), false);
        assert!(matches!(started(&ends)[..], [1010..=1020]), "{ends:?} under {rule}");
        assert!(
            hung.run().is_none() && started(&play(&rig, 10, &mut [Some(hung)], false)).len() == 1,
            "{rule}"
        );
    }
}

#[test]
fn a_high_rate_is_kept_though_timers_are_late() {
    for rule in [pacer(5000), pacer(5000).algorithm(Algorithm::TokenBucket).burst(1)] {
        let rig = Rig::new(rule.clone());
        assert_eq!(rig.passes(1), 1);
        let ends = play(&rig, 2, &mut line_up(500, &rig.call()), false);
        assert_eq!((started(&ends).len(), ends[499].0), (500, 100), "{rule}");
    }
}

#[test]
fn a_breaker_that_opens_stops_the_calls_that_wait() {
    let breaker = BreakerRule::new("a", Trigger::Errors(3)).window(secs(3600)).open_for(secs(3600));
    let rig = Rig::with_rules(RuleSet::new().with(pacer(50)).with(breaker));
    rig.enter().fail();
    let ends = play(&rig, 10, &mut line_up(99, &rig.call()), true);
    assert_eq!(started(&ends), [20, 40, 60, 80]);
    assert!(ends[4..].iter().all(|(_, refusal)| *refusal == Some(Kind::Breaker)));
    assert_eq!(Task::new(rig.call()).run().unwrap().unwrap_err().kind(), Kind::Breaker);
}

#[test]
fn a_call_that_waits_takes_no_probe() {
    let rig = Rig::with_rules(RuleSet::new().with(pacer(1).by("user").per(secs(8))).with(touchy_breaker()));
    rig.enter().fail();
    let _waiting = Task::waiting(rig.at(secs(5)).call());
    assert_eq!((passes(1, &rig.user("bob")), rig.breaker()), (1, BreakerState::Closed));
}

#[test]
fn time_in_a_queue_is_not_latency() {
    let slow = BreakerRule::new("a", Trigger::SlowRatio { ratio: 0.5, slow_after: ms(200) }).min_calls(1);
    let rules = RuleSet::new().with(pacer(10)).with(slow).with(SystemRule::new().max_avg_latency(ms(200)));
    let rig = Rig::with_rules(rules);
    assert_eq!(rig.passes(1), 1);
    assert_eq!(started(&play(&rig, 50, &mut line_up(30, &rig.call().inbound()), false)).len(), 30);
    let reserved: Vec<_> = (0..9).map(|_| rig.call().inbound().reserve().unwrap()).collect();
    rig.clock.advance(secs(1));
    reserved
        .into_iter()
        .enumerate()
        .filter(|(number, _)| number % 2 == 0)
        .for_each(|(_, it)| drop(it.into_entry()));
    assert_eq!(
        (rig.resource.statistics().total.latency, rig.breaker()),
        (Duration::ZERO, BreakerState::Closed)
    );
}

#[test]
fn a_call_that_waits_holds_no_place() {
    for cap in [ConcurrencyRule::new("a", 4), ConcurrencyRule::new("a", 4).by("user")] {
        let rig = Rig::with_rules(RuleSet::new().with(pacer(50)).with(cap));
        assert_eq!(rig.passes(1), 1);
        let mut tasks = line_up(39, &rig.call());
        assert_eq!(rig.resource.statistics().in_flight, 0);
        assert_eq!(started(&play(&rig, 10, &mut tasks, false)).len(), 39);
    }
}

#[test]
fn a_full_concurrency_limit_refuses_only_the_calls_whose_turn_comes_meanwhile() {
    let rig = Rig::with_rules(RuleSet::new().with(pacer(10)).with(ConcurrencyRule::new("a", 1)));
    let running = rig.enter();
    let (mut tasks, mut refused) = (line_up(5, &rig.call()), Vec::new());
    for now in [100, 200] {
        rig.at(ms(now));
        settle(&mut tasks, |number, result| refused.push((number, result.unwrap_err().kind())));
    }
    assert_eq!(refused, [(0, Kind::Concurrency), (1, Kind::Concurrency)]);
    drop(running);
    // The refused calls spent nothing, so the next starts as soon as it sees the room.
    assert_eq!(started(&play(&rig, 50, &mut tasks[2..], false)), [50, 150, 250]);
}

#[test]
fn a_line_goes_on_as_soon_as_the_rule_that_refused_its_first_call_has_room() {
    let slow = || pacer(1).per(secs(2));
    let (cap, probing) = (ConcurrencyRule::new("a", 1), touchy_breaker().open_for(ms(1)));
    for rules in [
        RuleSet::new().with(slow()).with(cap.clone()),
        RuleSet::new().with(slow().by("user")).with(cap.by("user")),
        RuleSet::new().with(slow()).with(probing.clone()),
        RuleSet::new().with(slow().by("user")).with(probing.by("user")),
    ] {
        let rig = Rig::with_rules(rules.clone());
        let call = || rig.user("ann");
        call().try_enter().unwrap().fail();
        rig.at(secs(2));
        let running = call().try_enter().unwrap();
        let (mut tasks, mut refused) = (line_up(3, &call()), Vec::new());
        for now in [4000, 4500] {
            rig.at(ms(now));
            settle(&mut tasks, |number, result| refused.push((number, result.is_err())));
        }
        assert_eq!(refused, [(0, true)], "{rules:?}");
        drop(running);
        assert_eq!(started(&play(&rig, 10, &mut tasks[1..], false)), [10, 2010], "{rules:?}");
    }
}

#[test]
fn a_line_goes_on_as_soon_as_the_system_has_room() {
    let rig = Rig::with_rules(RuleSet::new().with(pacer(1)).with(SystemRule::new().max_concurrency(1)));
    assert_eq!(rig.passes(1), 1);
    let (mut tasks, mut refused) = (line_up(3, &rig.call().inbound()), Vec::new());
    let running = rig.engine.call("b").inbound().try_enter().unwrap();
    for now in [1000, 1500] {
        rig.at(ms(now));
        settle(&mut tasks, |number, result| refused.push((number, result.unwrap_err().kind())));
    }
    assert_eq!(refused, [(0, Kind::System)]);
    drop(running);
    assert_eq!(started(&play(&rig, 10, &mut tasks[1..], false)), [10, 1010]);
}

#[test]
fn a_line_pauses_only_briefly_for_a_refusal_whose_end_nothing_tells() {
    /// Refuses while it is set, with no forecast, as a rule on the processor does.
    #[derive(Clone, Default)]
    struct Shut(Arc<AtomicBool>);

    impl Slot for Shut {
        fn plan(&self, planner: &mut Planner<'_>) {
            let label = planner.label(RuleName::new(Kind::Custom("shut")));
            planner.add(Stage::Breaker, label, Arc::new(self.clone()));
        }
    }

    impl Check for Shut {
        fn reserve(&self, _attempt: &Attempt<'_>) -> Decision {
            if self.0.load(SeqCst) { Decision::Refuse(Refusal::new(Retry::Unknown)) } else { Decision::Pass }
        }

        fn at_start(&self) -> Option<&dyn StartCheck> {
            Some(self)
        }
    }

    impl StartCheck for Shut {
        fn profile(&self) -> Profile {
            Profile::default()
        }
    }

    let rig = Rig::new(pacer(1).per(secs(2)));
    let shut = rig.engine.add_slot(Shut::default());
    assert_eq!(rig.passes(1), 1);
    let (mut tasks, mut refused) = (line_up(3, &rig.call()), Vec::new());
    shut.0.store(true, SeqCst);
    rig.at(secs(2));
    settle(&mut tasks, |number, result| refused.push((number, result.unwrap_err().kind())));
    assert_eq!(refused, [(0, Kind::Custom("shut"))]);
    shut.0.store(false, SeqCst);
    assert_eq!(started(&play(&rig, 10, &mut tasks[1..], false)), [100, 2100]);
}

#[test]
fn a_throttled_user_does_not_hold_up_the_others_in_a_common_queue() {
    let rig = Rig::with_rules(RuleSet::from_iter([pacer(10), pacer(1).by("user")]));
    assert_eq!(passes(1, &rig.user("eve")), 1);
    let mut tasks = Vec::from(["ann", "ann", "ann", "bob"].map(|user| Some(Task::waiting(rig.user(user)))));
    assert_eq!(started(&play(&rig, 50, &mut tasks, false)), [100, 1100, 2100, 200]);
}

#[test]
fn the_most_critical_calls_go_first() {
    let rig = Rig::new(pacer(10));
    assert_eq!(rig.passes(1), 1);
    let levels = [Criticality::Sheddable, Criticality::Normal, Criticality::Critical, Criticality::Normal];
    let mut tasks = levels.map(|level| Some(Task::waiting(rig.call().criticality(level))));
    assert_eq!(started(&play(&rig, 50, &mut tasks, false)), [400, 200, 100, 300]);
}

#[test]
fn an_edit_or_a_removal_reaches_the_calls_that_wait() {
    let rig = Rig::new(pacer(1).id("edited"));
    assert_eq!(rig.passes(1), 1);
    let mut tasks = line_up(5, &rig.call());
    rig.reload(pacer(10).id("edited"));
    assert_eq!(started(&play(&rig, 50, &mut tasks[..2], false)), [100, 200]);
    rig.engine.load(RuleSet::new()).unwrap();
    assert_eq!(started(&play(&rig, 1, &mut tasks[2..], false)), [1, 1, 1]);

    rig.reload(pacer(1).id("edited"));
    assert_eq!(rig.passes(1), 1);
    let mut tasks = line_up(2, &rig.call());
    rig.reload(pacer(0).id("edited"));
    assert_eq!(play(&rig, 1, &mut tasks, false), [(1, Some(Kind::Flow)); 2]);
}

#[test]
fn a_call_that_waits_and_starts_is_no_refusal_to_count() {
    for rule in each_form(1).map(|rule| rule.max_wait(secs(2)).count_blocked(true)) {
        let dry_run = FlowRule::new("a", 0).dry_run(true).by("user");
        let rig = Rig::with_rules(RuleSet::from_iter([dry_run, rule.clone()]));
        assert_eq!(rig.passes(1), 1);
        assert_eq!(started(&play(&rig, 100, &mut line_up(2, &rig.call()), false)), [1000, 2000], "{rule}");
        assert_eq!((rig.status().would_block, rig.resource.statistics().total.blocked), (3, 0), "{rule}");
    }
}

#[test]
fn a_prioritised_call_waits_for_the_next_bucket() {
    let rig = Rig::new(FlowRule::new("a", 3));
    assert_eq!([rig.at(ms(100)).passes(1), rig.at(ms(700)).passes(2)], [1, 2]);
    let mut tasks = line_up(1, &rig.call().prioritized());
    assert!(Task::new(rig.call().prioritized()).run().unwrap().is_err());
    assert_eq!(started(&play(&rig, 100, &mut tasks, false)), [300]);
}

#[test]
fn a_slot_of_ones_own_is_asked_once_however_long_the_call_waits() {
    /// Counts what is reserved, refunded and finished.
    #[derive(Clone, Default)]
    struct Own(Arc<[AtomicU32; 3]>);

    impl Slot for Own {
        fn plan(&self, planner: &mut Planner<'_>) {
            for stage in [Stage::Access, Stage::Breaker] {
                let label = planner.label(RuleName::new(Kind::Custom("own")));
                planner.add(stage, label, Arc::new(self.clone()));
            }
        }
    }

    impl Check for Own {
        fn reserve(&self, _attempt: &Attempt<'_>) -> Decision {
            self.0[0].fetch_add(1, SeqCst);
            Decision::Grant(Grant::new([0; 3]).held())
        }

        fn refund(&self, _ticket: Ticket, _count: u32) {
            self.0[1].fetch_add(1, SeqCst);
        }

        fn finish(&self, _token: u64, completion: &Completion) {
            assert_eq!((completion.latency, completion.delay), (0, 100_000_000));
            self.0[2].fetch_add(1, SeqCst);
        }
    }

    let rig = Rig::with_rules(RuleSet::new().with(pacer(10)).with(ConcurrencyRule::new("a", 1)));
    assert_eq!(rig.passes(1), 1);
    let own = rig.engine.add_slot(Own::default());
    let mut tasks = line_up(2, &rig.call());
    tasks.remove(0);
    assert_eq!(started(&play(&rig, 50, &mut tasks, false)), [100]);
    assert_eq!(own.0.each_ref().map(|count| count.load(SeqCst)), [4, 2, 2]);
}
