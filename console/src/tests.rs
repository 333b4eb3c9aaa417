//! The fleet and its history, on a manual clock. The command's tests cover the routes and the page.

use rusqlite::Connection;
use serde_json::{Value, json};
use sluicegate_core::ManualClock;
use sluicegate_datasource::{SentinelKind, Source};
use tempfile::TempDir;

use super::*;
use crate::access::Caller;
use crate::fleet::{MAX_APPS, MAX_INSTANCES, MAX_RESOURCES_IN_APP, Runtime};
use crate::java::listed::ListedRules;
use crate::problem::Result;

/// A whole hour.
const START: u64 = 1_800_000_000;

struct Rig {
    console: Console,
    clock: ManualClock,
    folder: TempDir,
}

fn settings(folder: &TempDir, max_disk_bytes: u64) -> Settings {
    let apps = vec![("shop".to_owned(), RulesLocation::Console("flow: []"))];
    Settings {
        apps,
        data: folder.path().into(),
        max_disk_bytes,
        users: None,
        token: None,
        java_networks: Vec::new(),
    }
}

impl Rig {
    fn new() -> Self {
        Self::open(TempDir::new().unwrap(), START, 1 << 30)
    }

    fn open(folder: TempDir, now: u64, max_disk_bytes: u64) -> Self {
        let clock = ManualClock::new();
        clock.set(Duration::from_secs(now));
        Self {
            console: Console::new(settings(&folder, max_disk_bytes), Engine::with_clock(clock.clone()))
                .unwrap(),
            clock,
            folder,
        }
    }

    /// With the rules of `shop` in the files `0.json` and `1.json`.
    fn with_files(folder: TempDir) -> Self {
        let file =
            |name| ("shop".to_owned(), RulesLocation::Source(Source::file(folder.path().join(name)).into()));
        let settings = Settings { apps: ["0.json", "1.json"].map(file).into(), ..settings(&folder, 1 << 30) };
        let clock = ManualClock::new();
        Self { console: Console::new(settings, Engine::with_clock(clock.clone())).unwrap(), clock, folder }
    }

    fn save(&self, source: usize, text: &str) -> Result {
        self.console.documents_of("shop")[source].save(text.as_bytes(), "operator", |_| true).map(drop)
    }

    fn restart(self) -> Self {
        let now = self.console.now() as u64;
        drop(self.console);
        Self::open(self.folder, now, 1 << 30)
    }

    fn pass(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
        self.console.tick();
    }

    /// `fields` go over those of an empty report of this second.
    fn send(&self, app: &str, instance: &str, fields: Value) -> Result {
        let now = self.console.now();
        let mut report =
            json!({ "version": 1, "instance": instance, "sent_at": now, "time": now as u64, "seconds": 1.0 });
        report.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        self.console.fleet.take(app, serde_json::from_value(report).unwrap(), Runtime::Sluicegate, now)
    }

    fn report(&self, instance: &str, resource: Value) {
        self.send("shop", instance, json!({ "resources": [resource] })).unwrap();
    }

    fn shop(&self) -> Value {
        json!(self.console.app("shop", &Caller::Anonymous).unwrap())
    }

    fn history(&self, seconds: u64) -> Value {
        json!(self.console.history("shop", Some("a"), Some(seconds)).unwrap())
    }

    fn rows(&self, table: &str) -> u64 {
        let database = Connection::open(self.folder.path().join(store::FILE_NAME)).unwrap();
        database.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
    }
}

fn calls(passed: u64) -> Value {
    json!({ "name": "a", "passed": passed })
}

/// Never edit this: released instances send it.
const REPORT_1: &str = r#"{"version":1,"instance":"one","sent_at":1800000001.01,"time":1800000001,"seconds":1.002,
  "resources":[{"name":"a","passed":100,"blocked":7,"failed":2,"ended":100,"latency_ms":400.0,"latencies":[0,0,0,0,90,10],
    "in_flight":3,"rules":[{"rule":"r","kind":"flow","description":"d","dry_run":false,"blocked":7,"limit":100.0,
    "shared":false,"breaker":null,"waiting":4,"keys":[["k",9]]}]}],"omitted":0,
  "sources":[{"name":"s","digest":"66ae2667-8","error":null,"connection_error":null,"warnings":["w"]}],"of_a_later_release":1}"#;

#[test]
fn a_report_of_version_1_is_read_whole() {
    let rig = Rig::new();
    rig.pass(1);
    rig.send("shop", "one", serde_json::from_str(REPORT_1).unwrap()).unwrap();
    let instance = &rig.shop()["instances"][0];
    assert_eq!(
        (&instance["revisions"], &instance["warnings"], &instance["health"]),
        (&json!([1]), &json!(["w"]), &json!("healthy"))
    );
    let mut detail = json!(rig.console.resource("shop", "a").unwrap());
    detail["instances"].take();
    let rule = json!({ "rule": "r", "kind": "flow", "description": "d", "dry_run": false, "instances": 1,
        "blocked_per_second": 7.0, "waiting": 4, "open": 0, "keys": [["k", 9]] });
    let expected = json!({ "name": "a", "state": "blocking", "rules": 1, "limit": 100.0, "passed_per_second": 100.0,
        "blocked_per_second": 7.0, "errors_per_second": 2.0, "in_flight": 3.0, "latency_ms": 4.0, "p50_ms": 3.889,
        "p99_ms": 9.5, "in_force": [rule], "instances": null });
    assert_eq!(detail, expected);
    assert!(
        rig.send("shop", "one", json!({ "version": 2 })).unwrap_err().cause.contains("upgrade the console")
    );
}

#[test]
fn a_database_of_schema_1_opens_whole_and_a_later_one_is_left_alone() {
    let folder = TempDir::new().unwrap();
    let database = Connection::open(folder.path().join(store::FILE_NAME)).unwrap();
    database.execute_batch(include_str!("schema_1.sql")).unwrap();
    let rig = Rig::open(folder, START + 62, 1 << 30);
    assert_eq!(rig.console.documents_of("shop")[0].state().text(), Some("breaker: []"));
    assert_eq!(json!(rig.console.revisions("shop", None).unwrap())[0]["author"], "operator");
    assert_eq!(rig.history(1)["passed"], json!([5.0]));
    assert_eq!(rig.history(7200)["p99_ms"].as_array().unwrap().last(), Some(&json!(2.0)));

    let layout = |database: &Connection| {
        let query =
            "SELECT group_concat(t.name || '.' || c.name || ' ' || c.type || c.pk ORDER BY t.name, c.cid)
                     FROM sqlite_master t, pragma_table_info(t.name) c";
        let version = database.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0));
        (version.unwrap(), database.query_row(query, [], |row| row.get::<_, String>(0)).unwrap())
    };
    let fresh = Rig::new();
    assert_eq!(
        layout(&Connection::open(fresh.folder.path().join(store::FILE_NAME)).unwrap()),
        layout(&database)
    );

    let error = |folder| Console::new(settings(folder, 1 << 30), Engine::new()).err().unwrap().to_string();
    assert!(error(&fresh.folder).ends_with("another console is using it"));
    drop(rig.console);
    database.pragma_update(None, "user_version", 2).unwrap();
    assert!(error(&rig.folder).contains("schema version 2"));
}

#[test]
fn figures_are_summed_over_live_instances_and_a_silent_one_is_gone_and_then_forgotten() {
    let rig = Rig::new();
    for passed in [1000, 10, 20, 30] {
        rig.pass(1);
        rig.report("one", calls(passed));
        rig.report("one", calls(passed));
        rig.report("two", calls(5));
    }
    assert_eq!(rig.shop()["resources"][0]["passed_per_second"], 25.0);
    rig.pass(6);
    rig.report("two", calls(5));
    let shop = rig.shop();
    assert_eq!(
        (&shop["instances"][0]["id"], &shop["gone_instances"][0]["id"]),
        (&json!("two"), &json!("one"))
    );
    assert_eq!(shop["total"]["passed_per_second"], 5.0);
    rig.pass(3595);
    assert_eq!(rig.shop()["gone_instances"].as_array().unwrap().len(), 1);
}

#[test]
fn local_limits_add_up_and_a_shared_one_does_not() {
    let rig = Rig::new();
    let limit_of = |rules: [Value; 2]| {
        rig.pass(1);
        for (instance, rules) in ["one", "two"].into_iter().zip(rules) {
            rig.report(instance, json!({ "name": "a", "rules": rules }));
        }
        rig.shop()["resources"][0]["limit"].as_f64()
    };
    let rule = |limit: u32, shared: bool, dry_run: bool| json!({ "kind": "flow", "limit": limit, "shared": shared, "dry_run": dry_run });
    let (local, shared) = (
        json!([rule(10, false, false), rule(50, false, false), rule(1, false, true)]),
        json!([rule(15, true, false)]),
    );
    assert_eq!(limit_of([local.clone(), local.clone()]), Some(20.0));
    assert_eq!(limit_of([shared.clone(), shared]), Some(15.0));
    assert_eq!(limit_of([local, json!([])]), None);
}

#[test]
fn an_instance_that_lags_or_has_refused_a_document_stands_out() {
    let rig = Rig::new();
    let document = &rig.console.documents_of("shop")[0];
    let old = document.state().revision().unwrap().digest.clone();
    document.save(b"breaker: []", "operator", |_| true).unwrap();
    let state_after = |seconds, source: Value| {
        rig.pass(seconds);
        rig.send("shop", "one", json!({ "sources": [source] })).unwrap();
        let shop = rig.shop();
        json!([
            shop["instances"][0]["health"],
            shop["instances"][0]["revisions"][0],
            shop["documents"][0]["running"]
        ])
    };
    assert_eq!(state_after(1, json!({ "digest": old })), json!(["updating", 1, 0]));
    assert_eq!(state_after(10, json!({ "digest": old })), json!(["lagging", 1, 0]));
    assert_eq!(state_after(1, json!({ "digest": old, "error": "too new" })), json!(["refused", 1, 0]));
    assert_eq!(
        state_after(1, json!({ "digest": document.state().revision().unwrap().digest })),
        json!(["healthy", 2, 1])
    );
    assert_eq!(rig.history(300)["changes"][1]["author"], "operator");
}

#[test]
fn history_takes_in_late_reports_wrong_clocks_and_long_samples_and_leaves_gaps() {
    let rig = Rig::new();
    let at = |time: u64, sent_at: u64, seconds: f64, passed| json!({ "time": time, "sent_at": sent_at, "seconds": seconds, "resources": [calls(passed)] });
    rig.pass(1);
    rig.report("prompt", calls(1));
    rig.pass(2);
    rig.send("shop", "late", at(START + 1, START + 3, 1.0, 10)).unwrap();
    rig.send("shop", "wrong clock", at(77, 77, 1.0, 100)).unwrap();
    rig.send("shop", "held up", at(START + 3, START + 3, 2.04, 2000)).unwrap();
    rig.pass(2);
    rig.report("prompt", json!({ "name": "other", "passed": 1 }));
    rig.pass(2);
    assert_eq!(rig.history(5)["passed"], json!([11.0, 1000.0, 1100.0, null, 0.0]));
}

#[test]
fn minutes_outlast_their_seconds_and_a_restart_and_go_after_a_week() {
    let mut rig = Rig::new();
    for second in 1..=60 {
        rig.pass(1);
        let resource = json!({ "name": if second <= 30 { "a" } else { "b" }, "passed": 8, "ended": 8, "latency_ms": 16, "latencies": [0, 0, 0, 8] });
        rig.report("one", resource);
        if second == 40 {
            rig.pass(0);
            rig = rig.restart();
        }
    }
    rig.pass(1);
    rig.pass(2 * 3600);
    let day = rig.history(86_400);
    let known =
        |column: &str| day[column].as_array().unwrap().iter().filter_map(Value::as_f64).collect::<Vec<_>>();
    assert_eq!((known("passed"), known("latency_ms"), known("p50_ms")), (vec![4.0], vec![2.0], vec![1.75]));
    assert_eq!((rig.rows("seconds"), rig.rows("minutes")), (0, 3));
    rig.pass(7 * 86_400);
    assert_eq!(rig.rows("minutes"), 0);
}

#[test]
fn the_database_stays_within_its_bound_and_keeps_the_newest() {
    const BOUND: u64 = 1 << 20;
    let rig = Rig::open(TempDir::new().unwrap(), START, BOUND);
    let resources: Vec<_> =
        (0..500).map(|it| json!({ "name": it.to_string(), "passed": 1000 })).chain([calls(3)]).collect();
    let document = &rig.console.documents_of("shop")[0];
    for second in 0..100 {
        rig.pass(1);
        rig.send("shop", "one", json!({ "resources": resources })).unwrap();
        document.save(format!("flow: [] #{second:020000}").as_bytes(), "operator", |_| true).unwrap();
    }
    rig.pass(2);
    assert_eq!(rig.history(1)["passed"], json!([3.0]));
    assert!(rig.rows("seconds") < 500 * 50 && (10..20).contains(&rig.rows("revisions")));
    assert_eq!(document.state().revision().unwrap().number, 101);
    drop(rig.console);
    assert!(std::fs::metadata(rig.folder.path().join(store::FILE_NAME)).unwrap().len() <= BOUND);
}

#[test]
fn past_its_bounds_the_console_refuses_newcomers_until_others_have_gone() {
    let rig = Rig::new();
    let status = |app: &str, instance: usize| {
        rig.send(app, &instance.to_string(), json!({})).err().map(|it| it.status.as_u16())
    };
    assert!((1..MAX_APPS).all(|app| status(&app.to_string(), 0).is_none()));
    assert_eq!(status("one more", 0), Some(429));
    assert!((MAX_APPS - 1..MAX_INSTANCES).all(|instance| status("shop", instance).is_none()));
    assert_eq!((status("shop", 0), status("1", 0)), (Some(429), None));
    rig.pass(6);
    assert_eq!((status("one more", 0), status("shop", 0)), (None, None));

    let named = |from: usize, count: usize| json!({ "resources": (from..from + count).map(|it| json!({ "name": it.to_string() })).collect::<Vec<_>>() });
    assert_eq!(rig.send("shop", "x", named(0, 1001)).unwrap_err().status, 413);
    (0..3).for_each(|it| rig.send("shop", &format!("x{it}"), named(it * 900, 900)).unwrap());
    let shop = rig.shop();
    assert_eq!(shop["resources"].as_array().unwrap().len(), MAX_RESOURCES_IN_APP);
    assert!(shop["instances"][3]["warnings"][0].as_str().unwrap().starts_with("700 of its resources"));
}

#[test]
fn absurd_figures_do_not_stop_history() {
    let rig = Rig::new();
    for _ in 0..3 {
        rig.pass(1);
        rig.report(
            "one",
            json!({ "name": "a", "passed": 5 * 10_u64.pow(18), "ended": 1, "latency_ms": 1.0 }),
        );
    }
    rig.pass(1);
    rig.pass(120);
    assert_eq!((rig.console.store.fault(), rig.rows("minutes")), (None, 2));
}

#[test]
fn two_processes_under_one_name_stand_out_and_a_report_sent_again_does_not() {
    let rig = Rig::new();
    for (delay, health) in [(0.0, "healthy"), (0.01, "name_taken")] {
        for _ in 0..2 {
            rig.pass(1);
            for sent_at in [0.0, delay].map(|delay| rig.console.now() + delay) {
                rig.send(
                    "shop",
                    "one",
                    json!({ "sent_at": sent_at, "sources": [{ "name": "s", "digest": "66ae2667-8" }] }),
                )
                .unwrap();
            }
        }
        assert_eq!(rig.shop()["instances"][0]["health"], health);
    }
}

#[test]
fn one_report_that_is_held_up_is_not_taken_for_a_wrong_clock() {
    let rig = Rig::new();
    for (wait, second) in [(1, 1), (3, 2), (0, 3), (0, 4), (1, 5)] {
        rig.pass(wait);
        let sent_at = if second == 2 { (START + 2) as f64 } else { rig.console.now() };
        let report = json!({ "time": START + second, "sent_at": sent_at, "resources": [calls(second)] });
        rig.send("shop", "one", report).unwrap();
    }
    rig.pass(2);
    assert_eq!(rig.history(5)["passed"], json!([1.0, 2.0, 3.0, 4.0, 5.0]));
}

#[test]
fn an_instances_clock_is_followed_when_it_is_set_back_or_forward() {
    let rig = Rig::new();
    for (second, behind) in (1..).zip([0, 100, 100, 100, 0, 0]) {
        rig.pass(1);
        let time = START + second - behind;
        rig.send("shop", "one", json!({ "time": time, "sent_at": time, "resources": [calls(second)] }))
            .unwrap();
    }
    rig.pass(2);
    assert_eq!(rig.history(6)["passed"], json!([1.0, null, 3.0, 4.0, 5.0, 6.0]));
}

#[test]
fn a_start_with_the_clock_ahead_does_not_stop_history() {
    let rig = Rig::open(TempDir::new().unwrap(), START + 365 * 86_400, 1 << 30);
    let report_a_minute = |rig: &Rig, rows| {
        rig.pass(1);
        rig.report("one", calls(7));
        rig.pass(1);
        rig.pass(120);
        assert_eq!((rig.rows("seconds"), rig.rows("minutes")), (rows, rows));
    };
    report_a_minute(&rig, 2);
    drop(rig.console);
    let rig = Rig::open(rig.folder, START, 1 << 30);
    // The first rows stay, since it may as well be this clock that is wrong.
    report_a_minute(&rig, 4);
    assert!(rig.history(7200)["passed"].as_array().unwrap().contains(&json!(7.0)));
}

#[test]
fn what_is_kept_of_reports_is_bounded_in_bytes() {
    let rig = Rig::new();
    let latest = |id: &str| rig.console.fleet.instances("shop").unwrap()[id].latest().unwrap().clone();
    let buckets = json!({ "resources": [{ "latencies": vec![1; 17] }] });
    assert_eq!(rig.send("shop", "one", buckets).unwrap_err().status, 413);

    let long = "é".repeat(5000);
    let rule =
        json!({ "rule": long, "kind": long, "description": long, "breaker": long, "keys": [[long, 1]] });
    let source =
        json!({ "name": long, "digest": long, "error": long, "connection_error": long, "warnings": [long] });
    rig.send("shop", "one", json!({ "resources": [{ "name": "a", "rules": [rule] }], "sources": [source] }))
        .unwrap();
    assert_eq!(json!(latest("one")).to_string().matches('é').count(), 10 * 250);

    (2..MAX_INSTANCES).for_each(|it| rig.send("shop", &it.to_string(), json!({})).unwrap());
    let resources = vec![json!({ "name": "a", "rules": vec![json!({}); 16] }); 1000];
    rig.send("shop", "heavy", json!({ "resources": resources })).unwrap();
    let heavy = latest("heavy");
    assert!((50..150).contains(&heavy.resources.len()) && heavy.resources.len() + heavy.omitted == 1000);

    rig.pass(6);
    assert_eq!((latest("one").resources.len(), latest("one").sources.len()), (0, 1));
}

#[test]
fn a_lower_bound_costs_old_revisions_first_and_one_too_low_for_any_history_is_shown() {
    let rig = Rig::new();
    let text = |number: usize, bytes: usize| format!("flow: [] #{number}{}", "x".repeat(bytes));
    (0..20).for_each(|number| rig.save(0, &text(number, 100_000)).unwrap());
    drop(rig.console);
    let rig = Rig::open(rig.folder, START, 1 << 20);
    rig.pass(1);
    rig.report("one", calls(1));
    rig.pass(1);
    assert_eq!((rig.rows("seconds"), rig.console.store.fault()), (2, None));
    rig.save(0, &text(0, 2 << 20)).unwrap();
    rig.pass(1);
    assert!(rig.console.store.fault().unwrap().contains("raise --max-disk"));
}

const FLOW: &str = r#"[{"resource":"a","count":5,"grade":1,"strategy":0}]"#;

#[test]
fn a_source_is_read_and_saved_while_the_store_takes_no_revision() {
    let rig = Rig::with_files(TempDir::new().unwrap());
    let database = Connection::open(rig.folder.path().join(store::FILE_NAME)).unwrap();
    let full =
        "CREATE TRIGGER no_room BEFORE INSERT ON revisions BEGIN SELECT raise(FAIL, 'disk is full'); END";
    database.execute_batch(full).unwrap();
    let document = &rig.console.documents_of("shop")[0];
    for text in ["[]", FLOW] {
        rig.save(0, text).unwrap();
        assert_eq!(document.read().unwrap().text(), Some(text));
    }
    assert!(rig.shop()["documents"][0]["error"].as_str().unwrap().ends_with("disk is full"));

    database.execute_batch("DROP TRIGGER no_room").unwrap();
    assert_eq!(document.save(b"[]", "late", |_| false).err().unwrap().status, 412);
    let summary = &rig.shop()["documents"][0];
    assert_eq!((&summary["error"], &summary["revision"]["author"]), (&json!(null), &json!("operator")));
}

#[test]
fn after_a_write_that_lost_to_another_the_source_is_read_again() {
    let rig = Rig::with_files(TempDir::new().unwrap());
    rig.save(0, "[]").unwrap();
    let document = &rig.console.documents_of("shop")[0];
    let overtake = |_: &str| std::fs::write(rig.folder.path().join("0.json"), FLOW).is_ok();
    assert_eq!(document.save(b"[ ]", "operator", overtake).err().unwrap().status, 412);
    assert_eq!(document.read().unwrap().text(), Some(FLOW));
}

#[test]
fn an_emptied_list_keeps_its_kind_through_other_saves_and_a_restart() {
    let mut rig = Rig::with_files(TempDir::new().unwrap());
    [FLOW, "[]", "[ ]"].into_iter().for_each(|text| rig.save(0, text).unwrap());
    (0..10).for_each(|limit| {
        rig.save(1, &json!({ "flow": [{ "resource": "a", "limit": limit }] }).to_string()).unwrap()
    });
    for _ in 0..2 {
        assert_eq!(rig.console.documents_of("shop")[0].state().sentinel_kind(), Some(SentinelKind::Flow));
        assert!(rig.save(0, r#"{ "flow": [] }"#).unwrap_err().cause.contains("Java services could not read"));
        drop(rig.console);
        rig = Rig::with_files(rig.folder);
    }
}

#[test]
fn a_java_service_runs_a_list_by_its_last_good_answer_even_an_empty_one() {
    let (rig, mut listed) = (Rig::with_files(TempDir::new().unwrap()), ListedRules::default());
    let mut after = |answer: Option<&str>| {
        listed.note(SentinelKind::Flow, answer.map(str::to_owned));
        (listed.sources(&[rig.console.documents_of("shop")[0].state()]).len(), listed.by_resource().len())
    };
    rig.save(0, "[]").unwrap();
    assert_eq!([None, Some("[]"), Some(FLOW)].map(&mut after), [(0, 0), (1, 0), (0, 1)]);
    rig.save(0, FLOW).unwrap();
    assert_eq!([Some(FLOW), None, Some("[oops")].map(&mut after), [(1, 1); 3]);
    rig.save(0, "[]").unwrap();
    assert_eq!([Some(FLOW), Some("[]")].map(&mut after), [(0, 1), (1, 0)]);
}
