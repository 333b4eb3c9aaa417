//! Who may do what.

use std::fs;

use serde_json::json;
use sluicegate_testkit::http::Request;
use sluicegate_testkit::{Certificates, Folder, Process, eventually};

use super::{Console, PASSWORD, RULES, TOKEN, basic};
use crate::support::{assert_has, run_with, sluicegate};

const REPORTS: &str = "/api/apps/shop/reports";

fn report() -> String {
    json!({ "version": 1, "instance": "one", "sent_at": 1, "time": 1, "seconds": 1 }).to_string()
}

#[test]
fn off_loopback_it_needs_a_login() {
    assert_has(run_with(&[], &["console", "--listen", "0.0.0.0:0"]).failure(), "--users");
    for (users, cause) in
        [("", "names no user"), ("someone:edit:plain-secret", "line 1: the hash is not Argon2's")]
    {
        let ended = run_with(&[("users", &users)], &["console", "--listen", "0", "--users", "users"]);
        assert_has(ended.failure(), cause);
        assert!(!ended.stderr.contains("plain-secret"));
    }
    assert_has(run_with(&[("-", &"short")], &["console-user", "users", "someone"]).failure(), "at least 8");
}

#[test]
fn without_a_login_other_sites_get_nothing() {
    let console = Console::start(&["--app", "shop"]);
    let with_host = |host: &str| console.request("GET", RULES).header("host", host).send().status;
    assert_eq!(
        ["localhost:1", "[::1]", "evil.example", "127.0.0.1.evil.example"].map(with_host),
        [200, 200, 403, 403]
    );
    let save = |header: &str, value: &str| {
        console
            .request("PUT", RULES)
            .header("if-match", &console.tag(RULES))
            .header(header, value)
            .body("flow: []")
            .send()
            .status
    };
    let origins = ["http://evil.example", "http://127.0.0.1:1", "null", &console.url()];
    assert_eq!(origins.map(|origin| save("origin", origin)), [403, 403, 403, 200]);
    assert_eq!(
        ["cross-site", "same-site", "same-origin"].map(|site| save("sec-fetch-site", site)),
        [403, 403, 200]
    );
    let image = console.request("GET", "/registry/machine").header("sec-fetch-site", "cross-site");
    let form = console.request("POST", REPORTS).header("origin", "http://evil.example").body(report());
    assert_eq!([image.send().status, form.send().status], [403, 403]);
    assert_eq!(console.request("POST", REPORTS).body(vec![b' '; 2 << 20]).send().status, 413);
}

#[test]
fn each_caller_has_its_rights_and_no_more() {
    let console = Console::with_login(&["--app", "shop"]);
    let rights_of = |login: &str| {
        let request =
            |method, target| Request::new(method, console.port, target).header("authorization", login);
        let save = request("PUT", RULES).header("if-match", &console.tag(RULES)).body("breaker: []");
        [
            request("GET", "/"),
            request("GET", "/api/apps/shop"),
            request("GET", RULES),
            save,
            request("POST", REPORTS).body(report()),
        ]
        .map(|request| request.send().status)
    };
    assert_eq!(rights_of("none"), [401; 5]);
    assert_eq!(rights_of("Bearer wrong"), [401; 5]);
    assert_eq!(rights_of(&basic("nobody", PASSWORD)), [401; 5]);
    assert_eq!(rights_of(&format!("Bearer {TOKEN}")), [403, 403, 200, 403, 204]);
    assert_eq!(rights_of(&basic("viewer", PASSWORD)), [200, 200, 200, 403, 403]);
    assert_eq!(rights_of(&basic("editor", PASSWORD)), [200, 200, 200, 200, 403]);
    assert_eq!(console.get("/api/apps/shop/revisions").json()[0]["author"], "editor");
    assert_eq!(console.request("GET", "/registry/machine").send().status, 403);

    let users = console.folder.path().join("users");
    let text = fs::read_to_string(&users).unwrap();
    assert!(!text.contains(PASSWORD));
    fs::write(users, text.lines().nth(1).unwrap()).unwrap();
    eventually("the removed user is shut out", || console.get("/").status == 401);
}

#[test]
fn guessing_passwords_is_limited() {
    let console = Console::with_login(&[]);
    assert!((0..100).all(|_| console.get("/api/apps").status == 200));
    let guess = || {
        Request::new("GET", console.port, "/")
            .header("authorization", &basic("editor", "guess"))
            .send()
            .status
    };
    assert_eq!(guess(), 401);
    eventually("guesses are refused", || guess() == 429);
}

#[test]
#[ignore = "needs openssl"]
fn an_instance_follows_and_reports_over_tls() {
    let files = Certificates::generate();
    let [certificate, key, authority] =
        [files.server_certificate(), files.server_key(), files.ca()].map(|it| it.display().to_string());
    let console = Console::with_login(&["--app", "shop", "--tls-cert", &certificate, "--tls-key", &key]);
    let url = |login: &str, path: &str| {
        format!("https://{login}127.0.0.1:{}{path}#tls_ca={authority}", console.port)
    };
    let [rules, reports] = [RULES, ""].map(|path| format!("{}&token={TOKEN}", url("", path)));
    let _instance = Process::spawn(sluicegate(&[
        "serve",
        "--listen",
        "0",
        "--rules",
        &rules,
        "--console",
        &reports,
        "--app",
        "shop",
        "--instance",
        "replica-1",
    ]));
    let summary =
        sluicegate_datasource::Source::parse(&url(&format!("viewer:{PASSWORD}@"), "/api/apps/shop")).unwrap();
    eventually("it is listed", || {
        String::from_utf8(summary.fetch_bytes().unwrap()).unwrap().contains("replica-1")
    });
    assert!(console.request("GET", "/").try_send().is_err());
}

#[test]
fn with_a_token_and_no_users_the_main_port_takes_no_heartbeat() {
    let folder = Folder::new();
    folder.write("token", TOKEN);
    let console = Console::start_in(folder, &["--token-file", "token"], None);
    assert_eq!(["/registry/machine", "/api/apps"].map(|it| console.get(it).status), [401, 200]);
}
