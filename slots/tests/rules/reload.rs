//! A reload forgets nothing, and a bad one changes nothing.

use sluicegate_core::BreakerState::{Closed, HalfOpen, Open};
use sluicegate_core::slot::{Planner, Slot};
use sluicegate_core::{Engine, ManualClock};
use sluicegate_slots::{Algorithm, BreakerRule, FlowRule, RuleSet, SystemRule, Trigger};

use crate::rig::{
    Rig, burst_of, each_algorithm, each_form, hold, is_paced, ms, passes, secs, start, touchy_breaker,
};

fn with_limit(rule: &FlowRule, limit: u32) -> FlowRule {
    let mut edited = rule.clone();
    edited.limit = limit.into();
    edited
}

fn each_bursty_form(limit: u32) -> impl Iterator<Item = FlowRule> {
    each_form(limit).filter(|rule| !is_paced(rule)).map(|rule| rule.id("edited"))
}

#[test]
fn an_unchanged_rule_keeps_its_state_wherever_it_moves_in_the_list() {
    for rule in each_form(5).map(|rule| rule.per(secs(3600))) {
        let (wide, elsewhere) = (FlowRule::new("a", 100), FlowRule::new("b", 1));
        let rig = Rig::with_rules(RuleSet::from_iter([rule.clone(), wide.clone()]));
        assert_eq!(rig.passes(5), burst_of(&rule));
        rig.at(secs(30)).engine.load(RuleSet::from_iter([elsewhere, wide, rule.clone()])).unwrap();
        assert_eq!(rig.passes(1), 0, "{rule}");
    }
}

#[test]
fn a_raised_limit_gives_only_the_difference() {
    for (before, after) in [(10, 12), (20_000, 20_002)] {
        for rule in each_bursty_form(before) {
            let rig = Rig::new(rule.clone());
            assert_eq!(rig.passes(1) + passes(1, &rig.call().count(before - 1)), 2);
            rig.reload(with_limit(&rule, after));
            assert_eq!(rig.passes(10), 2, "{rule}");
        }
    }
}

#[test]
fn a_lowered_limit_counts_what_was_spent_and_no_lease() {
    for rule in each_bursty_form(20_000) {
        let rig = Rig::new(rule.clone());
        assert_eq!(rig.passes(4), 4);
        rig.reload(with_limit(&rule, 6));
        assert_eq!(rig.passes(10), 2, "{rule}");
    }
}

#[test]
fn an_edited_pacer_spaces_the_next_call_from_the_last() {
    for rule in each_form(10).filter(is_paced).map(|rule| rule.id("edited").max_wait(secs(1))) {
        let rig = Rig::new(rule.clone());
        assert_eq!([(); 2].map(|()| start(rig.call().reserve().unwrap())), [ms(0), ms(100)]);
        rig.reload(with_limit(&rule, 20));
        assert_eq!(start(rig.call().reserve().unwrap()), ms(150));
    }
}

#[test]
fn an_edited_log_frees_each_permit_when_it_would_have_expired() {
    let log = FlowRule::new("a", 2).id("edited").algorithm(Algorithm::SlidingLog);
    let rig = Rig::new(log.clone());
    assert_eq!(rig.at(ms(100)).passes(1) + rig.at(ms(300)).passes(1), 2);
    rig.reload(with_limit(&log, 1));
    assert_eq!(rig.refusal().retry_after(), Some(ms(1000)));
    rig.reload(log.per(secs(2)));
    assert_eq!(rig.refusal().retry_after(), Some(ms(1800)));
}

#[test]
fn a_longer_period_does_not_bring_back_what_a_log_had_let_go() {
    let log = FlowRule::new("a", 10).id("edited").algorithm(Algorithm::SlidingLog);
    let rig = Rig::new(log.clone().per(secs(10)));
    assert_eq!(rig.passes(9) + rig.at(secs(9)).passes(1), 10);
    rig.at(secs(15)).reload(log.per(secs(60)));
    assert_eq!(rig.passes(20), 9);
}

#[test]
fn an_edited_token_bucket_gains_at_the_old_rate_until_the_edit() {
    let bucket = FlowRule::new("a", 10).id("edited").algorithm(Algorithm::TokenBucket).burst(100);
    let rig = Rig::new(bucket.clone());
    assert_eq!(rig.passes(100), 100);
    rig.at(secs(1)).reload(with_limit(&bucket, 50));
    assert_eq!(rig.at(secs(2)).passes(100), 60);
}

#[test]
fn a_token_bucket_gains_nothing_from_the_time_that_a_reload_takes() {
    /// Stands for the other resources of a long reload, during which calls go on.
    struct Meanwhile(std::sync::Mutex<Option<Box<dyn FnOnce() + Send>>>);

    impl Slot for Meanwhile {
        fn plan(&self, _planner: &mut Planner<'_>) {
            self.0.lock().unwrap().take().into_iter().for_each(|work| work());
        }
    }

    let clock = ManualClock::new();
    let engine = Engine::with_clock(clock.clone());
    let meanwhile = engine.add_slot(Meanwhile(None.into()));
    let bucket = FlowRule::new("a", 10).id("edited").algorithm(Algorithm::TokenBucket);
    engine.load(RuleSet::new().with(bucket.clone())).unwrap();
    let resource = engine.resource("a");
    *meanwhile.0.lock().unwrap() = Some(Box::new(move || {
        clock.advance(ms(500));
        assert_eq!(passes(20, &resource.call()), 10);
    }));
    engine.load(RuleSet::new().with(with_limit(&bucket, 12))).unwrap();
    assert_eq!(passes(20, &engine.call("a")), 2);
}

#[test]
fn a_change_of_algorithm_keeps_what_was_spent() {
    for before in each_bursty_form(10).map(|rule| rule.per(secs(60))) {
        for algorithm in Algorithm::ALL {
            let (rig, after) = (Rig::new(before.clone()), before.clone().algorithm(*algorithm));
            assert_eq!(rig.at(secs(1)).passes(7), 7);
            rig.reload(after.clone());
            assert_eq!(rig.passes(10), if is_paced(&after) { 0 } else { 3 }, "from {before} to {after}");
            assert_eq!(rig.at(secs(121)).passes(20), burst_of(&after), "from {before} to {after}");
        }
    }
}

#[test]
fn a_pacer_hands_its_last_call_to_any_algorithm() {
    for after in each_bursty_form(10) {
        let rig = Rig::new(after.clone().algorithm(Algorithm::LeakyBucket));
        assert_eq!(rig.passes(1), 1);
        rig.reload(after.clone());
        assert_eq!(rig.passes(20), 9, "{after}");
    }
}

#[test]
fn a_change_of_period_or_queue_keeps_what_was_spent() {
    for rule in each_bursty_form(10) {
        for edited in [rule.clone().per(secs(60)), rule.clone().max_wait(secs(30))] {
            let rig = Rig::new(rule.clone());
            assert_eq!(rig.passes(7), 7);
            rig.reload(edited.clone());
            assert_eq!(rig.passes(10), 3, "{edited}");
        }
    }
}

#[test]
fn a_limit_that_is_shut_and_opened_again_remembers() {
    for rule in each_bursty_form(10) {
        let rig = Rig::new(rule.clone());
        assert_eq!(rig.passes(7), 7);
        rig.reload(with_limit(&rule, 0));
        assert_eq!(rig.passes(1), 0, "{rule}");
        rig.reload(rule.clone());
        assert_eq!(rig.passes(10), 3, "{rule}");
    }
}

#[test]
fn a_new_override_keeps_what_its_key_has_spent() {
    for rule in each_bursty_form(3).filter(|rule| rule.by.is_some()) {
        let rig = Rig::new(rule.clone());
        assert_eq!(rig.passes(5), 3);
        rig.reload(rule.clone().override_for("ann", 5));
        assert_eq!(rig.passes(5), 2, "{rule}");
    }
}

#[test]
fn a_reservation_from_before_an_edit_is_refunded_after_it() {
    for rule in each_form(1).map(|rule| rule.id("edited")) {
        let rig = Rig::new(rule.clone());
        let reservation = rig.call().reserve().unwrap();
        rig.reload(with_limit(&rule, 2));
        drop(reservation);
        assert_eq!(rig.passes(5), burst_of(&with_limit(&rule, 2)), "{rule}");
    }
}

#[test]
fn a_removed_rule_stops_at_once_and_its_state_goes_with_it() {
    for rule in each_algorithm(1).map(|rule| rule.id("gone").per(secs(60))) {
        let rig = Rig::new(rule.clone());
        assert_eq!(rig.passes(3), 1);
        rig.engine.load(RuleSet::new()).unwrap();
        assert_eq!(rig.passes(3), 3);
        rig.reload(rule.clone());
        assert_eq!(rig.passes(3), 1, "{rule}");
    }
}

#[test]
fn a_new_default_window_counts_the_calls_of_the_last_second() {
    let rig = Rig::with_rules(RuleSet::new());
    assert_eq!(rig.at(ms(400)).passes(3) + rig.at(ms(600)).passes(4), 7);
    rig.reload(FlowRule::new("a", 10));
    assert_eq!([rig.passes(10), rig.at(ms(1000)).passes(10)], [3, 3]);
}

#[test]
fn an_edited_system_rule_keeps_its_counts() {
    let rig = Rig::new(SystemRule::new().max_qps(3).max_concurrency(3));
    let entries = hold(5, &rig.call().inbound());
    rig.reload(SystemRule::new().max_qps(5).max_concurrency(4));
    assert_eq!((entries.len(), hold(5, &rig.call().inbound()).len()), (3, 1));
    assert_eq!(passes(5, &rig.call().inbound()), 1);
}

#[test]
fn an_edited_breaker_stays_open_until_the_same_moment() {
    let slow = Trigger::SlowRatio { ratio: 0.5, slow_after: secs(1) };
    let edits = [
        touchy_breaker().min_calls(50).open_for(secs(60)),
        touchy_breaker().window(secs(10)).buckets(5),
        BreakerRule::new("a", slow),
    ];
    for (edited, keyed) in edits.into_iter().flat_map(|edited| [(edited.clone(), false), (edited, true)]) {
        let named = |rule: BreakerRule| if keyed { rule.id("edited").by("user") } else { rule.id("edited") };
        let rig = Rig::new(named(touchy_breaker()));
        rig.enter().fail();
        let changes = rig.watch_breakers();
        rig.at(secs(2)).reload(named(edited.clone()));
        assert_eq!((rig.refusal().retry_after(), changes()), (Some(secs(3)), vec![]), "{edited}");
        assert_eq!(rig.at(secs(5)).passes(3), 3, "{edited}");
    }
}

#[test]
fn a_probe_in_flight_closes_a_breaker_whose_threshold_was_edited() {
    let rig = Rig::new(touchy_breaker().id("edited"));
    rig.enter().fail();
    let probe = rig.at(secs(5)).enter();
    rig.reload(touchy_breaker().id("edited").min_calls(9));
    assert_eq!((rig.breaker(), rig.passes(1)), (HalfOpen, 0));
    drop(probe);
    assert_eq!(rig.breaker(), Closed);
}

#[test]
fn listeners_hear_nothing_of_a_breaker_that_an_edit_has_replaced() {
    let breaker = || touchy_breaker().id("edited");
    for last in [breaker().window(secs(10)), breaker().id("another")] {
        let rig = Rig::new(breaker());
        let (changes, old) = (rig.watch_breakers(), rig.enter());
        rig.reload(breaker().probes(2));
        rig.reload(last);
        old.fail();
        assert_eq!((rig.breaker(), changes()), (Closed, vec![]));
    }
}

#[test]
fn listeners_hear_that_a_removed_breaker_is_no_longer_open() {
    let rig = Rig::new(touchy_breaker());
    let changes = rig.watch_breakers();
    rig.enter().fail();
    rig.engine.load(RuleSet::new()).unwrap();
    assert_eq!(changes(), [(None, Open), (None, Closed)]);
}

#[test]
fn invalid_rules_change_nothing_and_show_in_the_status() {
    let good = RuleSet::new().with(FlowRule::new("a", 2));
    let rig = Rig::with_rules(good.clone());
    assert_eq!(rig.passes(1), 1);
    let twins = [FlowRule::new("a", 9).id("twin"), FlowRule::new("b", 9).id("twin")];
    let negative = [FlowRule::new("a", 9), FlowRule::new("b", -1)];
    for (rules, cause) in [(twins, "duplicate `id`"), (negative, "must not be negative")] {
        assert!(rig.engine.load(RuleSet::from_iter(rules)).unwrap_err().to_string().contains(cause));
        assert!(rig.engine.source("code").status().error.unwrap().contains(cause));
    }
    assert_eq!((rig.passes(5), RuleSet::in_force(&rig.engine, "code")), (1, good));
}

#[test]
fn each_source_replaces_only_its_own_rules() {
    let rig = Rig::with_rules(RuleSet::new());
    let (file, centre) = (rig.engine.source("file"), rig.engine.source("centre"));
    let hourly = |limit: u32| RuleSet::new().with(FlowRule::new("a", limit).id("same").per(secs(3600)));
    file.load(hourly(5)).unwrap();
    centre.load(hourly(2)).unwrap();
    assert_eq!(rig.passes(9), 2);
    centre.load(RuleSet::new()).unwrap();
    assert_eq!(rig.passes(9), 3);
    assert_eq!(rig.status().source.as_deref(), Some("file"));
    file.remove();
    assert_eq!(rig.passes(9), 9);
}

#[test]
fn the_count_of_refusals_survives_an_edit() {
    let rig = Rig::new(FlowRule::new("a", 0).id("edited"));
    assert_eq!(rig.passes(3), 0);
    rig.reload(FlowRule::new("a", 1).id("edited").by("user"));
    assert_eq!((rig.passes(3), rig.status().blocked), (1, 5));
}

#[test]
fn a_spent_override_stays_spent_when_its_key_does_not_show_the_value() {
    let long = "v".repeat(1000);
    for rule in each_algorithm(10).filter(|rule| !is_paced(rule)) {
        let rule =
            rule.id("edited").by("user").override_for("vip", 100).override_for(&long, 100).per(secs(3600));
        for (rule, user) in [(rule.clone().origin("other"), "vip"), (rule, &long)] {
            let rig = Rig::new(rule.clone());
            let spend = || passes(500, &rig.user(user).origin("web"));
            assert_eq!(spend(), 100);
            let edits = [rule.clone(), with_limit(&rule, 5), rule.clone().algorithm(Algorithm::TokenBucket)];
            for (origin, edited) in ["x", "y", "z"].into_iter().zip(edits) {
                rig.engine
                    .load(RuleSet::from_iter([edited.clone(), FlowRule::new("a", 5).origin(origin)]))
                    .unwrap();
                assert_eq!(spend(), 0, "{edited}");
            }
        }
    }
}
