//! Rules that are edited, also while some instances still run the earlier form.

use fastrand::Rng;
use sluicegate_slots::{Algorithm, FlowRule};

use super::rig::{Call, Rig};
use super::{DAY, MILLISECOND, SECOND, any_rule, any_step};

fn edited(algorithm: Algorithm, limit: u32) -> FlowRule {
    FlowRule::new("a", limit).id("edited").algorithm(algorithm)
}

fn of(count: u32) -> Call {
    Call { count, ..Call::default() }
}

#[test]
#[ignore = "needs redis-server"]
fn an_edit_keeps_what_a_local_rule_would_keep() {
    let mut rig = Rig::start();
    let rule =
        |algorithm, limit: u32| FlowRule::new("a", limit).id("edited").per(SECOND * 60).algorithm(algorithm);
    for (&before, &after) in Algorithm::ALL.iter().flat_map(|a| Algorithm::ALL.iter().map(move |b| (a, b))) {
        for limit in [4, 12] {
            rig.begin(&[rule(before, 8)]);
            for step in 0..40 {
                if step == 6 {
                    rig.load(&[rule(after, limit)]);
                } else {
                    rig.advance(if step < 20 { MILLISECOND * 100 } else { SECOND * 4 });
                }
                rig.enter_both(&Call::default(), &format!("{before} to {after} of {limit}, step {step}"));
            }
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_form_of_a_rule_that_nobody_uses_any_more_is_deleted() {
    let mut rig = Rig::start();
    let rule = FlowRule::new("a", 100).id("edited");
    rig.begin(&[rule.clone().algorithm(Algorithm::SlidingLog)]);
    for step in 0..200 {
        if step == 20 {
            assert_eq!(rig.stored_fields(), 10);
            rig.load(&[rule.clone().algorithm(Algorithm::TokenBucket)]);
        }
        rig.advance(MILLISECOND * 100);
        assert!(rig.enter_both(&Call::default(), "under the limit"));
    }
    assert_eq!(rig.stored_fields(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn spending_from_before_an_edit_is_not_dated_at_the_next_call() {
    let mut rig = Rig::start();
    for (&before, &after) in Algorithm::ALL.iter().flat_map(|a| Algorithm::ALL.iter().map(move |b| (a, b))) {
        let rule =
            |algorithm, limit: u32| FlowRule::new("a", limit).id("edited").by("user").algorithm(algorithm);
        rig.begin(&[rule(before, 1000).per(DAY)]);
        assert!(rig.enter_both(&Call { count: 500, ..Call::default() }, "before the edit"));
        rig.load(&[rule(after, 10).per(SECOND * 2)]);
        rig.advance(SECOND * 7);
        assert!(rig.enter_both(&Call::default(), &format!("{before} to {after}")));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn an_edit_keeps_the_reservations_that_a_local_rule_would_keep() {
    let mut rig = Rig::start();
    let rule = |algorithm, limit: u32| {
        FlowRule::new("a", limit).id("edited").algorithm(algorithm).max_wait(SECOND * 4)
    };
    for &other in Algorithm::ALL {
        for (before, after) in [(Algorithm::TokenBucket, other), (other, Algorithm::TokenBucket)] {
            rig.begin(&[rule(before, 5)]);
            (0..15).for_each(|_| assert!(rig.enter_both(&Call::default(), "before the edit")));
            rig.load(&[rule(after, 10)]);
            (0..40).for_each(|step| {
                _ = rig.enter_both(&Call::default(), &format!("{before} to {after}, step {step}"))
            });
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_settlement_after_an_edit_meets_the_new_limit() {
    let mut rig = Rig::start();
    for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingLog, Algorithm::TokenBucket] {
        for cost in [2, 7] {
            let rule =
                |limit: u32| FlowRule::new("a", limit).id("edited").algorithm(algorithm).per(SECOND * 100);
            rig.begin(&[rule(100)]);
            let entries = rig.estimate(&Call { count: 5, ..Call::default() }, "before the edit").unwrap();
            rig.load(&[rule(10)]);
            rig.settle(entries, cost);
            let admitted =
                (0..20).filter(|_| rig.enter_both(&Call::default(), &format!("{algorithm}, {cost}")));
            assert_eq!(admitted.count() as u32, 10 - cost, "{algorithm}");
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_form_that_comes_back_after_long_meets_what_was_spent_meanwhile() {
    let mut rig = Rig::start();
    for &algorithm in Algorithm::ALL {
        let first = edited(algorithm, 100).per(SECOND * 60);
        rig.begin(std::slice::from_ref(&first));
        assert!(rig.enter_both(&Call::default(), "at first"));
        let one_form = rig.stored_bytes();
        rig.load(&[edited(Algorithm::SlidingLog, 100).per(SECOND * 50)]);
        for pause in [20, 41] {
            assert!(rig.enter_both(&Call::default(), "keeping the key alive"));
            rig.advance(SECOND * pause);
        }
        (0..99).for_each(|_| assert!(rig.enter_both(&Call::default(), "after the edit")));
        // A log's state is the longest.
        assert!(rig.stored_bytes() <= one_form + 40, "{algorithm} was not deleted");
        rig.load(&[first]);
        // A bucket has regained the earlier call's token by now.
        rig.enter_both(&Call::default(), &format!("the first call back at {algorithm}"));
        assert!(!rig.enter_both(&Call::default(), &format!("back at {algorithm}")));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn two_forms_side_by_side_do_not_both_book_the_same_time() {
    let mut rig = Rig::start();
    for &algorithm in Algorithm::ALL {
        let old = edited(algorithm, 10).max_wait(SECOND * 10);
        rig.begin(std::slice::from_ref(&old));
        assert!(rig.enter_shared());
        rig.load_shared(&[edited(Algorithm::TokenBucket, 11).max_wait(SECOND * 10)]);
        assert!(rig.book_shared(200) >= 110);
        rig.load_shared(&[old]);
        let more = rig.book_shared(200);
        assert!(more <= 10, "{algorithm} booked {more} more");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_small_forms_reservation_does_not_hold_back_a_large_form() {
    let mut rig = Rig::start();
    for algorithm in [Algorithm::SlidingWindow, Algorithm::SlidingLog, Algorithm::TokenBucket] {
        let large = edited(algorithm, 1000);
        rig.begin(std::slice::from_ref(&large));
        assert!(rig.enter_shared());
        rig.load_shared(&[edited(Algorithm::LeakyBucket, 1).max_wait(SECOND * 5)]);
        assert_eq!(rig.book_shared(10), 5);
        rig.load_shared(&[large]);
        assert!(rig.enter_shared(), "{algorithm}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_new_form_starts_from_the_form_that_knows_most() {
    let mut rig = Rig::start();
    let hourly = |limit| [edited(Algorithm::TokenBucket, limit).per(SECOND * 3600)];
    rig.begin(&hourly(10));
    assert!(rig.enter_shared());
    rig.advance(MILLISECOND);
    rig.load_shared(&hourly(1000));
    assert_eq!(rig.book_shared(899), 899);
    rig.advance(MILLISECOND);
    rig.load_shared(&hourly(10));
    assert!(!rig.enter_shared());
    rig.load_shared(&hourly(1001));
    assert_eq!(rig.book_shared(200), 101);
}

#[test]
#[ignore = "needs redis-server"]
fn a_turn_that_was_vacant_under_a_higher_limit_is_not_handed_out() {
    let mut rig = Rig::start();
    for algorithm in [Algorithm::FixedWindow, Algorithm::SlidingLog, Algorithm::LeakyBucket] {
        let queued = |limit| [edited(algorithm, limit).max_wait(SECOND * 10)];
        rig.begin(&queued(10));
        let mut held: Vec<_> = (0..30).map(|_| rig.compare(&Call::default(), "booking").unwrap()).collect();
        held.drain(10..20).for_each(drop);
        rig.load(&queued(2));
        (0..10).for_each(|step| assert!(rig.enter_both(&Call::default(), &format!("{algorithm}, {step}"))));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_bucket_takes_back_a_reservation_from_before_an_edit() {
    let mut rig = Rig::start();
    let hourly = |limit| [edited(Algorithm::TokenBucket, limit).per(SECOND * 3600)];
    rig.begin(&hourly(100));
    let reservation = rig.compare(&of(50), "before the edit").unwrap();
    rig.load(&hourly(101));
    assert!(rig.enter_both(&Call::default(), "after the edit"));
    drop(reservation);
    rig.advance(MILLISECOND);
    assert!(rig.enter_both(&of(100), "after the refund"));
    assert!(!rig.enter_both(&Call::default(), "when all is spent"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_bucket_takes_a_credit_from_a_form_that_has_been_deleted() {
    let mut rig = Rig::start();
    let bucket = |burst| [edited(Algorithm::TokenBucket, 10).burst(burst)];
    rig.begin(&bucket(1000));
    let entries = rig.estimate(&of(500), "before the edit").unwrap();
    rig.load(&bucket(1001));
    rig.advance(SECOND * 11);
    (0..3).for_each(|_| assert!(rig.enter_both(&Call::default(), "after the edit")));
    rig.settle(entries, 10);
    assert!(rig.enter_both(&of(990), "after the credit"));
}

#[test]
#[ignore = "needs redis-server"]
fn deferred_starts_still_count_after_a_write_by_the_first_release() {
    let mut rig = Rig::start();
    let log = edited(Algorithm::SlidingLog, 10).per(SECOND * 60);
    rig.begin(&[log.clone(), FlowRule::new("a", 2).algorithm(Algorithm::LeakyBucket).max_wait(SECOND * 10)]);
    assert_eq!(rig.book_shared(9), 9);
    rig.load_shared(&[log]);
    rig.advance(SECOND * 6);
    rig.mark_keys_written();
    assert_eq!(rig.book_shared(10), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_new_form_keeps_the_queue_of_the_latest_though_another_holds_more() {
    let mut rig = Rig::start();
    for per in [SECOND, SECOND * 60] {
        let roomy = [edited(Algorithm::SlidingLog, 1000).per(per)];
        let queued = |limit| [edited(Algorithm::TokenBucket, limit).max_wait(SECOND * 10)];
        rig.begin(&roomy);
        assert_eq!(rig.book_shared(300), 300);
        for (rules, calls) in [(&queued(10), 1), (&roomy, 1), (&queued(10), 200)] {
            rig.advance(MILLISECOND);
            rig.load_shared(rules);
            assert!(rig.book_shared(calls) >= calls.min(90));
        }
        rig.load_shared(&queued(11));
        let more = rig.book_shared(200);
        assert!(more <= 10, "{more} more");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_log_that_comes_back_with_a_higher_limit_meets_what_was_spent_meanwhile() {
    let mut rig = Rig::start();
    let hourly = |algorithm, limit| [edited(algorithm, limit).per(SECOND * 3600)];
    rig.begin(&hourly(Algorithm::SlidingLog, 10));
    assert!(rig.enter_shared());
    rig.load_shared(&hourly(Algorithm::TokenBucket, 1000));
    for _ in 0..300 {
        rig.advance(MILLISECOND);
        assert!(rig.enter_shared());
    }
    rig.load_shared(&hourly(Algorithm::SlidingLog, 400));
    assert_eq!(rig.book_shared(200), 99);
}

#[test]
#[ignore = "needs redis-server"]
fn any_forms_side_by_side_never_fail_the_script_and_leave_nothing_behind() {
    let mut rig = Rig::start();
    let last = [edited(Algorithm::TokenBucket, 1000).per(DAY)];
    rig.begin(&last);
    assert!(rig.enter_shared());
    let one_form = (rig.stored_fields(), rig.stored_bytes());
    for seed in 0..30 {
        let mut random = Rng::with_seed(seed);
        let forms = [(); 4].map(|()| {
            let algorithm = *random.choice(Algorithm::ALL).unwrap();
            let mut rule = any_rule(&mut random, algorithm).id("edited").per(SECOND * random.u32(1..4));
            (rule.by, rule.overrides, rule.max_wait) = (None, [].into(), rule.max_wait.min(SECOND * 9));
            [rule]
        });
        rig.begin(&forms[0]);
        let mut held = Vec::new();
        for _ in 0..200 {
            rig.advance(any_step(&mut random, SECOND * 2));
            if random.u8(..8) == 0 {
                rig.load_shared(random.choice(&forms).unwrap());
            }
            let [_, shared] = rig.reserve(&of(random.u32(1..3)));
            held.extend(shared.ok());
            if !held.is_empty() && random.bool() {
                drop(held.swap_remove(random.usize(..held.len())));
            }
        }
        drop(held);
        rig.load_shared(&last);
        for _ in 0..10 {
            rig.advance(SECOND * 5);
            rig.enter_shared();
        }
        assert_eq!((rig.stored_fields(), rig.stored_bytes()), one_form, "seed {seed}");
    }
}
