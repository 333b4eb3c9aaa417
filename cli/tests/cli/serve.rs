//! The token server's answers over HTTP.

use std::fs;
use std::time::{Duration, Instant};

use serde_json::json;
use sluicegate_testkit::http::{Request, get};
use sluicegate_testkit::{Folder, eventually};

use crate::support::{assert_has, assert_promtool_is_content, run_with, wait_for_output};
use crate::token_server::{DAILY, TokenServer};

#[test]
fn a_check_answers_200_or_429_with_json_and_headers() {
    let server =
        TokenServer::start(&format!("flow: [{{ id: cap, resource: a, by: user, limit: 5, {DAILY} }}]"), &[]);
    let passed = server.check("resource=a&key.user=ann&count=3");
    assert_eq!((passed.status, passed.header("content-type")), (200, Some("application/json")));
    assert_eq!(passed.json(), json!({"verdict": "pass", "wait_ms": 0, "limit": 5, "remaining": 2}));
    assert_eq!(passed.header("ratelimit-remaining"), Some("2"));
    assert_eq!(passed.header("cache-control"), Some("no-store"));

    let refused = server.check("resource=a&key.user=ann&count=3");
    let body = refused.json();
    assert_eq!((refused.status, refused.header("ratelimit-limit")), (429, Some("5")));
    assert_eq!([&body["verdict"], &body["rule"], &body["by"]], ["flow", "cap", "user"]);
    let seconds = (body["retry_after_ms"].as_f64().unwrap() / 1000.0).ceil();
    assert_eq!(refused.header("retry-after"), Some(&*seconds.to_string()));

    assert_eq!(server.statuses("resource=a&key.user=ann"), [200, 200, 429]);
    assert_eq!(server.check("resource=a&key.user=bob").status, 200);
    assert_eq!(server.check("resource=unknown").json(), json!({"verdict": "pass", "wait_ms": 0}));
}

#[test]
fn a_query_a_form_and_json_describe_the_same_call() {
    let rules = format!("flow: [{{ resource: 订单 a+b, by: 用户, limit: 4, {DAILY} }}]");
    let server = TokenServer::start(&rules, &[]);
    let query = sluicegate_testkit::http::encode(&[("resource", "订单 a+b"), ("key.用户", "7")]);
    let post = |target: &str, body: &str| Request::new("POST", server.port, target).body(body).send();
    let answers = [
        server.check(&query),
        post(&format!("/v1/check?{query}"), ""),
        post("/v1/check", &query),
        post("/v1/check", r#"{"resource":"订单 a+b","keys":{"用户":7},"count":1,"max_wait":"0s"}"#),
    ];
    assert_eq!(answers.map(|answer| answer.json()["remaining"].as_u64().unwrap()), [3, 2, 1, 0]);
}

#[test]
fn origins_entrances_arguments_and_the_system_rate_apply() {
    let rules = "access: [{ resource: a, deny: [bot] }]
flow: [{ resource: a, entrance: side, limit: 0 }, { resource: a, by: 1, limit: 9, overrides: { x: 0 } }]
system: { max_qps: 100 }";
    let server = TokenServer::start(rules, &[]);
    for (query, verdict, status) in [
        ("origin=web&entrance=front&arg=x&arg=y", "pass", 200),
        ("origin=bot", "access", 429),
        ("entrance=side", "flow", 429),
        ("arg=y&arg=x", "flow", 429),
        ("count=101", "system", 429),
    ] {
        let answer = server.check(&format!("resource=a&{query}"));
        assert_eq!((answer.json()["verdict"].as_str(), answer.status), (Some(verdict), status), "{query}");
    }
}

#[test]
fn a_malformed_request_gets_400_and_the_cause_and_costs_nothing() {
    let server = TokenServer::start(&format!("flow: [{{ resource: a, limit: 1, {DAILY} }}]"), &[]);
    let many = format!("resource=a{}", "&arg=1".repeat(65));
    let cases = [
        ("", "", "`resource` is missing"),
        ("resource=", "", "`resource` is missing"),
        ("resource=a&count=0", "", "`count` must be"),
        ("resource=a&count=1.5", "", "`count` must be"),
        ("resource=a&count=4294967296", "", "`count` must be"),
        ("resource=a&resource=b", "", "`resource` is given twice"),
        ("resource=a&key.u=1&key.u=2", "", "`key.u` is given twice"),
        ("resource=a&key.=1", "", "unknown parameter `key.`"),
        ("resource=a&cuont=2", "", "unknown parameter `cuont`"),
        ("resource=a&key.u=%FF", "", "not percent-encoded UTF-8"),
        ("resource=a&max_wait=5", "", "`max_wait` must be a duration"),
        ("resource=a&refusal_status=200", "", "from 400 to 599"),
        (&many, "", "at most 64 keys"),
        ("", r#"{"resource":"a""#, "invalid JSON"),
        ("", r#"["a"]"#, "expected a JSON object"),
        ("", r#"{"resource":"a","keys":{"u":{}}}"#, "`u` must be a string"),
        ("", r#"{"resource":"a","user":"u"}"#, "unknown parameter `user`"),
        ("count=1", r#"{"resource":"a","count":1}"#, "`count` is given twice"),
    ];
    for (query, body, cause) in cases {
        let answer = Request::new("POST", server.port, &format!("/v1/check?{query}")).body(body).send();
        assert_eq!(answer.status, 400, "{query} {body}");
        assert_has(answer.json()["error"].as_str().unwrap(), cause);
    }
    assert_eq!(Request::new("HEAD", server.port, "/v1/check?resource=a").send().status, 405);
    assert_eq!(get(server.port, "/v2/check?resource=a").status, 404);
    assert_eq!(server.statuses("resource=a"), [200, 429]);
    assert_eq!(
        server.metric(r#"sluicegate_server_rejected_total{reason="malformed"}"#),
        Some(cases.len() as f64)
    );
}

#[test]
fn a_null_counts_as_left_out() {
    let server = TokenServer::start(&format!("flow: [{{ resource: a, limit: 1, {DAILY} }}]"), &[]);
    let body = r#"{"resource":"a","origin":null,"entrance":null,"count":null,"keys":null,"args":null,
        "max_wait":null,"timeout":null,"refusal_status":null}"#;
    let post = |target| Request::new("POST", server.port, target).body(body).send().status;
    assert_eq!(["/v1/check", "/v1/check", "/v1/check?refusal_status=403"].map(post), [200, 429, 403]);
}

#[test]
fn the_status_of_a_refusal_can_be_set_for_the_server_and_for_a_request() {
    let server = TokenServer::start("flow: [{ resource: a, limit: 0 }]", &["--refusal-status", "403"]);
    assert_eq!(server.check("resource=a").status, 403);
    assert_eq!(server.check("resource=a&refusal_status=503").status, 503);
}

#[test]
fn a_queued_check_is_answered_at_its_turn_unless_that_is_too_far_off() {
    let rules = "flow:
      - { resource: soon, limit: 2, algorithm: leaky_bucket, max_wait: 1m }
      - { resource: late, limit: 1, per: 1h, algorithm: leaky_bucket, max_wait: 1d }
      - { resource: impatient, limit: 1, per: 5m, algorithm: leaky_bucket, max_wait: 1h }";
    let server = TokenServer::start(rules, &["--max-wait", "10m"]);
    let started = Instant::now();
    assert_eq!(server.statuses("resource=soon"), [200; 3]);
    assert!(started.elapsed() >= Duration::from_millis(990));
    assert_eq!(server.statuses("resource=late&max_wait=1d"), [200, 429]);
    assert_eq!(server.statuses("resource=impatient&max_wait=0s"), [200, 429]);
}

#[test]
fn rules_that_cannot_apply_are_left_out_with_a_warning_at_each_load() {
    let server = TokenServer::start("concurrency: [{ resource: a, limit: 0 }]", &[]);
    assert_has(&server.process.log(), "concurrency rules cannot apply and are left out (`a`)");
    assert_eq!(server.check("resource=a").status, 200);

    let rules = "breaker: [{ resource: b, max_errors: 1 }]
system: { max_concurrency: 0, max_memory: 0, max_queue_delay: 50ms }
flow: [{ resource: c, limit: 0 }]";
    fs::write(server.rules(), rules).unwrap();
    wait_for_output(&server.process, "breaker rules cannot apply and are left out (`b`)");
    wait_for_output(&server.process, "`max_concurrency` cannot apply");
    wait_for_output(&server.process, "`max_memory` cannot apply");
    wait_for_output(&server.process, "`max_queue_delay` cannot apply");
    assert_eq!([server.check("resource=b").status, server.check("resource=c").status], [200, 429]);
    eventually("the dashboard has the warning", || {
        get(server.port, "/?data=overview").body.contains("breaker rules cannot apply")
    });
}

#[test]
fn a_reload_keeps_what_was_spent_and_a_bad_one_keeps_the_rules() {
    let rules = |limit| {
        format!(
            "flow: [{{ id: cap, resource: a, limit: {limit}, {DAILY} }}]\nbreaker: [{{ resource: a, max_errors: 1 }}]"
        )
    };
    let server = TokenServer::start(&rules(2), &[]);
    assert_eq!(server.statuses("resource=a"), [200, 200, 429]);
    fs::write(server.rules(), rules(3)).unwrap();
    server.wait_for_metric(r#"sluicegate_limit{resource="a""#, 3.0);
    fs::write(server.rules(), "flow: [").unwrap();
    wait_for_output(&server.process, "the last good ones stay");
    assert_eq!(server.statuses("resource=a"), [200, 429]);
    assert_eq!(get(server.port, "/readyz").status, 200);
}

#[test]
fn the_rules_of_several_sources_all_apply() {
    let folder = Folder::new();
    let second = folder.write("authority.json", r#"[{"resource":"b","limitApp":"bot","strategy":1}]"#);
    let second = format!("file://{}?kind=authority", second.display());
    let server = TokenServer::start("flow: [{ resource: a, limit: 0 }]", &["--rules", &second]);
    assert_eq!([server.check("resource=a").status, server.check("resource=b&origin=bot").status], [429, 429]);
}

#[test]
fn a_token_guards_everything_but_health_and_is_never_logged() {
    let folder = Folder::new();
    let file = folder.write("token", "hunter2\n");
    let servers = [
        TokenServer::start_with("flow: []", &[], &[("SLUICEGATE_TOKEN", "hunter2")]),
        TokenServer::start_with(
            "flow: []",
            &["--token-file", file.to_str().unwrap()],
            &[("SLUICEGATE_TOKEN", "x")],
        ),
    ];
    for server in servers {
        let status =
            |path, given| Request::new("GET", server.port, path).header("Authorization", given).send().status;
        for path in ["/v1/check?resource=a", "/metrics", "/", "/?data=overview"] {
            assert_eq!(get(server.port, path).status, 401);
            assert_eq!([status(path, "Bearer hunter"), status(path, "bearer hunter2")], [401, 200]);
        }
        // The user `me`, with the passwords `hunter2` and `x`.
        assert_eq!([status("/", "Basic bWU6aHVudGVyMg=="), status("/", "Basic bWU6eA==")], [200, 401]);
        assert_eq!([get(server.port, "/healthz").status, get(server.port, "/readyz").status], [200, 200]);
        assert!(!server.process.log().contains("hunter"));
    }
}

#[test]
fn what_is_wrong_at_the_start_is_an_error() {
    let running = TokenServer::start("flow: []", &[]);
    let taken = running.port.to_string();
    for (options, cause) in [
        (&["--rules", "bad.yaml"][..], "bad.yaml:1:"),
        (&["--rules", "good.yaml"], "two sources have this name"),
        (&["--token-file", "blank"], "blank: a token is 1 to 4096"),
        (&["--token-file", "absent"], "absent: cannot read the token"),
        (&["--grpc", &taken], "cannot listen on 127.0.0.1:"),
    ] {
        let arguments = [&["serve", "--listen", "0", "--rules", "good.yaml"], options].concat();
        let ended =
            run_with(&[("good.yaml", &"flow: []"), ("bad.yaml", &"flow: 1"), ("blank", &"\n")], &arguments);
        assert_has(ended.failure(), cause);
        assert_eq!(ended.stdout, "");
    }
}

#[test]
#[ignore = "needs promtool"]
fn the_servers_metrics_are_clean() {
    let server = TokenServer::start("flow: [{ resource: a, limit: 0 }]", &["--grpc", "0"]);
    server.check("resource=a");
    assert_eq!(server.metric(r#"sluicegate_blocked_total{"#), Some(1.0));
    assert_promtool_is_content(server.port);
}
