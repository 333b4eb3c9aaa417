//! Conditions, combined keys, calendar periods and late costs, through the commands.

use serde_json::json;
use sluicegate_testkit::Redis;
use sluicegate_testkit::http::Request;

use crate::support::{assert_has, committed, run_with};
use crate::token_server::{DAILY, TokenServer};

fn rules(shared: bool) -> String {
    format!(
        "flow:
          - {{ resource: search, by: [tenant, user], limit: 1, overrides: {{ 'acme,ops': unlimited }}, {DAILY}, shared: {shared} }}
          - {{ resource: 'site/.*', regex: true, pooled: true, limit: 2, when: {{ plan: {{ not: pro }} }}, {DAILY}, shared: {shared} }}
          - {{ resource: monthly, limit: 1, per: 10 years, algorithm: fixed_window, time_zone: Asia/Shanghai, shared: {shared} }}
          - {{ resource: keyed, by: http.header.x-key, limit: 1, {DAILY}, shared: {shared} }}
          - {{ resource: llm, by: user, limit: 100, {DAILY}, shared: {shared} }}"
    )
}

/// The requests go to the two servers in turn, which may be one.
fn quotas_hold_across([one, other]: [&TokenServer; 2]) {
    let twice = |query: &str| [one, other].map(|server| server.check(query).status);
    assert_eq!(twice("resource=search&key.tenant=a,b&key.user=c"), [200, 429]);
    assert_eq!(twice("resource=search&key.tenant=a&key.user=b,c"), [200, 429]);
    assert_eq!(twice("resource=search&key.tenant=acme&key.user=ops"), [200, 200]);
    assert_eq!(
        [twice("resource=site/a"), twice("resource=site/b"), twice("resource=site/b&key.plan=pro")],
        [[200; 2], [429; 2], [200; 2]]
    );
    assert_eq!(twice("resource=keyed&key.http.header.X-Key=k"), [200, 429]);
    assert_eq!(twice("resource=monthly"), [200, 429]);

    let call = "resource=llm&key.user=u1";
    let post = |path: &str, more: &str| {
        Request::new("POST", one.port, &format!("/v1/{path}?{call}{more}")).body("").send().status
    };
    let fits = |count: u32| other.check(&format!("{call}&count={count}")).status == 200;
    assert!(fits(80) && !fits(80));
    assert_eq!(post("settle", "&count=80&cost=0&age=0s"), 200);
    assert!(fits(90));
    assert_eq!(post("settle", "&count=90&cost=500"), 200);
    assert!(!fits(1));
    assert_eq!((post("reset", "&timeout=1s"), post("settle", "&cost=1&max_wait=1s")), (400, 400));
    assert_eq!((post("reset", ""), post("settle", "&count=1")), (200, 400));
    assert!(fits(100) && !fits(1));
}

#[test]
fn serve_enforces_them_alone() {
    let server = TokenServer::start(&rules(false), &[]);
    quotas_hold_across([&server, &server]);
}

#[test]
#[ignore = "needs redis-server"]
fn replicas_enforce_them_together() {
    let redis = Redis::start();
    let url = format!("{}?deadline=5s", redis.url());
    let [one, other] = [(); 2].map(|()| TokenServer::start(&rules(true), &["--redis", &url]));
    quotas_hold_across([&one, &other]);
}

#[test]
fn convert_keeps_every_field_through_each_syntax() {
    let convert =
        |text: &str, to: &str| run_with(&[("-", &text)], &["convert", "-", "--to", to]).succeeded().stdout;
    let canonical = convert(&committed("datasource/tests/documents/version_1_additions.yaml"), "yaml");
    assert_has(&canonical, "max_consecutive_errors");
    assert_eq!(convert(&convert(&convert(&canonical, "toml"), "json"), "yaml"), canonical);
}

#[test]
fn replay_enforces_them_and_lists_the_rules_that_met_no_call() {
    let rules = json!({
        "flow": [{ "resource": "api", "by": ["tenant", "user"], "limit": 2, "when": { "plan": "free" } }, { "resource": "apis", "limit": 1 }],
        "breaker": [{ "resource": "api", "max_consecutive_errors": 2 }],
    });
    let call = |plan: &str| {
        json!({ "t": 0, "op": "enter", "id": 1, "resource": "api", "count": 1.0, "exit": true, "error": true,
        "keys": { "tenant": "a", "user": "b", "plan": plan } })
    };
    let lines =
        [json!({ "rules": rules }), call("free"), call("free"), call("free"), call("pro"), call("pro")];
    // With the line ends of an old Mac.
    let ended =
        run_with(&[("-", &lines.map(|line| format!("{line}\r")).concat())], &["replay", "-"]).succeeded();
    let verdicts: Vec<_> = ended.json_lines().iter().map(|line| line["verdict"].clone()).collect();
    assert_eq!(verdicts, ["pass", "pass", "flow", "pass", "breaker"]);
    assert_has(
        &ended.stderr,
        r#"the flow rule on "apis" has seen no call; the nearest name that has is "api""#,
    );
}

#[test]
fn check_goes_through_all_its_documents() {
    let files: [(&str, &dyn AsRef<[u8]>); 2] = [("bad.yaml", &"flow: [oops"), ("good.yaml", &"flow: []")];
    let ended = run_with(&files, &["check", "bad.yaml", "good.yaml"]);
    assert_eq!(ended.failure(), "1 document of 2 failed");
    assert_has(&ended.stdout, "good.yaml: valid");
}

#[test]
fn replay_knows_rules_in_json_for_no_trace() {
    assert_has(
        run_with(&[("r.json", &"{\n  \"flow\": []\n}")], &["replay", "r.json"]).failure(),
        "looks like a rule document",
    );
}
