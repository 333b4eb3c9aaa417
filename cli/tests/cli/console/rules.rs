//! Reading and replacing an application's rules.

use std::{fs, thread};

use serde_json::json;
use sluicegate_datasource::Source;
use sluicegate_testkit::{Etcd, Folder, Nacos, Redis, ZooKeeper, eventually};

use super::{Console, RULES, passes_about};
use crate::support::{assert_has, run_with};

const LIMITED: &str = "# ours\nflow: [{ resource: checkout, limit: 20 }]\n";

#[test]
fn a_save_needs_the_tag_of_what_it_replaces_and_a_valid_document() {
    let console = Console::start(&["--app", "shop"]);
    let first = console.tag(RULES);
    assert_eq!(console.get(RULES).body, "flow: []\n");
    assert_eq!(console.request("GET", RULES).header("if-none-match", &first).send().status, 304);
    assert_eq!(console.request("PUT", RULES).body(LIMITED).send().status, 428);
    assert_eq!(console.put(RULES, "*", LIMITED).status, 428);
    let invalid = console.put(RULES, &first, "flow:\n  - { resource: a, limt: 1 }");
    assert_eq!(
        (invalid.status, &invalid.json()["line"], &invalid.json()["column"]),
        (422, &json!(2), &json!(20))
    );
    assert_eq!(console.put(RULES, &first, "").status, 422);
    assert_eq!(console.put(RULES, &first, &"#".repeat(5 << 20)).status, 413);

    let saved = console.put(RULES, &first, LIMITED);
    assert_eq!((saved.status, saved.header("etag")), (200, Some(&*console.tag(RULES))));
    assert_eq!(console.put(RULES, &first, "flow: []").status, 412);
    assert_eq!(console.get(RULES).body, LIMITED);
    assert_eq!(
        ["/api/apps/shpo", "/api/apps/shpo/rules", "/api/apps/shop/rules?source=1"]
            .map(|it| console.get(it).status),
        [404; 3]
    );
}

#[test]
fn of_many_saves_at_once_one_wins_and_outlives_a_kill() {
    let mut console = Console::start(&["--app", "shop"]);
    let (tag, text) =
        (console.tag(RULES), |limit: usize| format!("flow: [{{ resource: a, limit: {limit} }}]"));
    let statuses: Vec<_> = thread::scope(|scope| {
        let (console, tag) = (&console, &tag);
        let saves: Vec<_> =
            (0..8).map(|limit| scope.spawn(move || console.put(RULES, tag, &text(limit)).status)).collect();
        saves.into_iter().map(|save| save.join().unwrap()).collect()
    });
    console.process.restart();
    assert_eq!(statuses.iter().filter(|status| **status == 412).count(), 7, "{statuses:?}");
    assert_eq!(console.get(RULES).body, text(statuses.iter().position(|status| *status == 200).unwrap()));
}

#[test]
fn push_works_against_it_and_an_instance_follows() {
    let console = Console::start(&["--app", "shop"]);
    let url = console.url() + RULES;
    let _instance = console.instance("one", &url);
    run_with(&[("r.yaml", &LIMITED)], &["push", "r.yaml", &url]).succeeded();
    let shop = console.wait_for("/api/apps/shop", |shop| passes_about(shop, "checkout", 20.0));
    assert_eq!(
        (&shop["instances"][0]["id"], &shop["instances"][0]["revisions"]),
        (&json!("one"), &json!([2]))
    );
}

/// From a key that does not exist, through a save, to a change from outside that a stale save must not undo.
fn edits_reach(url: &str) {
    let (console, source) = (Console::start(&["--app", &format!("shop={url}")]), Source::parse(url).unwrap());
    assert_eq!(console.get(RULES).status, 404, "{url}: {}", console.get(RULES).body);
    assert_eq!(console.request("PUT", RULES).header("if-none-match", "*").body(LIMITED).send().status, 200);
    eventually("the source has it", || source.fetch_bytes().is_ok_and(|bytes| bytes == LIMITED.as_bytes()));

    let stale = console.tag(RULES);
    source.write(b"flow: [oops").unwrap();
    let revisions = console.wait_for("/api/apps/shop/revisions", |all| all[0]["number"] == 2);
    assert_eq!([&revisions[0]["author"], &revisions[1]["author"]], [&json!(null), &json!("anonymous")]);
    assert_has(console.get("/api/apps/shop").json()["documents"][0]["error"].as_str().unwrap(), "invalid");
    assert_eq!(console.put(RULES, &stale, "flow: []").status, 412);
    assert_eq!(
        console.put(RULES, &console.tag(RULES), &console.get("/api/apps/shop/revisions/1").body).status,
        200
    );
    eventually("it is restored", || source.fetch_bytes().is_ok_and(|bytes| bytes == LIMITED.as_bytes()));
}

#[test]
fn edits_reach_a_file() {
    edits_reach(&Folder::new().path().join("rules.yaml").display().to_string());
}

#[test]
#[ignore = "needs etcd, redis-server and zookeeper"]
fn edits_reach_each_config_centre() {
    let (etcd, redis, zookeeper) = (Etcd::start(), Redis::start(), ZooKeeper::start());
    edits_reach(&format!("etcd://{}/shop/rules", etcd.address()));
    edits_reach(&format!("redis://{}?key=rules&channel=rules", redis.address()));
    edits_reach(&format!("zk://{}/rules", zookeeper.address()));
}

#[test]
#[ignore = "needs rnacos"]
fn edits_reach_nacos() {
    let nacos = Nacos::start();
    edits_reach(&format!("nacos://{}/DEFAULT_GROUP/shop-rules", nacos.address()));
}

#[test]
#[ignore = "needs redis-server"]
fn a_source_that_is_down_is_named_without_its_password() {
    let mut redis = Redis::options().password("hush-hush").persistent().start();
    let url = format!("redis://:hush-hush@{}?key=rules&channel=rules", redis.address());
    Source::parse(&url).unwrap().write(LIMITED.as_bytes()).unwrap();
    let console = Console::start(&["--app", &format!("shop={url}")]);
    let tag = console.tag(RULES);
    redis.terminate();
    console.wait_for("/api/apps/shop", |shop| shop["documents"][0]["error"].is_string());
    let refused = console.put(RULES, &tag, "flow: []");
    assert_eq!((refused.status, console.get(RULES).status), (502, 502));
    let pages = ["", "/document", "/revisions", "/history"]
        .map(|it| console.get(&format!("/api/apps/shop{it}")).body);
    assert!(!(pages.concat() + &refused.body + &console.process.log()).contains("hush"));
    redis.restart();
    eventually("it is back", || console.get(RULES).status == 200);
}

#[test]
fn sentinels_documents_stay_what_java_reads() {
    let folder = Folder::new();
    let flow = folder.write("flow.json", r#"[{"resource":"a","count":5,"grade":1,"team":"x"}]"#);
    let breakers = format!("shop=file://{}?kind=degrade", folder.path().join("degrade.json").display());
    let console = Console::start_in(folder, &["--app", "shop=flow.json", "--app", &breakers], None);
    let (tag, before) = (console.tag(RULES), fs::read(&flow).unwrap());
    assert_has(&console.put(RULES, &tag, "flow: []").body, "Java services could not read");
    let skipped = r#"[{"resource":"a","count":5,"grade":1},{"resource":"b","count":-1,"grade":1}]"#;
    assert_has(&console.put(RULES, &tag, skipped).body, "Sentinel would skip");
    assert_eq!(fs::read(&flow).unwrap(), before);
    let empty = console.get("/api/apps/shop/document?source=degrade").json();
    assert_eq!((&empty["text"], &empty["kind"]), (&json!("[]\n"), &json!("degrade")));
}

#[test]
fn an_emptied_list_keeps_its_kind_and_a_new_file_gets_the_syntax_of_its_name() {
    let folder = Folder::new();
    folder.write("flow.json", r#"[{"resource":"a","count":5,"grade":1}]"#);
    let console = Console::start_in(folder, &["--app", "shop=flow.json", "--app", "new=new.toml"], None);
    assert_eq!(console.put(RULES, &console.tag(RULES), "[]").status, 200);
    assert_eq!(console.get("/api/apps/shop/document").json()["kind"], "flow");
    assert_eq!(console.get(&format!("{RULES}?source=flow")).body, "[]");
    assert_eq!(console.get("/api/apps/new/document").json()["text"], "flow = []\n");
}
