//! Sentinel's token protocol on a real port. The recordings are played in `src/serve/sentinel/recordings.rs`.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{fs, thread};

use serde_json::{Value, json};
use sluicegate_testkit::{DEADLINE, Folder, Redis, eventually};

use crate::support::{assert_has, assert_promtool_is_content, printed_port, wait_for_output};
use crate::token_server::TokenServer;

const OK: i8 = 0;
const BLOCKED: i8 = 1;
const SHOULD_WAIT: i8 = 2;
const NO_RULE: i8 = 3;
const FAIL: i8 = -1;
const GLOBAL: u8 = 1;
const PER_INSTANCE: u8 = 0;
/// So long that no test outlives it. A count of 2 a second then admits 1,001 single requests.
const WINDOW_SECONDS: u32 = 1000;

fn rule(id: u8, count: f64, threshold_type: u8) -> Value {
    let config =
        json!({"flowId": id, "thresholdType": threshold_type, "windowIntervalMs": WINDOW_SECONDS * 1000});
    json!({"resource": "orders", "count": count, "clusterMode": true, "clusterConfig": config})
}

fn start(rules: &Value, options: &[&str]) -> TokenServer {
    TokenServer::start(&rules.to_string(), &[&["--sentinel", "0"], options].concat())
}

fn replica(rules: &Value, redis: &Redis, options: &[&str]) -> TokenServer {
    // The long deadline keeps a busy machine from passing for an outage.
    start(rules, &[&["--redis", &format!("redis://{}?deadline=1m", redis.address())], options].concat())
}

struct Client(TcpStream);

impl Client {
    fn of(server: &TokenServer) -> Self {
        let port = printed_port(&server.process, "listening on sentinel://127.0.0.1:");
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(stream)
    }

    fn send(&mut self, kind: u8, body: &[&[u8]]) -> io::Result<()> {
        let payload = [&[0, 0, 0, 1, kind], &body.concat()[..]].concat();
        self.0.write_all(&[&(payload.len() as u16).to_be_bytes(), &payload[..]].concat())
    }

    /// The status, and the number after it.
    fn receive(&mut self) -> io::Result<(i8, i32)> {
        let mut length = [0; 2];
        self.0.read_exact(&mut length)?;
        let mut payload = vec![0; u16::from_be_bytes(length).into()];
        self.0.read_exact(&mut payload)?;
        Ok((payload[5].cast_signed(), i32::from_be_bytes(payload[6..10].try_into().unwrap())))
    }

    fn ping(&mut self, namespace: &str) -> i32 {
        self.send(0, &[&(namespace.len() as u32).to_be_bytes(), namespace.as_bytes()]).unwrap();
        self.receive().unwrap().1
    }

    fn send_flow(&mut self, id: u64, count: u32) -> io::Result<()> {
        self.send(1, &[&id.to_be_bytes(), &count.to_be_bytes(), &[0]])
    }

    fn flow(&mut self, id: u64, count: u32) -> (i8, i32) {
        self.send_flow(id, count).and_then(|()| self.receive()).unwrap()
    }

    fn param(&mut self, id: u64, bytes: &[u8]) -> i8 {
        let values: Vec<_> = bytes.iter().flat_map(|byte| [2, *byte]).collect();
        self.send(2, &[&id.to_be_bytes(), &[0, 0, 0, 1], &(bytes.len() as u32).to_be_bytes(), &values])
            .unwrap();
        self.receive().unwrap().0
    }
}

#[test]
fn tokens_follow_the_rules_file_and_no_other_rule_meets_them() {
    let pattern = json!({"resource": ".*", "regex": true, "count": 0});
    let mut without_id = rule(1, 1.0, GLOBAL);
    without_id["clusterConfig"]["flowId"].take();
    let server = start(&json!([rule(1, 5.0, GLOBAL), pattern, without_id]), &[]);
    assert_has(&server.process.log(), "no tokens are served for `orders`");
    let mut client = Client::of(&server);
    assert_eq!(
        [client.flow(1, 2), client.flow(1, 6), client.flow(2, 1)],
        [(OK, 3), (BLOCKED, 0), (NO_RULE, 0)]
    );
    let passed = r#"sluicegate_server_tokens_total{flow_id="1",kind="flow",resource="orders",status="ok"}"#;
    assert_eq!(server.metric(passed), Some(1.0));
    assert_eq!(server.metric(r#"sluicegate_server_rejected_total{reason="no_rule"}"#), Some(1.0));

    fs::write(server.rules(), json!([rule(2, 5.0, GLOBAL)]).to_string()).unwrap();
    eventually("the new rule is served", || client.flow(2, 1).0 == OK);
    assert_eq!(client.flow(1, 1).0, NO_RULE);
    server.wait_for_metric(r#"sluicegate_server_connections{protocol="sentinel"}"#, 1.0);
    eventually("the old rule's series go", || server.metric(passed).is_none());
}

#[test]
#[ignore = "needs promtool"]
fn the_metrics_of_tokens_are_clean() {
    assert_promtool_is_content(start(&json!([rule(1, 5.0, GLOBAL)]), &[]).port);
}

#[test]
fn a_threshold_for_each_instance_counts_the_sources_app_or_else_every_client() {
    let folder = Folder::new();
    let path = folder.write("orders.json", json!([rule(2, 10.0, PER_INSTANCE)]).to_string());
    let url = format!("file://{}#app=orders", path.display());
    let server = start(&json!([rule(1, 10.0, PER_INSTANCE)]), &["--rules", &url]);
    let [mut orders, mut users, mut unnamed] = [(); 3].map(|()| Client::of(&server));
    assert_eq!([unnamed.flow(1, 1).0, unnamed.flow(2, 1).0], [BLOCKED; 2]);
    assert_eq!([orders.ping("orders"), users.ping("users")], [1, 1]);
    assert_eq!([unnamed.flow(1, 1), unnamed.flow(2, 1)], [(OK, 19), (OK, 9)]);
    drop(orders);
    eventually("the namespace is empty", || unnamed.flow(2, 1).0 == BLOCKED);
}

#[test]
fn a_client_is_cut_off_within_a_frame_but_not_between_frames_and_sigterm_closes_it() {
    let mut server = start(&json!([rule(1, 5.0, GLOBAL)]), &["--read-timeout", "2s"]);
    let mut idle = Client::of(&server);
    idle.ping("orders");
    let stalled = [&[0, 18, 0], &b"GET / HTTP/1.1\r\n\r\n"[..]].map(|beginning| {
        let mut client = Client::of(&server);
        client.0.write_all(beginning).unwrap();
        client
    });
    for mut client in stalled {
        assert_eq!(client.0.read(&mut [0]).unwrap(), 0);
    }
    wait_for_output(&server.process, "the rest of a frame did not come in time");
    assert_eq!(idle.flow(1, 1).0, OK);
    assert!(server.process.terminate().success());
}

#[test]
fn a_client_that_never_reads_its_answers_is_cut_off_and_others_are_served() {
    let server = start(&json!([rule(1, 5.0, GLOBAL)]), &["--read-timeout", "1s"]);
    let mut deaf = Client::of(&server);
    deaf.0.set_write_timeout(Some(DEADLINE)).unwrap();
    // Pings without a namespace, which are the shortest requests that get an answer.
    let requests = [0, 5, 0, 0, 0, 1, 0].repeat(10_000);
    while deaf.0.write_all(&requests).is_ok() {}
    wait_for_output(&server.process, "it does not read its answers");
    assert_eq!(Client::of(&server).flow(1, 1).0, OK);
}

#[test]
#[ignore = "needs redis-server"]
fn two_replicas_admit_exactly_the_limit_while_one_is_killed() {
    let (redis, rules) = (Redis::start(), json!([rule(1, 2.0, GLOBAL)]));
    let (mut doomed, survivor) = (replica(&rules, &redis, &[]), replica(&rules, &redis, &[]));
    let admitted = AtomicUsize::new(0);
    let ask = |client: &mut Client, requests: usize| {
        (0..requests).for_each(|_| client.send_flow(1, 1).unwrap());
        for _ in 0..requests {
            let (status, _) = client.receive().unwrap();
            assert!(status == OK || status == BLOCKED, "status {status}");
            admitted.fetch_add(usize::from(status == OK), SeqCst);
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = Client::of(&survivor);
            (0..400).for_each(|_| ask(&mut client, 1));
        });
        // It dies with no request under way, since a token whose answer is lost stays spent.
        ask(&mut Client::of(&doomed), 300);
        doomed.process.kill();
        // More than a connection has decided at one time.
        ask(&mut Client::of(&survivor), 3000);
    });
    assert_eq!(admitted.into_inner(), WINDOW_SECONDS as usize + 1);
}

#[test]
#[ignore = "needs redis-server"]
fn instances_are_counted_across_replicas_until_theirs_dies() {
    let (redis, rules) = (Redis::start(), json!([rule(1, 10.0, PER_INSTANCE)]));
    let (mut first, second) = (replica(&rules, &redis, &[]), replica(&rules, &redis, &[]));
    let (mut here, mut there) = (Client::of(&first), Client::of(&second));
    assert_eq!(here.ping("orders"), 1);
    eventually("both count two", || there.ping("orders") == 2 && here.flow(1, 11).0 == OK);
    eventually("the second has twice the threshold", || there.flow(1, 11).0 == OK);
    first.process.kill();
    eventually("one is left", || there.ping("orders") == 1);
    assert_eq!([there.flow(1, 11).0, there.flow(1, 1).0], [BLOCKED, OK]);
}

#[test]
#[ignore = "needs redis-server"]
fn values_are_charged_all_or_none_across_replicas() {
    let mut by_value = rule(1, 1.0, GLOBAL);
    by_value["paramIdx"] = 0.into();
    let (redis, rules) = (Redis::start(), json!([by_value]));
    let (first, second) = (replica(&rules, &redis, &[]), replica(&rules, &redis, &[]));
    let (mut here, mut there) = (Client::of(&first), Client::of(&second));
    assert_eq!(
        [here.param(1, &[1, 2]), there.param(1, &[2]), there.param(1, &[3, 1])],
        [OK, BLOCKED, BLOCKED]
    );
    eventually("the other value is handed back", || there.param(1, &[3]) == OK);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_that_is_slow_or_down_makes_clients_fall_back() {
    let mut redis = Redis::start();
    let server = replica(&json!([rule(1, 100.0, GLOBAL)]), &redis, &["--sentinel-timeout", "500ms"]);
    let mut client = Client::of(&server);
    eventually("Redis answers", || client.flow(1, 1).0 == OK);
    redis.freeze();
    assert_eq!(client.flow(1, 1), (FAIL, 0));
    redis.kill();
    assert_eq!(client.flow(1, 1), (FAIL, 0));
    assert!(server.metric(r#"sluicegate_server_rejected_total{reason="store"}"#) >= Some(2.0));
    redis.restart();
    eventually("Redis answers again", || client.flow(1, 1).0 == OK);
}

#[test]
#[ignore = "needs redis-server"]
fn what_one_replica_lends_the_other_does_not_lend_again() {
    // With one bucket, the next window is always empty and can be borrowed from.
    let mut one_bucket = rule(1, 1.0, GLOBAL);
    one_bucket["clusterConfig"]["sampleCount"] = 1.into();
    one_bucket["clusterConfig"]["windowIntervalMs"] = 2_000_000_000.into();
    let (redis, rules) = (Redis::start(), json!([one_bucket]));
    let (first, second) = (replica(&rules, &redis, &[]), replica(&rules, &redis, &[]));
    let prioritized = |server| {
        let mut client = Client::of(server);
        client.send(1, &[&1_u64.to_be_bytes(), &[0, 0, 0, 1, 1]]).unwrap();
        client.receive().unwrap().0
    };
    assert_eq!([&first, &second, &first].map(prioritized), [OK, SHOULD_WAIT, BLOCKED]);
}
