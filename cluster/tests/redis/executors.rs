use std::pin::pin;
use std::task::{Context, Waker};

use sluicegate_slots::Fallback;
use sluicegate_testkit::{Redis, eventually};

use crate::support::{Instance, rule};

#[test]
#[ignore = "needs redis-server"]
fn blocking_calls_work_inside_a_single_threaded_runtime() {
    let redis = Redis::start();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let url = redis.url();
    let task = runtime.spawn(async move {
        let instance = Instance::new(&url, [rule(400)]);
        let admitted = instance.admits(500);
        instance.store.detach();
        admitted
    });
    assert_eq!(runtime.block_on(task).unwrap(), 400);
}

#[test]
#[ignore = "needs redis-server"]
fn an_async_call_yields_while_redis_is_slow_and_is_refunded_if_dropped() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(10)]);
    redis.freeze();
    let mut call = Box::pin(instance.engine.call("a").enter());
    assert!(call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    drop(call);
    redis.thaw();
    eventually("the permit is back", || instance.remaining_after_a_call() == Some(9));
    instance.assert_never_fell_back();
}

#[test]
#[ignore = "needs redis-server"]
fn a_call_that_is_never_polled_again_holds_up_no_lease() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(100_000).lease(true)]);
    let mut suspended = Vec::new();
    // Or the first answer could come within the one poll.
    redis.freeze();
    for round in 0..500 {
        let mut call = Box::pin(instance.engine.call("a").enter());
        if call.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            suspended.push(call);
        }
        if round == 0 {
            redis.thaw();
        }
        assert_eq!(instance.admits(2), 2);
    }
    assert!(!suspended.is_empty());
}

#[test]
#[ignore = "needs redis-server"]
fn calls_beyond_the_queue_fall_back_at_once() {
    let redis = Redis::start();
    let instance = Instance::new(&redis.url(), [rule(100_000).fallback(Fallback::Deny)]);
    redis.freeze();
    let waits = |_: &u32| {
        pin!(instance.engine.call("a").enter()).poll(&mut Context::from_waker(Waker::noop())).is_pending()
    };
    assert_eq!((0..16_500).filter(waits).count(), 16_384);
    assert_eq!(instance.store.status().fallback_decisions, 116);
}
