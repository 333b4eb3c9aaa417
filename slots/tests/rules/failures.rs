//! Dependencies that fail slowly or rarely, an operator's switch, and pauses.

use std::future::{pending, ready};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use pollster::block_on;
use sluicegate_core::{BreakerState, Kind, RunError};
use sluicegate_slots::{BreakerRule, FlowRule, Force, RuleSet, Trigger};

use crate::rig::{Rig, Task, passes, secs, touchy_breaker};

#[test]
fn failures_in_a_row_open_a_breaker_however_slowly_they_come() {
    let rule = BreakerRule::new("a", Trigger::ConsecutiveErrors(2));
    for rule in [rule.clone(), rule.by("user")] {
        let rig = Rig::new(rule);
        for fails in [true, true, false, true, true, true] {
            rig.clock.advance(secs(3600));
            let entry = rig.enter();
            if fails { entry.fail() } else { drop(entry) }
        }
        assert_eq!(rig.refusal().kind(), Kind::Breaker);
        rig.clock.advance(secs(5));
        drop(rig.enter());
        rig.enter().fail();
        assert_eq!(rig.passes(1), 1, "the row begins anew once it has closed");
    }
}

#[test]
fn a_forced_breaker_stays_as_it_is_told() {
    let rule = touchy_breaker().id("partner");
    let rig = Rig::new(rule.clone().force(Force::Open));
    assert_eq!((rig.at(secs(600)).passes(3), rig.breaker()), (0, BreakerState::Open));
    rig.reload(rule.clone());
    rig.enter().fail();
    assert_eq!(rig.passes(1), 0);
    rig.reload(rule.force(Force::Closed));
    (0..9).for_each(|_| rig.enter().fail());
    assert_eq!(rig.breaker(), BreakerState::Closed);
}

#[test]
fn a_default_breaker_leaves_out_resources_that_have_their_own() {
    let default = BreakerRule::new(".*", Trigger::Errors(0)).min_calls(1).regex(true).default_for_all(true);
    let rig = Rig::with_rules(RuleSet::new().with(default).with(BreakerRule::new("a", Trigger::Errors(9))));
    let after_a_failure = |name| {
        rig.engine.try_enter(name).unwrap().fail();
        rig.engine.try_enter(name).is_ok()
    };
    assert_eq!(["a", "b"].map(after_a_failure), [true, false]);
}

#[test]
fn running_out_of_time_is_a_failure() {
    let rig = Rig::new(touchy_breaker());
    let mut run = pin!(rig.call().run_within(secs(2), pending::<()>(), |()| false));
    let mut poll = || run.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    assert!(poll().is_pending());
    rig.clock.advance(secs(2));
    assert!(matches!(poll(), Poll::Ready(Err(RunError::TimedOut))));
    assert_eq!(rig.breaker(), BreakerState::Open);
}

#[test]
fn the_caller_says_which_results_are_failures() {
    let rig = Rig::new(touchy_breaker());
    let run = |status: u16| block_on(rig.call().run_within(secs(2), ready(status), |status| *status >= 500));
    assert!(matches!([404, 503, 200].map(run), [Ok(404), Ok(503), Err(RunError::Blocked(_))]));
}

#[test]
fn a_pause_needs_no_rule_and_holds_for_its_keys_only() {
    let rig = Rig::with_rules(RuleSet::new());
    rig.user("ann").pause(secs(120));
    rig.user("ann").pause(secs(1));
    assert_eq!((rig.refusal().kind(), rig.refusal().retry_after()), (Kind::Paused, Some(secs(120))));
    assert_eq!((passes(1, &rig.user("bob")), passes(1, &rig.call().key("plan", "pro"))), (1, 0));
    rig.reload(FlowRule::new("a", 5));
    assert_eq!((rig.at(secs(119)).passes(9), rig.at(secs(120)).passes(9)), (0, 5));
}

#[test]
fn a_paused_resource_holds_back_waiting_calls_until_it_is_reset() {
    let rig = Rig::new(FlowRule::new("a", 1).max_wait(secs(60)));
    drop(rig.enter());
    let mut waiting = Task::waiting(rig.call());
    rig.resource.call().pause(secs(30));
    rig.at(secs(10));
    assert!(waiting.run().is_none());
    assert_eq!(passes(1, &rig.user("bob")), 0);
    block_on(rig.resource.call().reset());
    assert!(waiting.run().unwrap().is_ok());
}

#[test]
fn a_pause_tells_arguments_apart_and_a_missing_value_from_any_other() {
    let rig = Rig::new(FlowRule::new("a", 100));
    let (call, passes) =
        (|| rig.resource.call(), |call: sluicegate_core::Call<'_, '_>| call.try_enter().is_ok());
    call().arg("ann").pause(secs(5));
    assert_eq!([passes(call().arg("ann")), passes(call().arg("bob")), passes(call())], [false, true, true]);

    rig.user("eve").key("plan", None::<&str>).pause(secs(5));
    assert_eq!([passes(rig.user("eve")), passes(rig.user("eve").key("plan", "pro"))], [false, true]);

    call().pause(secs(5));
    pollster::block_on(call().arg("ann").reset());
    assert!(!passes(call().arg("bob")));
}

#[test]
fn a_pooled_breaker_that_is_moved_to_other_names_starts_closed_and_goes_on_telling() {
    let on = |pattern: &str| {
        let mut rule = touchy_breaker().id("moved").regex(true).pooled(true);
        rule.resource = pattern.into();
        rule
    };
    let rig = Rig::new(on("a"));
    let changes = rig.watch_breakers();
    rig.enter().fail();
    rig.reload(on("new"));
    rig.engine.try_enter("new").unwrap().fail();
    assert_eq!(
        changes(),
        [BreakerState::Open, BreakerState::Closed, BreakerState::Open].map(|to| (None, to))
    );
}

#[test]
fn pauses_that_are_over_leave_room_for_those_by_other_keys() {
    let rig = Rig::with_rules(RuleSet::new());
    rig.user("eve").pause(secs(1000));
    for (second, name) in (0..40).map(|number| (2 * number, format!("key{number}"))) {
        let call = || rig.resource.call().key(&name, 1);
        rig.at(secs(second));
        call().pause(secs(1));
        assert_eq!(passes(1, &call()), 0, "{name}");
    }
    rig.user("ann").pause(secs(2000));
    block_on(rig.user("ann").reset());
    assert_eq!(["ann", "eve"].map(|user| passes(1, &rig.user(user))), [1, 0]);
}
