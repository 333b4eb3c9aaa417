//! Shedding by queue delay and criticality, in a simulated service with one worker.

use std::task::{Context, Waker};
use std::time::Duration;

use sluicegate_core::{Clock, Criticality, Kind};
use sluicegate_slots::{ConcurrencyRule, RuleSet, SystemRule};

use crate::rig::{Rig, START, Task, hold, ms, passes, secs};

/// The worker serves 400 calls a second.
const WORK: Duration = Duration::from_micros(2500);

fn shedding() -> SystemRule {
    SystemRule::new().max_queue_delay(ms(50))
}

/// Offers calls of these levels in turn, from `from` on, and gives the share of each that is served within 250 ms.
fn offer<const N: usize>(
    rig: &Rig,
    from: Duration,
    rate: u32,
    seconds: u32,
    levels: [Criticality; N],
) -> [f64; N] {
    let mut timely = [0; N];
    for number in 0..rate * seconds {
        let (arrival, kind) = (START + from + secs(1) * number / rate, number as usize % N);
        rig.clock.set(rig.clock.now().max(arrival));
        let waited = rig.clock.now() - arrival;
        if let Ok(_entry) = rig.call().inbound().criticality(levels[kind]).queued_for(waited).try_enter() {
            rig.clock.advance(WORK);
            timely[kind] += u32::from(waited < ms(250));
        }
    }
    timely.map(|calls| f64::from(calls) * N as f64 / f64::from(rate * seconds))
}

fn reading(rig: &Rig, name: &str) -> f64 {
    rig.engine.readings().iter().find(|reading| reading.name == name).unwrap().value
}

#[test]
fn an_overloaded_service_answers_what_it_can_bear_and_recovers_at_once() {
    for times in [2, 5, 50] {
        let rig = Rig::new(shedding());
        let [served] = offer(&rig, secs(0), 400 * times, 10, [Criticality::Normal]);
        assert!(served * f64::from(times) > 0.97, "{served} at {times} times the capacity");
        assert!((reading(&rig, "system_shed_ratio") - (1.0 - 1.0 / f64::from(times))).abs() < 0.02);
        assert!((0.04..0.06).contains(&reading(&rig, "system_queue_delay_seconds")));
        offer(&rig, secs(10), 280, 1, [Criticality::Normal]);
        assert_eq!(offer(&rig, secs(11), 280, 2, [Criticality::Sheddable]), [1.0]);
        assert_eq!(reading(&rig, "system_shed_ratio"), 0.0);
    }
}

#[test]
fn the_least_critical_calls_are_shed_first() {
    let rig = Rig::new(shedding());
    let levels = [Criticality::Critical, Criticality::Normal, Criticality::Sheddable];
    let [critical, normal, sheddable] = offer(&rig, secs(0), 900, 20, levels);
    assert!(
        critical > 0.99 && (0.3..0.36).contains(&normal) && sheddable < 0.02,
        "{critical} {normal} {sheddable}"
    );
}

#[test]
fn a_stall_does_not_shed_a_healthy_service() {
    for stall in [ms(80), ms(400), secs(2)] {
        let rig = Rig::new(shedding());
        for round in 0..3 {
            rig.at(secs(10) * round + stall);
            offer(&rig, secs(10) * round, 280, 10, [Criticality::Sheddable]);
        }
        assert_eq!(rig.resource.statistics().total.blocked, 0, "after {stall:?}");
    }
}

#[test]
fn a_pools_reports_shed_inbound_calls_until_they_cease() {
    let rig = Rig::new(shedding());
    for _ in 0..30 {
        rig.clock.advance(ms(10));
        rig.engine.report_queue_delay(ms(60));
    }
    assert_eq!(rig.call().inbound().try_enter().unwrap_err().kind(), Kind::System);
    assert_eq!((rig.passes(1), passes(1, &rig.call().inbound().criticality(Criticality::Critical))), (1, 1));
    rig.clock.advance(ms(100));
    assert_eq!(passes(1, &rig.call().inbound()), 1);
}

#[test]
fn calls_are_shed_while_an_executor_does_not_get_to_its_probe() {
    let rig = Rig::new(shedding());
    let mut probe = Box::pin(rig.engine.probe_queue_delay());
    let mut run_probe =
        || (0..2).for_each(|_| _ = probe.as_mut().poll(&mut Context::from_waker(Waker::noop())));
    let serve = |_: &u32| {
        rig.clock.advance(WORK);
        rig.call().inbound().try_enter().is_ok()
    };
    run_probe();
    assert!((60..100).contains(&(0..400).filter(serve).count()));
    run_probe();
    assert_eq!((0..20).filter(serve).count(), 20);
}

#[test]
fn a_rule_that_nothing_reports_to_says_that_it_is_idle() {
    let rig = Rig::new(shedding());
    let is_idle = || {
        let in_status = rig.engine.sources()[0].warnings.iter().any(|warning| warning.contains("is idle"));
        [in_status, rig.resource.rule_details(0)[0].description.contains("idle")]
    };
    assert_eq!((passes(9, &rig.call().inbound()), is_idle()), (9, [true; 2]));
    rig.engine.report_queue_delay(ms(1));
    assert_eq!(is_idle(), [false; 2]);
}

#[test]
fn a_standing_queue_of_inbound_calls_is_kept_short() {
    let rig = Rig::with_rules(
        RuleSet::new().with(shedding()).with(ConcurrencyRule::new("a", 1).max_wait(secs(10))),
    );
    let _running = rig.enter();
    let mut early = Task::waiting(rig.call().inbound());
    rig.at(ms(200));
    let mut late =
        [rig.call().inbound(), rig.call().inbound().criticality(Criticality::Critical), rig.call()]
            .map(Task::waiting);
    rig.at(ms(250));
    assert_eq!(late.each_mut().map(|task| task.run().is_some()), [true, false, false]);
    assert!(early.run().is_none());
}

#[test]
fn an_adaptive_limit_keeps_room_for_more_critical_calls() {
    for (max, expected) in [(100, [15, 5, 24]), (20, [11, 4, 5])] {
        let rig = Rig::new(ConcurrencyRule::new("a", 20).adaptive(1, max));
        drop(rig.call().criticality(Criticality::Critical).try_enter());
        let levels = [Criticality::Sheddable, Criticality::Normal, Criticality::Critical];
        let held = levels.map(|level| hold(99, &rig.call().criticality(level)));
        assert_eq!(held.each_ref().map(Vec::len), expected);
    }
}

#[test]
fn a_dry_runs_shorter_delay_does_not_make_a_queue_stand() {
    let rig = Rig::new(SystemRule::new().max_queue_delay(ms(100)));
    let trial = SystemRule::new().max_queue_delay(ms(5)).dry_run(true);
    rig.engine.source("trial").load(RuleSet::new().with(trial)).unwrap();
    for delay in [10; 100].into_iter().chain([150]) {
        rig.clock.advance(ms(10));
        assert_eq!(passes(1, &rig.call().inbound().queued_for(ms(delay))), 1, "{delay}");
    }
}
