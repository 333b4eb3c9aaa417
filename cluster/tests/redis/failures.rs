use std::time::Duration;

use sluicegate_cluster::{RedisStore, StoreErrorKind};
use sluicegate_core::Engine;
use sluicegate_slots::{Algorithm, Fallback, FlowRule};
use sluicegate_testkit::{Proxy, Redis, SilentServer, eventually};

use crate::support::{Instance, keys, race, rule};

/// For tests that must wait a deadline out, and in which no other request may miss it.
fn impatient(address: impl std::fmt::Display, rule: FlowRule) -> Instance {
    let store = RedisStore::builder(format!("redis://{address}")).deadline(Duration::from_millis(700));
    Instance::attach(Engine::new(), store, [rule]).connected()
}

#[test]
#[ignore = "needs redis-server"]
fn after_a_crash_the_fallback_limit_holds_and_then_the_shared_one() {
    let mut redis = Redis::options().persistent().start();
    let instance = Instance::new(&redis.url(), [rule(20).fallback_limit(3)]);
    let limit_in_force = || instance.engine.resource("a").rules()[0].limit;
    assert_eq!((instance.admits(5), instance.reading("store_fallback")), (5, 0.0));

    redis.kill();
    assert_eq!(instance.admits(10), 3);
    instance.await_fallback(true);
    assert_eq!(instance.store.status().error.unwrap().kind(), StoreErrorKind::Unreachable);
    assert_eq!((instance.reading("store_fallback"), limit_in_force()), (1.0, Some(3.0)));
    assert_eq!(instance.reading("store_fallback_decisions_total"), 10.0);

    redis.restart();
    instance.await_fallback(false);
    assert_eq!(instance.admits(30), 15);
    assert_eq!((instance.reading("store_fallback"), limit_in_force()), (0.0, Some(20.0)));
    assert!(instance.reading("store_requests_total") >= 21.0);
}

#[test]
#[ignore = "needs redis-server"]
fn state_that_a_restart_loses_is_not_remembered_or_refunded() {
    let mut redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(5)]);
    let early = instance.engine.call("a").reserve().unwrap();
    assert_eq!(instance.admits(10), 4);
    redis.kill();
    instance.await_fallback(true);
    redis.restart();
    instance.await_fallback(false);
    assert_eq!(instance.admits(2), 2);
    drop(early);
    assert_eq!(instance.admits(10), 3);
}

#[test]
#[ignore = "needs redis-server"]
fn each_fallback_applies_from_a_start_without_redis_until_it_comes() {
    let mut redis = Redis::start();
    redis.kill();
    let fallbacks = [Fallback::Local, Fallback::Allow, Fallback::Deny];
    let fleet = fallbacks.map(|fallback| {
        let store = RedisStore::builder(redis.url() + "?deadline=60s");
        Instance::attach(Engine::new(), store, [rule(4).fallback(fallback)])
    });
    assert_eq!(fleet.each_ref().map(|instance| instance.admits(10)), [4, 10, 0]);
    let error = fleet[0].store.wait_until_connected(Duration::from_millis(50)).unwrap_err();
    assert!(error.to_string().contains(&redis.address().to_string()), "{error}");

    redis.restart();
    assert_eq!(fleet.map(|instance| instance.connected().admits(3)), [3, 1, 0]);
}

#[test]
fn a_server_that_never_answers_holds_up_no_call() {
    let silent = SilentServer::start();
    let store = RedisStore::builder(format!("redis://{}?deadline=1h", silent.address()));
    let instance = Instance::attach(Engine::new(), store, [rule(5)]);
    assert_eq!(instance.admits(1000), 5);
    assert!(instance.store.status().falling_back);
}

#[test]
#[ignore = "needs redis-server"]
fn only_the_first_call_waits_for_a_frozen_redis_and_its_late_grant_goes_back() {
    let redis = Redis::start();
    let instance = impatient(redis.address(), rule(10).fallback(Fallback::Deny));
    assert_eq!(instance.admits(2), 2);
    redis.freeze();
    assert_eq!(instance.admits(1000), 0);
    redis.thaw();
    assert_eq!(instance.reading("store_errors_total"), 1.0);
    instance.await_fallback(false);
    eventually("the late grant is back", || instance.remaining_after_a_call() == Some(7));
}

#[test]
#[ignore = "needs redis-server"]
fn calls_that_wait_for_a_lease_fall_back_with_the_one_that_fetches_it() {
    let redis = Redis::start();
    let instance = impatient(redis.address(), rule(1000).lease(true).fallback(Fallback::Deny));
    assert_eq!(instance.admits(100), 100);
    redis.freeze();
    assert!(race(16, |_| instance.admits(100)) <= 10);
    redis.thaw();
    eventually("sharing resumes", || instance.admits(1) == 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_request_whose_reply_is_lost_is_not_sent_again() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let instance = impatient(proxy.address(), rule(10).fallback(Fallback::Allow));
    proxy.lose_replies();
    assert_eq!(instance.admits(1), 1);
    proxy.restore();
    instance.await_fallback(false);
    assert_eq!(Instance::new(&redis.url(), [rule(10)]).admits(20), 9);
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_connection_is_noticed_and_replaced_without_traffic() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let instance = impatient(proxy.address(), rule(10));
    proxy.black_hole();
    instance.await_fallback(true);
    proxy.restore();
    instance.await_fallback(false);
    assert_eq!((instance.admits(1), keys(&redis).len()), (1, 1));
}

#[test]
#[ignore = "needs redis-server"]
fn flushing_the_scripts_neither_fails_a_call_nor_charges_it_twice() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(400)]);
    let admitted = race(4, |_| {
        let rounds = (0..5).map(|_| {
            redis.cli(&["SCRIPT", "FLUSH"]);
            instance.admits(20)
        });
        rounds.sum()
    });
    assert_eq!((admitted, instance.admits(1)), (400, 0));
    instance.assert_never_fell_back();
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_that_takes_no_writes_means_fallback_until_it_does() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(10).fallback(Fallback::Deny)]);
    redis.cli(&["CONFIG", "SET", "maxmemory", "1"]);
    assert_eq!(instance.admits(3), 0);
    instance.await_fallback(true);
    assert!(instance.store.status().error.unwrap().to_string().contains("OOM"));
    redis.cli(&["CONFIG", "SET", "maxmemory", "0"]);
    instance.await_fallback(false);
    assert_eq!(instance.admits(20), 10);
}

#[test]
#[ignore = "needs redis-server"]
fn a_foreign_value_in_one_key_leaves_the_others_shared() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(5).id("x").by("user").fallback(Fallback::Deny)]);
    redis.cli(&["SET", "sluicegate:1:{a:ann}:1,id=x:by=user", "foreign"]);
    assert_eq!([instance.admits_for("ann", 3), instance.admits_for("bob", 9)], [0, 5]);
    assert_eq!((instance.store.status().errors, instance.store.status().falling_back), (3, false));
}

#[test]
#[ignore = "needs redis-server"]
fn a_call_that_redis_has_not_counted_is_not_credited_there() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(100).algorithm(Algorithm::FixedWindow)]);
    assert_eq!(instance.admits(90), 90);
    let mut entry = instance.engine.call("a").estimate(50).timeout(Duration::ZERO).try_enter().unwrap();
    assert_eq!(instance.store.status().fallback_decisions, 1);
    entry.settle(0);
    pollster::block_on(instance.engine.call("a").count(0).settle(1, Duration::ZERO));
    assert_eq!(instance.admits(100), 9);
}

#[test]
#[ignore = "needs redis-server"]
fn what_was_charged_during_an_outage_is_not_credited_in_redis() {
    let mut redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(100).algorithm(Algorithm::FixedWindow)]);
    let mut entry = instance.engine.call("a").estimate(10).try_enter().unwrap();
    redis.kill();
    instance.await_fallback(true);
    entry.settle(100);
    redis.restart();
    instance.await_fallback(false);
    assert_eq!(instance.admits(95), 95);
    entry.settle(10);
    pollster::block_on(instance.engine.call("a").count(0).settle(1, Duration::ZERO));
    assert_eq!(instance.admits(100), 4);
}

#[test]
#[ignore = "needs redis-server"]
fn a_reset_during_a_short_outage_reaches_the_fallback_at_once_and_redis_later() {
    let mut redis = Redis::options().persistent().start();
    let instance = Instance::new(&redis.url(), [rule(5).fallback_limit(2)]);
    assert_eq!(instance.admits(9), 5);
    redis.kill();
    instance.await_fallback(true);
    assert_eq!(instance.admits(9), 2);
    pollster::block_on(instance.engine.call("a").reset());
    assert_eq!(instance.admits(9), 2);
    redis.restart();
    instance.await_fallback(false);
    eventually("the reset has reached Redis", || keys(&redis).is_empty());
    assert_eq!(instance.admits(9), 5);
}
