//! A name or a key keeps its limit however many others there are.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use sluicegate_core::slot::{Attempt, Check, Decision, Planner, RuleName, Slot, Stage};
use sluicegate_core::{Engine, Kind, OVERFLOW_NAME};
use sluicegate_slots::{Algorithm, BreakerRule, ConcurrencyRule, FlowRule, RuleSet, Trigger};

use crate::rig::{Rig, Task, each_algorithm, hold, is_paced, passes, secs, touchy_breaker};

const DAY: u64 = 86_400;

fn daily(resource: &str, limit: u32) -> FlowRule {
    FlowRule::new(resource, limit).per(secs(DAY)).algorithm(Algorithm::FixedWindow)
}

fn patterns() -> RuleSet {
    RuleSet::new()
        .with(daily("tenant/.*", 100).regex(true))
        .with(daily("sms/.*", 3).regex(true).by("user"))
        .with(ConcurrencyRule::new("db/.*", 5).regex(true))
        .with(BreakerRule::new("pay/.*", Trigger::Errors(0)).regex(true).min_calls(1).open_for(secs(3600)))
}

fn crowded(rules: RuleSet) -> Rig {
    let rig = Rig::built(Engine::builder().max_resources(10).max_keys(200), rules);
    (0..10).for_each(|name| drop(rig.engine.try_enter(&format!("junk/{name}"))));
    rig
}

#[test]
fn state_follows_a_name_out_of_the_overflow() {
    let names = ["tenant/a", "sms/a", "db/a", "pay/a"];
    let by_time: fn(&Rig) = |rig| _ = rig.at(secs(70));
    let by_a_rule: fn(&Rig) = |rig| {
        let named = ["tenant/a", "sms/a", "db/a", "pay/a"].map(|name| FlowRule::new(name, 1000));
        rig.engine.source("other").load(RuleSet::from_iter(named)).unwrap();
    };
    for promote in [by_time, by_a_rule] {
        let rig = crowded(patterns());
        let call = |name| rig.engine.call(name).key("user", "ann");
        let held = hold(9, &call("db/a"));
        call("pay/a").try_enter().unwrap().fail();
        assert_eq!(names.map(|name| passes(500, &call(name))), [100, 3, 0, 0]);
        assert!(names.iter().all(|name| rig.engine.find_resource(name).is_none()));

        promote(&rig);
        assert_eq!(names.map(|name| passes(500, &call(name))), [0; 4]);
        assert!(names.iter().all(|name| rig.engine.find_resource(name).is_some()));
        drop(held);
        assert_eq!(hold(9, &call("db/a")).len(), 5);
    }
}

#[test]
fn a_name_under_the_overflow_follows_edits_and_outlasts_a_flood() {
    let rig = crowded(RuleSet::new().with(daily("tenant/.*", 5).regex(true).id("quota")));
    assert_eq!(passes(9, &rig.engine.call("tenant/a")), 5);
    (0..5000).for_each(|name| drop(rig.engine.try_enter(&format!("tenant/{name}")).unwrap()));
    rig.reload(daily("tenant/.*", 7).regex(true).id("quota"));
    assert_eq!(passes(9, &rig.engine.call("tenant/a")), 2);
    let shown = rig.engine.resource(OVERFLOW_NAME).rules().remove(0);
    assert_eq!((shown.rule.as_str(), shown.limit, shown.blocked), ("quota", Some(7.0), 11));
}

#[test]
fn a_name_under_the_overflow_has_a_queue_of_its_own() {
    let rig = crowded(RuleSet::new().with(ConcurrencyRule::new("db/.*", 1).regex(true).max_wait(secs(100))));
    let running = rig.engine.try_enter("db/a").unwrap();
    let mut task = Task::waiting(rig.engine.call("db/a"));
    assert_eq!(passes(1, &rig.engine.call("db/b")), 1);
    rig.at(secs(70));
    assert!(task.run().is_none());
    drop(running);
    assert!(task.run().unwrap().is_ok());
}

#[test]
fn a_long_name_keeps_its_state_through_a_reload_and_gets_new_patterns() {
    let name = format!("item/{}/end", "7".repeat(1000));
    let first = daily("item/.*/end", 5).regex(true);
    let rig = Rig::new(first.clone());
    assert_eq!(passes(3, &rig.engine.call(&name)), 3);
    let others = [daily(".*/end", 1).regex(true), daily(".*~[0-9a-f]+", 0).regex(true)];
    rig.engine.load(RuleSet::from_iter(others).with(first.clone())).unwrap();
    assert_eq!(passes(3, &rig.engine.call(&name)), 1);
    rig.reload(first);
    assert_eq!((passes(3, &rig.engine.call(&name)), rig.engine.resource(&name).rules().len()), (1, 1));
}

#[test]
fn new_keys_are_limited_in_a_table_full_of_exhausted_ones_and_those_stay_exhausted() {
    for rule in each_algorithm(3).filter(|rule| !is_paced(rule)) {
        let rig = Rig::built(
            Engine::builder().max_keys(4096),
            RuleSet::new().with(rule.clone().by("user").per(secs(DAY))),
        );
        let tries = |users: std::ops::Range<u32>| -> usize {
            users.map(|user| passes(1, &rig.resource.call().key("user", user))).sum()
        };
        assert_eq!((0..3).map(|_| tries(0..4096)).sum::<usize>(), 3 * 4096, "{rule}");
        assert_eq!((0..30).map(|_| tries(5000..5300)).sum::<usize>(), 3 * 300, "{rule}");
        assert_eq!(tries(10_000..40_000), 30_000);
        assert_eq!(tries(0..4096), 0, "{rule}");
    }
}

#[test]
fn calls_that_another_rule_refuses_forgive_no_key() {
    let rules = RuleSet::from_iter([daily("a", 5).by("user"), daily("a", 4 * 4000).per(secs(3600))]);
    let rig = Rig::built(Engine::builder().max_keys(4096), rules);
    let call = |user: u32| rig.resource.call().key("user", user);
    assert!((0..4000).all(|user| call(user).count(4).try_enter().is_ok()));
    assert!((10_000..30_000).all(|user| call(user).try_enter().is_err()));
    rig.at(secs(3600));
    assert!((0..4000).all(|user| call(user).quota().unwrap().remaining() == 1));
}

#[test]
fn open_breakers_stay_open_in_a_table_full_of_them() {
    let rig = Rig::built(Engine::builder().max_keys(512), RuleSet::new().with(touchy_breaker().by("user")));
    let call = |user: u32| rig.resource.call().key("user", user).try_enter();
    (0..540).for_each(|user| call(user).unwrap().fail());
    assert!((0..540).all(|user| call(user).is_err()));
}

/// Runs a function for each resource that is planned.
struct OnPlan(Box<dyn Fn(&str) + Send + Sync>);

impl Slot for OnPlan {
    fn plan(&self, planner: &mut Planner<'_>) {
        (self.0)(planner.resource());
    }
}

#[test]
fn a_load_plans_only_the_resources_whose_rules_have_changed() {
    let (rig, planned) = (Rig::with_rules(patterns()), Arc::new(AtomicUsize::new(0)));
    (0..300).for_each(|name| drop(rig.engine.try_enter(&format!("{}/{name}", ["db", "pay", "x"][name % 3]))));
    let count = Arc::clone(&planned);
    rig.engine
        .add_slot(OnPlan(Box::new(move |name| _ = count.fetch_add((name != OVERFLOW_NAME).into(), SeqCst))));
    let plans_for = |rules| {
        planned.store(0, SeqCst);
        rig.engine.load(rules).unwrap();
        planned.load(SeqCst)
    };
    assert_eq!(plans_for(patterns()), 0);
    assert_eq!(plans_for(patterns().with(daily("db/0", 1))), 1);
    assert_eq!(plans_for(patterns().with(daily("x/.*", 1).regex(true))), 101);
}

#[test]
fn a_call_on_a_new_name_does_not_wait_for_a_reload_and_gets_its_rules() {
    let rig = Rig::with_rules(RuleSet::new());
    let ((reached, has_reached), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    go_on.send(()).unwrap();
    let may_go_on = Mutex::new(may_go_on);
    rig.engine.add_slot(OnPlan(Box::new(move |name| {
        if name == "a" {
            reached.send(()).unwrap();
            may_go_on.lock().unwrap().recv().unwrap();
        }
    })));
    has_reached.recv().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| rig.reload(daily(".*", 2).regex(true)));
        has_reached.recv().unwrap();
        assert_eq!([passes(5, &rig.engine.call("new")), rig.passes(5)], [2, 5]);
        go_on.send(()).unwrap();
    });
}

#[test]
fn a_name_that_failed_once_long_ago_makes_room() {
    let breaker = BreakerRule::new(".*", Trigger::ConsecutiveErrors(5)).regex(true);
    let rig = Rig::built(Engine::builder().max_resources(3), RuleSet::new().with(breaker));
    ["b", "c"].into_iter().for_each(|name| rig.engine.try_enter(name).unwrap().fail());
    for (minutes, name, is_tracked) in [(30, "soon", false), (62, "late", true)] {
        drop(rig.at(secs(60 * minutes)).engine.try_enter(name));
        assert_eq!(rig.engine.find_resource(name).is_some(), is_tracked, "{name}");
    }
}

#[test]
fn names_under_the_overflow_go_about_as_fast_as_they_become_idle() {
    /// Every plan holds it, so its count is that of the names.
    #[derive(Clone, Default)]
    struct Census(Arc<Idle>);

    #[derive(Default)]
    struct Idle;

    impl Check for Idle {
        fn reserve(&self, _attempt: &Attempt<'_>) -> Decision {
            Decision::Pass
        }
    }

    impl Slot for Census {
        fn plan(&self, planner: &mut Planner<'_>) {
            let label = planner.label(RuleName::new(Kind::Custom("census")));
            planner.add(Stage::Access, label, self.0.clone());
        }
    }

    let rule = FlowRule::new("item/.*", 5).regex(true).algorithm(Algorithm::SlidingLog);
    let rig = Rig::built(Engine::builder().max_resources(10), RuleSet::new().with(rule));
    let census = rig.engine.add_slot(Census::default());
    let mut names = 0..;
    let mut kept_at = |names_a_second: u32, seconds: u32| {
        for name in names.by_ref().take((names_a_second * seconds) as usize) {
            rig.clock.advance(secs(1) / names_a_second);
            drop(rig.engine.try_enter(&format!("item/{name}")).unwrap());
        }
        Arc::strong_count(&census.0)
    };
    // A flood leaves the table with many leaves, which must not slow the search down afterwards.
    let [in_a_flood, afterwards] = [kept_at(8000, 2), kept_at(1000, 8)];
    assert!(
        (8000..10_000).contains(&in_a_flood) && (1000..1500).contains(&afterwards),
        "{in_a_flood}, {afterwards}"
    );
}
