//! Reservations under several rules, and what dropping one gives back.

use sluicegate_slots::{Algorithm, FlowRule, OTHER_ORIGINS, RuleSet};

use crate::rig::{Rig, each_algorithm, is_paced, ms, passes, secs, start};

fn slow_users() -> FlowRule {
    FlowRule::new("a", 1).by("user").per(secs(10)).algorithm(Algorithm::LeakyBucket).max_wait(secs(20))
}

#[test]
fn a_rule_counts_a_reservation_at_the_start_that_another_rule_gives_it() {
    for common in each_algorithm(1) {
        let rig = Rig::with_rules(RuleSet::from_iter([slow_users(), common.clone()]));
        assert_eq!(rig.passes(1), 1);
        assert_eq!(start(rig.at(secs(1)).call().reserve().unwrap()), secs(9), "{common}");
        assert_eq!(passes(1, &rig.user("bob")), 1, "the time before it stays free under {common}");
        assert_eq!(passes(1, &rig.at(secs(10)).user("cy")), 0, "{common}");
        assert_eq!(passes(1, &rig.at(secs(11)).user("cy")), 1, "{common}");
    }
}

#[test]
fn such_a_start_is_free_again_once_its_reservation_is_dropped() {
    for common in each_algorithm(1) {
        let rig = Rig::with_rules(RuleSet::from_iter([slow_users(), common.clone()]));
        assert_eq!(rig.passes(1), 1);
        drop(rig.at(secs(1)).call().reserve().unwrap());
        assert_eq!(passes(1, &rig.at(secs(10)).user("cy")), 1, "{common}");
    }
}

#[test]
fn dropped_reservations_cost_other_origins_nothing() {
    for rule in each_algorithm(5).filter(|rule| !is_paced(rule)).map(|rule| rule.origin(OTHER_ORIGINS)) {
        for rig in [Rig::new(rule.clone()), Rig::new(rule.clone().entrance("/cart"))] {
            let call = rig.call().origin("web").entrance("/cart");
            (0..5).for_each(|_| drop(call.clone().reserve().unwrap()));
            assert_eq!(passes(9, &call), 5, "{rule}");
        }
    }
}

#[test]
fn a_new_rule_for_other_origins_counts_each_ones_last_second() {
    let rig = Rig::with_rules(RuleSet::new());
    assert_eq!(passes(3, &rig.at(ms(400)).call().origin("web")), 3);
    rig.reload(FlowRule::new("a", 5).origin(OTHER_ORIGINS));
    assert_eq!(["web", "app"].map(|origin| passes(9, &rig.call().origin(origin))), [2, 5]);
}

#[test]
fn after_any_edit_new_reservations_leave_room_for_the_old_ones() {
    let rule =
        |algorithm, limit| FlowRule::new("a", limit).id("edited").algorithm(algorithm).max_wait(secs(10));
    for (before, after) in
        Algorithm::ALL.iter().flat_map(|it| Algorithm::ALL.iter().map(move |next| (*it, *next)))
    {
        let rig = Rig::new(rule(before, 5));
        let reserve_all =
            || std::iter::from_fn(|| rig.call().reserve().ok()).map(|it| it.into_entry().waited());
        let mut starts: Vec<_> = reserve_all().take(40).collect();
        rig.reload(rule(after, 10));
        starts.extend(reserve_all());
        // From the third second on, where no burst is left over.
        let in_second = |second| starts.iter().filter(|start| start.as_secs() == second).count();
        let counts: Vec<_> = (2..10).map(in_second).collect();
        assert!(counts.iter().sum::<usize>() <= 81 && counts[7] >= 9, "{before} to {after}: {counts:?}");
        assert!(counts[..4].iter().all(|count| *count <= 10), "{before} to {after}: {counts:?}");
    }
}
