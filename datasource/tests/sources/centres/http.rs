use std::fs;
use std::io::Write;
use std::time::Duration;

use sluicegate_datasource::ReadOptions;
use sluicegate_testkit::Folder;
use sluicegate_testkit::http::{MockServer, Reply};

use super::contract::contract;
use super::fixtures::{Centre, WebFile};
use super::*;

contract!(WebFile, "needs nginx");

const OFTEN: Duration = Duration::from_millis(20);

fn requests(web: &WebFile) -> String {
    fs::read_to_string(web.1.path().join("access.log")).unwrap()
}

#[test]
#[ignore = "needs nginx"]
fn an_unchanged_document_is_not_sent_again() {
    for validator in ["if_modified_since off;", "etag off;"] {
        let web = WebFile::start_with("", validator).holding(&rules(1));
        let (engine, watch) = watched(source(&web.url()).interval(OFTEN));
        eventually("polls are answered with 304", || requests(&web).matches("\" 304 ").count() > 2);
        assert_eq!(watch.status().loads, 1);
        web.put(&rules(2));
        await_limit(&engine, 2);
    }
}

#[test]
#[ignore = "needs nginx"]
fn changes_of_the_same_size_within_one_second_are_all_seen() {
    let web = WebFile::start().holding(&rules(1));
    let (engine, watch) = watched(source(&web.url()).interval(OFTEN));
    for limit in 2..=9 {
        web.put(&rules(limit));
        await_limit(&engine, limit);
    }
    // A load is counted just after its rules have come into force.
    eventually("the last load is counted", || watch.status().loads >= 9);
    assert_eq!(watch.status().loads, 9);
}

#[test]
#[ignore = "needs nginx"]
fn the_query_and_a_token_reach_the_server_but_no_name_or_log() {
    log();
    let guard = r#"if ($http_authorization != "Bearer s3cret-token") { return 401; } rewrite ^/moved /rules redirect;"#;
    let web = WebFile::start_with("", guard).holding(&rules(1));
    let url = format!("http://{}/moved?format=raw&kind=flow&key=s3cret-key", web.0.address());
    assert_eq!(source(&url).fetch().unwrap_err().kind(), SourceErrorKind::Denied);

    let with_token = source(&format!("{url}#token=s3cret-token"));
    let (engine, watch) = watched(with_token.clone());
    assert_eq!(limit(&engine), 1);
    assert_mentions(requests(&web), "GET /rules?format=raw&key=s3cret-key ");
    let error = with_token.write(rules(2).as_bytes()).unwrap_err();
    assert_mentions(&error, "302");
    let shown = format!("{:?} {error:?} {}", watch.status(), log());
    assert_eq!(shown.lines().find(|line| line.contains("s3cret")), None);
}

#[test]
#[ignore = "needs nginx"]
fn an_error_page_is_an_outage_and_never_a_document() {
    let web = WebFile::start_with("", r#"if (-f $document_root/broken) { return 503 "flow: []"; }"#)
        .holding(&rules(1));
    let (engine, watch) = watched(source(&web.url()).interval(OFTEN));
    web.1.write("broken", "");
    await_outage(&watch);
    assert_mentions(watch.status().connection_error.unwrap(), "503");
    assert_eq!(limit(&engine), 1);
}

#[test]
#[ignore = "needs nginx and openssl"]
fn mutual_tls_works() {
    let certificates = Certificates::generate();
    let settings = format!(
        "ssl_certificate {}; ssl_certificate_key {}; ssl_client_certificate {}; ssl_verify_client on;",
        certificates.server_certificate().display(),
        certificates.server_key().display(),
        certificates.ca().display(),
    );
    let web = WebFile::start_with("ssl", &settings);
    assert_mutual_tls_works(&format!("https://{}/rules#", web.0.address()), &certificates);
}

#[test]
#[ignore = "needs nginx"]
fn credentials_go_to_the_urls_own_origin_only() {
    let other = r#"if ($http_authorization) { return 400; } rewrite ^/first /second redirect; rewrite ^/second /rules redirect;"#;
    let other = WebFile::start_with("", other).holding(&rules(1));
    let own = format!(
        r#"if ($http_authorization = "") {{ return 401; }} rewrite ^/rules /moved redirect; return 302 http://{}/first;"#,
        other.0.address()
    );
    let own = WebFile::start_with("", &own);
    for url in [own.url_with_login("user:s3cret@"), format!("{}#token=s3cret", own.url())] {
        assert_eq!(source(&url).fetch_bytes().unwrap(), rules(1).as_bytes());
        assert_eq!(source(&url).fetch_versioned().unwrap().bytes(), Some(rules(1).as_bytes()));
    }
}

#[test]
#[ignore = "needs nginx and openssl"]
fn redirects_neither_go_on_for_ever_nor_leave_tls() {
    let circle = WebFile::start_with("", "return 302 /rules;");
    assert_mentions(source(&circle.url()).fetch().unwrap_err(), "more than 5 times");

    let (plain, certificates) = (WebFile::start().holding(&rules(1)), Certificates::generate());
    let settings = format!(
        "ssl_certificate {}; ssl_certificate_key {}; return 302 {};",
        certificates.server_certificate().display(),
        certificates.server_key().display(),
        plain.url(),
    );
    let secure = WebFile::start_with("ssl", &settings);
    let url = format!("https://{}/rules#tls_ca={}", secure.0.address(), certificates.ca().display());
    assert_mentions(source(&url).fetch().unwrap_err(), "without TLS");
    assert_eq!(requests(&plain), "");
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
#[ignore = "needs nginx"]
fn a_gzip_body_is_unpacked_up_to_the_limit() {
    let web = WebFile::start_with("", "gzip_static always;");
    let source = source(&web.url()).options(ReadOptions::new().max_bytes(10_000));
    web.1.write("rules.gz", gzip(&rules(1)));
    assert_eq!(source.fetch_bytes().unwrap(), rules(1).as_bytes());
    web.1.write("rules.gz", &gzip(&rules(1))[..20]);
    assert_mentions(source.fetch().unwrap_err(), "compressed body is damaged");
    web.1.write("rules.gz", gzip(&" ".repeat(1 << 20)));
    assert_mentions(source.fetch().unwrap_err(), "limit of 10000 bytes");
}

#[test]
fn a_compression_that_is_not_read_is_named() {
    let server = MockServer::start(|_| Reply::new(200, [0x8b, 0x03, 0x80]).header("Content-Encoding", "br"));
    assert_mentions(
        source(&format!("http://{}/", server.address())).fetch().unwrap_err(),
        "compressed with br",
    );
}

#[test]
fn a_plain_write_gives_if_match_to_a_server_that_demands_it() {
    let server = MockServer::start(|request| match (request.method.as_str(), request.header("if-match")) {
        ("GET", _) => Reply::new(200, "flow: []")
            .header("ETag", if request.target == "/weak" { "W/\"1\"" } else { "\"1\"" }),
        (_, Some("\"1\"")) if request.target == "/strict" => Reply::new(422, "line 1 is wrong"),
        (_, Some("\"1\"")) => Reply::new(204, ""),
        _ => Reply::new(428, ""),
    });
    let write = |path| source(&format!("http://{}{path}", server.address())).write(rules(1).as_bytes());
    write("/strong").unwrap();
    assert_mentions(write("/strict").unwrap_err(), "line 1 is wrong");
    assert_mentions(write("/weak").unwrap_err(), "no strong ETag");
}

#[test]
#[ignore = "needs nginx"]
fn a_disk_copy_opens_only_for_its_own_query_unless_it_names_none() {
    let (mut web, folder) = (WebFile::start().holding(&rules(7)), Folder::new());
    let url = web.url();
    let start = |query: &str, copy: &str| {
        source(&format!("{url}{query}"))
            .disk_copy(folder.path().join(copy))
            .watch(&engine())
            .map(|watch| watch.status().rules)
    };
    assert_eq!((start("?app=a", "a"), start("", "bare")), (Ok(1), Ok(1)));
    web.process().kill();
    assert_eq!((start("?app=a#token=new", "a"), start("", "bare")), (Ok(1), Ok(1)));
    for (query, copy) in [("?app=b", "a"), ("", "a"), ("?app=a", "bare")] {
        assert_mentions(start(query, copy).unwrap_err(), "a different query");
    }
    folder.write(
        "released",
        format!("sluicegate-copy 1\nsource http:///rules\ncrc32 715e2732\n\n{}", rules(7)),
    );
    assert_eq!(start("?app=a", "released"), Ok(1));
}
