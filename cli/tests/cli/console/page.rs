//! The page in a real browser.

use std::fs;

use serde_json::{Value, json};
use sluicegate_testkit::{Browser, Etcd, Folder, eventually, http};

use super::{Console, PASSWORD, RULES, passes_about};
use crate::support::{printed_port, sample};

const START: &str =
    "# Kept by the shop's team.\nflow:\n  - { resource: sms, limit: 9 } # the carrier's cap\n";
const SHOP: &str = "/api/apps/shop";
const ENTER: &str = "\u{E007}";

fn open(console: &Console, user: &str, place: &str) -> Browser {
    let login = console.login.as_ref().map(|_| format!("{user}:{PASSWORD}@")).unwrap_or_default();
    Browser::open(&format!("http://{login}127.0.0.1:{}/#app=shop{place}", console.port))
}

fn wait_until_closed(browser: &Browser) {
    eventually("the editor closes", || browser.evaluate("document.querySelector('#editor').open") == false);
}

/// Not by position, since a preview that arrives meanwhile moves the editor's buttons.
fn press(browser: &Browser, button: &str) {
    let button = format!("document.querySelector({})", json!(button));
    assert_eq!(browser.evaluate(&format!("{button}.checkVisibility()")), true, "{button}");
    browser.evaluate(&format!("{button}.click()"));
}

fn value_of(browser: &Browser, selector: &str) -> Value {
    browser.evaluate(&format!("document.querySelector({}).value", json!(selector)))
}

#[test]
#[ignore = "needs chromium and etcd"]
fn an_operator_runs_a_fleet_through_an_incident() {
    let etcd = Etcd::start();
    let source = format!("etcd://{}/shop/rules", etcd.address());
    let stored = || {
        String::from_utf8(sluicegate_datasource::Source::parse(&source).unwrap().fetch_bytes().unwrap())
            .unwrap()
    };
    sluicegate_datasource::Source::parse(&source).unwrap().write(START.as_bytes()).unwrap();
    let mut console = Console::with_login(&["--app", &format!("shop={source}")]);
    let mut instances = ["one", "two", "three"].map(|id| console.instance(id, &source));
    let (first, second) = (open(&console, "editor", ""), open(&console, "editor", "&rules"));
    first.wait_for("#rollout", "3 of 3 instances on revision 1");

    // A second editor has begun to type.
    second.click_text("#documents button", "Edit");
    second.retype("[name=limit]", "4");
    second.wait_for("#difference", "+  - { resource: sms, limit: 4 } # the carrier's cap");

    // A limit is added from a resource, and an invalid one is refused first.
    first.click_text("#resources a", "checkout");
    first.click_text("#resource-rules button", "Add rate limit");
    first.retype("[name=limit]", &format!("-5{ENTER}"));
    first.wait_for("#fault", "must not be negative");
    assert_eq!(
        (stored(), first.evaluate("document.querySelector('[name=limit]').ariaInvalid")),
        (START.to_owned(), json!("true"))
    );
    first.retype("[name=limit]", "20");
    first.wait_for("#proposal-note", "20 on each of 3 instances is 60 a second");
    first.click("#save");
    first.wait_for("#rollout", "3 of 3 instances on revision 2, by editor");
    let limited = format!("{START}  - {{ resource: checkout, limit: 20 }}\n");
    assert_eq!(stored(), limited);
    console.wait_for(SHOP, |shop| passes_about(shop, "checkout", 60.0));
    first.wait_for("#calls-chart .u-series", "Limit60");

    // The second editor gets a conflict, and loses nothing.
    press(&second, "#save");
    second.wait_for("#conflict", "editor saved revision 2");
    assert_eq!((value_of(&second, "[name=limit]"), stored()), (json!("4"), limited.clone()));
    second.wait_for("#difference", "resource: checkout");
    press(&second, "#save");
    wait_until_closed(&second);
    assert_eq!(stored(), limited.replace("limit: 9", "limit: 4"));

    // Revision 2 is restored.
    second.wait_for("#revisions", "Revision 3");
    second.click("#revisions [data-revision='2']");
    second.wait_for("#difference", "+  - { resource: sms, limit: 9 }");
    press(&second, "#save");
    second.wait_for("#rollout", "3 of 3 instances on revision 4");
    assert_eq!(stored(), limited);
    drop(second);

    let viewer = open(&console, "viewer", "&rules");
    viewer.wait_for("#documents", "checkout");
    assert_eq!(viewer.texts("main button"), [""; 0]);
    drop(viewer);

    instances[2].kill();
    first.wait_for("#troubles", "three has gone silent");
    first.wait_for("#rollout", "2 of 2 instances");

    // The console is killed. The services keep their limits, and it comes back with its history.
    let history = || console.get("/api/apps/shop/history?resource=checkout").json();
    let had_limit = |history: &Value| history["flow_limit"].as_array().unwrap().contains(&json!(60.0));
    assert!(had_limit(&history()));
    console.process.kill();
    first.wait_for("#lost", "Connection lost");
    let port = printed_port(&instances[0], "metrics    http://127.0.0.1:");
    let blocked = || {
        let scrape = http::get(port, "/metrics").body;
        scrape
            .lines()
            .filter(|line| line.contains("checkout"))
            .find_map(|line| sample(line, "sluicegate_blocked_total"))
            .unwrap()
    };
    let before = blocked();
    eventually("calls are still refused", || blocked() > before + 200.0);
    console.process.restart();
    first.wait_for("#connection", "Live");
    console.wait_for(SHOP, |shop| passes_about(shop, "checkout", 40.0));
    let history = console.get("/api/apps/shop/history?resource=checkout").json();
    assert!(had_limit(&history) && history["changes"].as_array().unwrap().len() == 4);
}

#[test]
#[ignore = "needs chromium"]
fn one_click_tries_enforces_or_forces_and_text_is_merged_after_a_conflict() {
    let console = Console::start(&["--demo"]);
    let browser = open(&console, "", "&resource=payments");
    let wait_for_rules =
        |part: &str, has: bool| eventually(part, || console.get(RULES).body.contains(part) == has);
    browser.click_text("#resource-rules button", "Force open");
    browser.wait_for("#in-force", "Open on 3 of 3");
    browser.click_text("#resource-rules button", "Release");
    wait_for_rules("force", false);
    browser.click_text("#resource-rules button", "Dry run");
    browser.wait_for("#in-force", "would be blocked");
    browser.click_text("#resource-rules button", "Enforce");
    wait_for_rules("dry_run", false);
    browser.click_text("#resource-rules button", "Dry run");
    browser.wait_for("#resource-rules .pill", "Dry run");
    browser.click_text("#resource-rules button", "Add concurrency limit");
    browser.retype("[name=limit]", "2");
    press(&browser, "#try");
    wait_for_rules("- { resource: payments, limit: 2, dry_run: true }", true);
    browser.wait_for("#resource-rules", "concurrency limit");
    assert_eq!(browser.errors(), json!([]));

    browser.click_text("#resource-rules button", "Edit as text");
    browser.type_in("#text", "oops: 1\n");
    browser.wait_for("#fault", "Line 1, column 1: Unknown field `oops`");
    assert_eq!(browser.texts("#gutter mark"), ["1\n"]);
    browser.type_in("#text", &format!("{}# mine\n", "\u{E003}".repeat(8)));
    let theirs = console.get(RULES).body.replace("limit: 10 }", "limit: 11 }");
    assert_eq!(console.put(RULES, &console.tag(RULES), &theirs).status, 200);
    press(&browser, "#save");
    browser.wait_for("#conflict", "on top of their change");
    press(&browser, "#save");
    wait_until_closed(&browser);
    assert_eq!(console.get(RULES).body, format!("# mine\n{theirs}"));
}

/// Fills the form that is open, and saves it.
fn fill(browser: &Browser, fields: &Value) {
    let set = "Object.entries(FIELDS).forEach(([name, value]) => { const input = document.querySelector('#editor-form').elements[name];
        input[value === true ? 'checked' : 'value'] = value; input.dispatchEvent(new Event('input', { bubbles: true })) })";
    browser.evaluate(&set.replace("FIELDS", &fields.to_string()));
    press(browser, "#save");
    wait_until_closed(browser);
}

#[test]
#[ignore = "needs chromium"]
fn there_is_a_form_for_every_kind_of_rule() {
    let forms = [
        (
            "",
            "rate limit",
            json!({ "resource": "a", "limit": "5", "by": "tenant, user", "when": "plan is not pro, team\nhttp.ip is in network 10.0.0.0/8", "overrides": "a,b = unlimited" }),
            "{ resource: a, limit: 5, by: [tenant, user], overrides: { \"a,b\": unlimited }, when: { http.ip: { network: \"10.0.0.0/8\" }, plan: { not: [pro, team] } } }",
        ),
        (
            "",
            "concurrency limit",
            json!({ "resource": "a", "limit": "5", "adaptive.min": "1", "adaptive.max": "9" }),
            "adaptive: { max: 9, min: 1 }",
        ),
        (
            "",
            "circuit breaker",
            json!({ "resource": "a", "_trigger": "max_slow_ratio", "max_slow_ratio": "50%", "slow_after": "1s" }),
            "max_slow_ratio: \"50%\", slow_after: 1s",
        ),
        (
            "",
            "access list",
            json!({ "resource": "a.*", "regex": true, "deny": "bot" }),
            "deny: [bot], regex: true",
        ),
        ("", "overload rule", json!({ "max_queue_delay": "50ms" }), "system: { max_queue_delay: 50ms }"),
        (
            "",
            "API group",
            json!({ "name": "g", "paths": "matches /a.*" }),
            "{ name: g, paths: { regex: \"/a.*\" } }",
        ),
        (
            "flow",
            "rate or concurrency limit",
            json!({ "resource": "a", "count": "5" }),
            r#""grade": 1, "count": 5"#,
        ),
        (
            "degrade",
            "circuit breaker",
            json!({ "resource": "a", "count": "0.5" }),
            r#""count": 0.5, "timeWindow": 5"#,
        ),
        ("default-breaker", "default breaker", json!({ "count": "0.5" }), r#""resource": "*""#),
        (
            "param",
            "limit for each value",
            json!({ "resource": "a", "count": "5", "paramFlowItemList": "vip = 9" }),
            r#""count": 9, "object": "vip""#,
        ),
        ("authority", "access list", json!({ "resource": "a", "limitApp": "web" }), r#""limitApp": "web""#),
        ("system", "overload rule", json!({ "qps": "100" }), r#"{ "qps": 100 }"#),
        (
            "gw-flow",
            "gateway limit",
            json!({ "resource": "a", "count": "5", "paramItem.parseStrategy": "2", "paramItem.fieldName": "X" }),
            r#""paramItem": { "fieldName": "X", "parseStrategy": 2 }"#,
        ),
        (
            "gw-api-group",
            "API group",
            json!({ "apiName": "g", "predicateItems": "ant /a/**" }),
            r#""matchStrategy": 1, "pattern": "/a/**""#,
        ),
    ];
    let folder = Folder::new();
    let path_of = |kind: &str| folder.path().join(format!("{kind}-rules"));
    let mut kinds: Vec<_> = forms.iter().map(|(kind, ..)| *kind).collect();
    kinds.dedup();
    let option = |kind: &str| if kind.is_empty() { String::new() } else { format!("?kind={kind}") };
    let sources: Vec<_> = kinds
        .iter()
        .map(|kind| format!("--app=shop=file://{}{}", path_of(kind).display(), option(kind)))
        .collect();
    let console = Console::start(&sources.iter().map(String::as_str).collect::<Vec<_>>());
    let browser = open(&console, "", "&rules");
    for (number, (kind, title, fields, written)) in forms.iter().enumerate() {
        let place = kinds.iter().position(|it| it == kind).unwrap();
        browser.click_text(&format!("button[data-source='{place}']"), &format!("Add {title}"));
        fill(&browser, fields);
        let text = fs::read_to_string(path_of(kind)).unwrap();
        assert!(
            text.contains(written) && (kind.is_empty() || serde_json::from_str::<Value>(&text).is_ok()),
            "{text}"
        );
        eventually("it is listed", || browser.texts("#documents .row").len() == number + 1);
    }
    // A form that is opened and not touched changes nothing, whatever the rule holds.
    for row in 0..forms.len() {
        browser
            .evaluate(&format!("document.querySelectorAll('#documents [data-action=edit]')[{row}].click()"));
        browser.wait_for("#difference", "Nothing has changed yet");
        press(&browser, "#cancel");
    }
    assert_eq!(
        browser.texts("button[data-source='1']"),
        ["Edit as text", "Edit", "Remove", "Add rate or concurrency limit"]
    );
    assert_eq!(browser.errors(), json!([]));
}

#[test]
#[ignore = "needs chromium"]
fn names_keys_and_documents_are_text_and_fit_a_narrow_screen() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let console = Console::start(&["--app", "shop"]);
    let name = format!("{MARKUP}{}", "w".repeat(90));
    let rules = json!({ "flow": [{ "resource": name, "limit": 1, "id": name }] }).to_string();
    assert_eq!(console.put(RULES, &console.tag(RULES), &rules).status, 200);
    let browser = open(&console, "", "");
    let screen = json!({ "width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false });
    browser.command(
        "/goog/cdp/execute",
        &json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": screen }),
    );
    let rule = json!({ "rule": name, "kind": "flow", "description": name, "keys": [[name, 1]] });
    let mut second = 0;
    let mut shows = |selectors: &[&str]| {
        eventually("the name shows, and nothing overflows", || {
            second += 1;
            let report = json!({ "version": 1, "instance": name, "sent_at": second, "time": second, "seconds": 1,
                "resources": [{ "name": name, "passed": 1, "rules": [rule] }], "sources": [{ "warnings": [name] }] });
            assert_eq!(
                console.request("POST", "/api/apps/shop/reports").body(report.to_string()).send().status,
                204
            );
            selectors.iter().all(|it| browser.texts(it).concat().contains(MARKUP))
                && browser.evaluate("document.documentElement.scrollWidth > innerWidth") == false
        });
        assert_eq!(browser.evaluate("document.querySelectorAll('main img, dialog img').length"), 0);
    };
    shows(&["#resources", "#instances .key", "#instances .message"]);
    browser.click("#resources a");
    shows(&["#name", "#in-force .key", "#resource-rules", "#split"]);
    browser.click_text("#resource-rules button", "Remove");
    shows(&["#difference"]);
    assert_eq!(browser.errors(), json!([]));
}

#[test]
#[ignore = "needs chromium"]
fn the_focus_does_not_pass_to_the_button_of_another_rule() {
    let console = Console::start(&["--app", "shop"]);
    let save = |names: &[&str]| {
        let rules: Vec<_> = names.iter().map(|name| json!({ "resource": name, "max_errors": 5 })).collect();
        assert_eq!(
            console.put(RULES, &console.tag(RULES), &json!({ "breaker": rules }).to_string()).status,
            200
        );
    };
    save(&["pay"]);
    let browser = open(&console, "", "&rules");
    browser.wait_for("#documents", "pay");
    browser.evaluate("document.querySelector('#documents [data-field=force]').focus()");
    save(&["login", "pay"]);
    browser.wait_for("#documents", "login");
    assert_eq!(browser.evaluate("document.activeElement.tagName"), "BODY");
}

fn replace_rules(console: &Console, text: &str) {
    assert_eq!(console.put(RULES, &console.tag(RULES), text).status, 200);
}

/// Holds back the page's requests whose address has `part`, until it calls `release()`. `answered` lists the others.
fn hold(browser: &Browser, part: &str) {
    let script = "void ((real, gate) => {
        Object.assign(window, { answered: [], release: gate.resolve });
        window.fetch = async (url, options) => {
            if (`${url}`.includes(PART)) await gate.promise;
            const response = await real(url, options), body = await response.clone().json();
            // A task later, the page has acted on the answer.
            response.json = async () => (setTimeout(() => answered.push(url.pathname)), body);
            return response;
        };
    })(fetch.bind(window), Promise.withResolvers())";
    browser.evaluate(&script.replace("PART", &json!(part).to_string()));
}

fn wait_for_answer(browser: &Browser, part: &str) {
    eventually(part, || browser.evaluate("answered.join()").as_str().unwrap().contains(part));
}

#[test]
#[ignore = "needs chromium"]
fn one_click_on_a_page_that_is_behind_is_a_conflict_about_the_rule_that_was_shown() {
    const MINE: &str = "  - { resource: a, limit: 1, id: mine }\n";
    const THEIRS: &str = "flow:\n  - { resource: a, limit: 2, id: theirs }\n";
    let console = Console::start(&["--app", "shop"]);
    replace_rules(&console, &format!("flow:\n{MINE}"));
    let browser = open(&console, "", "&resource=a");
    browser.wait_for("#resource-rules", "mine");
    hold(&browser, "/resource");
    replace_rules(&console, &format!("{THEIRS}{MINE}"));
    browser.evaluate("void poller.refresh()");
    wait_for_answer(&browser, "/document");
    browser.click_text("#resource-rules button", "Dry run");
    browser.wait_for("#conflict", "on top of their change");
    browser.click_text("#save", "Save");
    wait_until_closed(&browser);
    assert_eq!(console.get(RULES).body, format!("{THEIRS}{}", MINE.replace(" }", ", dry_run: true }")));

    replace_rules(&console, THEIRS);
    browser.click_text("#resource-rules button", "Dry run");
    browser.wait_for("#conflict", "cannot be made after theirs");
    browser.wait_for("#fault", "removed or rewritten");
}

#[test]
#[ignore = "needs chromium"]
fn cancel_stops_a_save_that_has_not_been_sent() {
    let console = Console::start(&["--app", "shop"]);
    replace_rules(&console, START);
    let browser = open(&console, "", "&rules");
    browser.click_text("#documents button", "Remove");
    browser.wait_for("#difference", "sms");
    hold(&browser, "/preview");
    browser.evaluate("void (RuleSource.prototype.save = () => (window.wasSent = true))");
    press(&browser, "#save");
    press(&browser, "#cancel");
    browser.click_text("#documents button", "Add rate limit");
    browser.evaluate("release()");
    wait_for_answer(&browser, "/preview");
    assert_eq!(browser.evaluate("[window.wasSent, byId('editor').open]"), json!([null, true]));
}

#[test]
#[ignore = "needs chromium"]
fn only_a_refusal_is_said_to_have_changed_nothing() {
    let console = Console::start(&["--app", "shop"]);
    replace_rules(&console, START);
    let browser = open(&console, "", "&rules");
    browser.wait_for("#documents", "sms");
    for (status, words) in [(403, "Nothing was changed"), (502, "may or may not have been saved")] {
        browser.evaluate(&format!(
            "void (RuleSource.prototype.save = () => Promise.reject(new Refusal({status}, {{}})))"
        ));
        browser.click_text("#documents button", "Dry run");
        browser.wait_for("#action-fault", words);
    }
}

#[test]
#[ignore = "needs chromium"]
fn a_restore_and_an_edit_of_the_text_keep_each_lines_ending() {
    const MIXED: &str = "# one\r\n\n# two\n\r\nflow: []\r\n";
    let console = Console::start(&["--app", "shop"]);
    [MIXED, "# all\r\nflow: []\r\n"].into_iter().for_each(|text| replace_rules(&console, text));
    let browser = open(&console, "", "&rules");
    browser.click_text("#revisions [data-revision='2']", "Restore");
    browser.wait_for("#difference", "# two");
    press(&browser, "#save");
    browser.wait_for("#rollout", "revision 4");
    assert_eq!(console.get(RULES).body, MIXED);
    browser.click_text("#documents button", "Edit as text");
    browser.type_in("#text", "# new\n");
    press(&browser, "#save");
    wait_until_closed(&browser);
    assert_eq!(console.get(RULES).body, format!("# new\n{MIXED}"));
    assert_eq!(browser.evaluate(r"withEndingsOf('a\r\n', 'a\nb\n')"), "a\r\nb\r\n");
}

#[test]
#[ignore = "needs chromium"]
fn what_a_field_prints_is_read_back_as_the_same_value() {
    let console = Console::start(&["--app", "shop"]);
    let browser = open(&console, "", "&rules");
    browser.wait_for("#documents", "No rules");
    let texts =
        ["not set", "not", "KHTML, like Gecko", "in group x", " a", "", "\"a\"", "a\\\"\n", "{ a }", "a = 1"];
    for text in texts {
        let values = [
            ("WHEN", json!({ text: text, "a": { "not": text }, "b": [text, text], "c": { "regex": text } })),
            ("CONDITION", json!({ "not": { "group": text } })),
            ("LIST", json!([text, "b", text])),
            ("KEYS", json!([text, 0])),
            ("OVERRIDES", json!({ text: 5 })),
            ("SENTINEL_OVERRIDES", json!([{ "object": text, "count": 5, "classType": "java.lang.String" }])),
            ("SENTINEL_PATHS", json!([{ "pattern": text, "matchStrategy": 1 }])),
        ];
        for (field, value) in values {
            assert_eq!(browser.evaluate(&format!("{field}.parse({field}.print({value}))")), value, "{field}");
        }
    }
    let edited = |field: &str, value: Value, more: &str| {
        browser.evaluate(&format!("{field}.parse({field}.print({value}) + {}, {value})", json!(more)))
    };
    let twice = json!({ "not": { "not": ["x"] } });
    assert_eq!(edited("WHEN", json!({ "a": twice }), "\nb is c"), json!({ "a": twice, "b": "c" }));
    assert_eq!(
        edited("CONDITION", json!(["/a", { "regex": "b{1,2}" }]), ", /c"),
        json!(["/a", { "regex": "b{1,2}" }, "/c"])
    );
}

#[test]
#[ignore = "needs chromium"]
fn a_field_that_a_rule_leaves_out_shows_what_that_means() {
    let console = Console::start(&["--app", "shop"]);
    replace_rules(&console, r#"[{"resource":"a","count":200,"timeWindow":9}]"#);
    let browser = open(&console, "", "&rules");
    browser.click_text("#documents button", "Edit");
    assert_eq!(value_of(&browser, "[name=grade]"), "0");
    fill(&browser, &json!({ "grade": "1", "count": "0.5" }));
    assert_eq!(
        console.get(RULES).json(),
        json!([{ "resource": "a", "count": 0.5, "timeWindow": 9, "grade": 1 }])
    );
}
