//! Runs everything at once for a long time, and fails if a promise is broken or anything grows.
//!
//! It takes a duration, ten minutes by default, and needs Linux and `redis-server`.

mod traffic;
mod witness;

use std::alloc::System;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use cap::Cap;
use sluicegate_benches::{median, process_figure};
use sluicegate_cluster::RedisStore;
use sluicegate_core::Engine;
use sluicegate_metrics::{Endpoint, Reporter};
use sluicegate_testkit::{Redis, http};
use traffic::{LOCAL_LIMITS, POOL_LIMIT, SHARED_LIMIT, Traffic, WORKERS};

const THREADS: usize = 4;
const TASKS: usize = 32;
const RELOAD_EVERY: Duration = Duration::from_millis(100);
const SCRAPE_EVERY: Duration = Duration::from_secs(2);
const REDIS_UP_FOR: Duration = Duration::from_secs(28);
const REDIS_DOWN_FOR: Duration = Duration::from_secs(2);
/// What is watched for growth, and how far its median may rise from the run's second quarter to its last.
const GAUGES: [(&str, f64); 4] =
    [("heap in use, MiB", 1.02), ("resident memory, MiB", 1.05), ("threads", 1.2), ("file descriptors", 1.2)];

#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, usize::MAX);

fn gauges() -> [f64; 4] {
    let descriptors = std::fs::read_dir("/proc/self/fd").expect("Linux lists the descriptors").count();
    [
        HEAP.allocated() as f64 / f64::from(1 << 20),
        process_figure("VmRSS") as f64 / 1024.0,
        process_figure("Threads") as f64,
        descriptors as f64,
    ]
}

/// Runs `step` at this interval until the traffic stops, and returns how often.
fn repeat(traffic: &Traffic, interval: Duration, mut step: impl FnMut(u64)) -> u64 {
    let (start, mut rounds) = (Instant::now(), 0);
    while !traffic.stopped.load(Relaxed) {
        step(rounds.into());
        rounds += 1;
        sleep((start + interval * rounds).saturating_duration_since(Instant::now()));
    }
    rounds.into()
}

/// Keeps none of the body, since a scraper's memory is not the service's.
fn scrape(endpoint: SocketAddr) -> io::Result<()> {
    let (mut stream, mut status) = (TcpStream::connect(endpoint)?, [0; 12]);
    stream.write_all(b"GET /metrics HTTP/1.1\r\nhost: soak\r\n\r\n")?;
    stream.read_exact(&mut status)?;
    assert_eq!(&status, b"HTTP/1.1 200");
    io::copy(&mut stream, &mut io::sink()).map(drop)
}

/// Kills and restarts Redis until `end`, and returns how often.
fn restart_redis(redis: &mut Redis, end: Instant) -> u32 {
    let mut restarts = 0;
    while Instant::now() + REDIS_UP_FOR + REDIS_DOWN_FOR < end {
        sleep(REDIS_UP_FOR);
        redis.kill();
        sleep(REDIS_DOWN_FOR);
        redis.restart();
        restarts += 1;
    }
    sleep(end.saturating_duration_since(Instant::now()));
    restarts
}

#[derive(Default)]
struct Report {
    failed: bool,
}

impl Report {
    fn check(&mut self, holds: bool, line: &str) {
        println!("{} {line}", if holds { "ok    " } else { "FAILED" });
        self.failed |= !holds;
    }

    fn at_most(&mut self, what: &str, seen: u64, most: u32) {
        self.check((1..=most.into()).contains(&seen), &format!("{what}: {seen}, at most {most}"));
    }

    fn limits(&mut self, traffic: &Traffic) {
        for (witness, (name, _, limit, extra)) in traffic.local.iter().zip(LOCAL_LIMITS) {
            self.at_most(&format!("busiest second of {name}"), witness.busiest_second(false), limit + extra);
        }
        self.at_most(
            "most calls in flight in the pool",
            traffic.pool.most_in_flight.load(Relaxed),
            POOL_LIMIT,
        );
        self.at_most(
            "most calls in flight behind a queue",
            traffic.workers.most_in_flight.load(Relaxed),
            WORKERS,
        );
        self.at_most(
            "busiest second of the shared limit",
            traffic.shared.busiest_second(false),
            SHARED_LIMIT,
        );
        // What Redis admitted, and what the fallback admitted beside it.
        self.at_most(
            "the same in seconds with a fallback",
            traffic.shared.busiest_second(true),
            2 * SHARED_LIMIT,
        );
    }

    fn counters(&mut self, engine: &Engine, traffic: &Traffic) {
        let wrong: Vec<_> = traffic
            .witnesses()
            .filter(|witness| !witness.adds_up())
            .map(|witness| &witness.resource)
            .collect();
        self.check(wrong.is_empty(), &format!("resources whose counters do not add up: {wrong:?}"));
        let all: Vec<_> = engine.resources().iter().map(|resource| resource.statistics()).collect();
        let in_flight: u64 = all.iter().map(|statistics| statistics.in_flight).sum();
        self.check(in_flight == 0, &format!("calls in flight at the end: {in_flight}"));
        let sum = |count: fn(&sluicegate_core::status::Counts) -> u64| {
            all.iter().map(|one| count(&one.total)).sum::<u64>()
        };
        let [passed, blocked] = [sum(|total| total.passed), sum(|total| total.blocked)];
        let [failed, cancelled] = [sum(|total| total.failed), sum(|total| total.cancelled)];
        println!("       {passed} passed, {blocked} refused, {failed} failed, {cancelled} cancelled");
    }

    fn flatness(&mut self, samples: &[[f64; 4]]) {
        let quarters: Vec<_> = samples.chunks(samples.len().div_ceil(4)).collect();
        for (index, (name, most_growth)) in GAUGES.into_iter().enumerate() {
            let middle = |quarter: &&[[f64; 4]]| {
                median(&mut quarter.iter().map(|sample| sample[index]).collect::<Vec<_>>())
            };
            let medians: Vec<_> = quarters.iter().map(middle).collect();
            self.check(medians[3] <= medians[1] * most_growth, &format!("{name}, by quarter: {medians:.1?}"));
        }
    }
}

fn main() -> ExitCode {
    let length = std::env::args().skip(1).find(|word| !word.starts_with("--"));
    let length =
        humantime::parse_duration(length.as_deref().unwrap_or("10m")).expect("the argument is a duration");
    assert!(length >= Duration::from_secs(60), "a soak takes at least a minute");

    let (mut redis, engine) = (Redis::start(), Engine::new());
    let store = RedisStore::builder(redis.url()).attach(&engine).expect("the URL is valid");
    engine.load(traffic::rules(0)).expect("the rules are valid");
    let server = Endpoint::new(&engine).serve("127.0.0.1:0").expect("a port is free");
    let console = http::MockServer::start(|_| http::Reply::new(204, ""));
    let reporter = Reporter::new(format!("http://{}", console.address()), "soak").show_keys(true);
    let _reporting = reporter.start(&engine).expect("the URL is valid");
    let traffic = Arc::new(Traffic::new(&engine, length));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_time().build().expect("a runtime starts");
    let tasks: Vec<_> = (0..TASKS).map(|_| runtime.spawn(Arc::clone(&traffic).run_tasks())).collect();

    let (mut samples, mut fallbacks) = (Vec::new(), 0);
    let reload = |round| engine.load(traffic::rules(round)).expect("the rules are valid");
    let scrape = |_| scrape(server.address()).expect("the endpoint answers");
    let watch_store = |_| {
        let now = store.status().fallback_decisions;
        if std::mem::replace(&mut fallbacks, now) != now {
            traffic.shared.mark_disturbed();
        }
    };
    scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| traffic.run_threads());
        }
        scope.spawn(|| repeat(&traffic, Duration::from_secs(1), |_| samples.push(gauges())));
        scope.spawn(|| repeat(&traffic, Duration::from_millis(20), watch_store));
        let reloads = scope.spawn(|| repeat(&traffic, RELOAD_EVERY, reload));
        let scrapes = scope.spawn(|| repeat(&traffic, SCRAPE_EVERY, scrape));
        let restarts = restart_redis(&mut redis, Instant::now() + length);
        traffic.stopped.store(true, Relaxed);
        let [reloads, scrapes] =
            [reloads, scrapes].map(|thread| thread.join().expect("a background thread failed"));
        println!(
            "{}: {reloads} reloads, {scrapes} scrapes, {restarts} Redis restarts",
            humantime::format_duration(length)
        );
    });
    tasks.into_iter().for_each(|task| runtime.block_on(task).expect("a task that starts calls failed"));

    let mut report = Report::default();
    report.limits(&traffic);
    report.counters(&engine, &traffic);
    report.flatness(&samples);
    report.check(!store.status().falling_back, "sharing has resumed");
    if report.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
