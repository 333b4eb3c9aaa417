//! What holds for every centre.

use std::time::Duration;

use sluicegate_datasource::{ReadOptions, SentinelKind};
use sluicegate_testkit::{Folder, Proxy, SilentServer};

use super::fixtures::{Centre, ENCODED_PASSWORD, PASSWORD, USER};
use super::*;

/// Makes a test of each function below for one centre.
macro_rules! contract {
    ($centre:ty, $needs:literal) => {
        contract!($centre, $needs:
            the_first_load_and_each_change_are_enforced
            a_bad_or_deleted_document_keeps_the_last_good_rules
            a_server_that_is_killed_and_restarted_is_followed_again
            a_start_during_an_outage_needs_the_disk_copy
            a_change_during_a_silent_outage_is_read_after_it
            the_next_endpoint_takes_over
            instances_spread_over_the_members_of_a_centre
            wrong_credentials_are_a_clear_error_and_no_password_shows
            a_sentinel_document_is_written_as_it_is_and_followed_inside_tokio
            an_oversize_document_is_refused
            a_write_on_a_stale_version_is_a_conflict
        );

        #[test]
        fn a_server_that_never_answers_is_an_error_at_the_deadline() {
            super::contract::a_server_that_never_answers_is_an_error_at_the_deadline::<$centre>();
        }
    };
    ($centre:ty, $needs:literal: $($test:ident)*) => {$(
        #[test]
        #[ignore = $needs]
        fn $test() {
            super::contract::$test::<$centre>();
        }
    )*};
}

pub(super) use contract;

pub(super) fn the_first_load_and_each_change_are_enforced<C: Centre>() {
    let centre = C::start().holding(&rules(1));
    let source = source(&centre.url());
    let (engine, watch) = watched(if C::PUSHES { source.interval(NEVER) } else { source });
    assert_eq!(admitted(&engine), 1);
    for limit in 2..=4 {
        centre.put(&rules(limit));
        await_limit(&engine, limit);
        assert_eq!(admitted(&engine), 1, "what was spent stays spent");
    }
    assert_eq!(watch.status().last_error, None);
}

pub(super) fn a_bad_or_deleted_document_keeps_the_last_good_rules<C: Centre>() {
    let centre = C::start().holding(&rules(1));
    let (engine, watch) = watched(source(&centre.url()));
    centre.put(BAD_DOCUMENT);
    await_error(&watch, ":1:30: unknown field `limt`");
    centre.put("\n");
    await_error(&watch, "empty");
    centre.delete();
    eventually("the deletion is reported", || watch.status().rejections == 3);
    assert_eq!(source(&centre.url()).fetch().unwrap_err().kind(), SourceErrorKind::Missing);
    let status = watch.status();
    assert_eq!((limit(&engine), status.loads, status.connection_error), (1, 1, None));

    centre.put(&rules(2));
    await_health(&watch);
    assert_eq!(limit(&engine), 2);
}

pub(super) fn a_server_that_is_killed_and_restarted_is_followed_again<C: Centre>() {
    let mut centre = C::start().holding(&rules(1));
    let (engine, watch) = watched(Source::parse(&centre.url()).unwrap());
    centre.process().kill();
    await_outage(&watch);
    assert_eq!(limit(&engine), 1);

    centre.process().restart();
    for limit in [2, 3] {
        centre.put(&rules(limit));
        await_limit(&engine, limit);
        await_health(&watch);
    }
}

pub(super) fn a_start_during_an_outage_needs_the_disk_copy<C: Centre>() {
    let (mut centre, folder) = (C::start().holding(&rules(1)), Folder::new());
    let plain = Source::parse(&centre.url()).unwrap();
    let copied = plain.clone().disk_copy(folder.path().join("copy"));
    let (before, watch) = watched(copied.clone());
    centre.put(&rules(2));
    await_limit(&before, 2);
    drop(watch);
    centre.process().kill();
    assert_eq!(plain.watch(&engine()).unwrap_err().kind(), SourceErrorKind::Unreachable);

    let (after, watch) = watched(copied);
    assert_eq!(admitted(&after), 2);
    assert!(!watch.status().is_healthy());
    centre.process().restart();
    centre.put(&rules(3));
    await_limit(&after, 3);
}

pub(super) fn a_change_during_a_silent_outage_is_read_after_it<C: Centre>() {
    let centre = C::start().holding(&rules(1));
    let network = Proxy::to(centre.data_port());
    let (engine, watch) = watched(Source::parse(&centre.url_through(network.port())).unwrap());
    network.black_hole();
    centre.put(&rules(2));
    await_outage(&watch);
    assert_eq!(limit(&engine), 1);
    network.restore();
    await_health(&watch);
    assert_eq!(limit(&engine), 2);
}

pub(super) fn the_next_endpoint_takes_over<C: Centre>() {
    let mut centres = [1, 2].map(|limit| C::start().holding(&rules(limit)));
    let both =
        source(&C::url_of(&format!("127.0.0.1:{},127.0.0.1:{}", centres[0].port(), centres[1].port())));
    let (engine, _watch) = watched(both.clone());
    let first = limit(&engine);
    centres[first as usize - 1].process().kill();
    await_limit(&engine, 3 - first);
    both.write(rules(3).as_bytes()).unwrap();
    await_limit(&engine, 3);
}

pub(super) fn instances_spread_over_the_members_of_a_centre<C: Centre>() {
    let centres = [1, 2].map(|limit| C::start().holding(&rules(limit)));
    let url = C::url_of(&format!("127.0.0.1:{},127.0.0.1:{}", centres[0].port(), centres[1].port()));
    fastrand::seed(1);
    let on_first = (0..20).filter(|_| source(&url).fetch_bytes().unwrap() == rules(1).as_bytes()).count();
    // Web servers are a primary and its mirrors.
    assert!(if C::SCHEME == "http" { 20..=20 } else { 4..=16 }.contains(&on_first), "{on_first}");
}

pub(super) fn wrong_credentials_are_a_clear_error_and_no_password_shows<C: Centre>() {
    let mut shown = log();
    let mut centre = C::start_with_login(&rules(1));
    for login in [format!("{USER}:s3cret-but-wrong@"), String::new()] {
        let wrong = source(&centre.url_with_login(&login));
        for error in [wrong.watch(&engine()).unwrap_err(), wrong.write(rules(9).as_bytes()).unwrap_err()] {
            assert_eq!(error.kind(), SourceErrorKind::Denied, "{error}");
            assert_mentions(&error, "authentication failed");
            shown += &format!("{error:?} {wrong:?}");
        }
    }

    let folder = Folder::new();
    let password_file = folder.write("password", format!("{PASSWORD}\n"));
    let by_file =
        format!("{}#password_file={}", centre.url_with_login(&format!("{USER}@")), password_file.display());
    let right = source(&centre.url_with_login(&format!("{USER}:{ENCODED_PASSWORD}@")));
    let (engine, watch) = watched(right.disk_copy(folder.path().join("copy")));
    assert_eq!(limit(&engine), 1);
    source(&by_file).write(rules(2).as_bytes()).unwrap();
    await_limit(&engine, 2);
    centre.process().kill();
    await_outage(&watch);

    shown += &format!("{watch:?} {:?} {}", engine.sources(), log());
    shown += &std::fs::read_to_string(folder.path().join("copy")).unwrap();
    assert_mentions(&shown, &format!("rules loaded source={:?}", watch.status().name));
    assert_eq!(shown.lines().find(|line| line.contains("s3cret")), None);
}

pub(super) fn a_sentinel_document_is_written_as_it_is_and_followed_inside_tokio<C: Centre>() {
    let java = |count| format!(r#"[{{"resource":"checkout","count":{count},"grade":1,"app":"商店"}}]"#);
    let centre = C::start();
    let source =
        source(&format!("{}{}kind=flow", centre.url(), if C::LOCATION.contains('?') { '&' } else { '?' }));
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let source = if C::PUSHES { source.interval(NEVER) } else { source };
        let (engine, _watch) = watched(source.clone().optional(true));
        for count in [1, 2] {
            source.write(java(count).as_bytes()).unwrap();
            await_limit(&engine, count);
        }
        assert_eq!(source.fetch().unwrap().kind(), Some(SentinelKind::Flow));
    });
    assert_eq!(centre.get(), java(2));
}

pub(super) fn an_oversize_document_is_refused<C: Centre>() {
    let centre = C::start().holding(&rules(1));
    let source = source(&centre.url());
    let (engine, watch) = watched(source.clone().options(ReadOptions::new().max_bytes(1000)));
    let large = format!("{}\n#{}", rules(2), "x".repeat(300_000));
    source.write(large.as_bytes()).unwrap();
    await_error(&watch, "limit of 1000 bytes");
    assert_eq!(limit(&engine), 1);
    assert!(source.fetch_bytes().unwrap() == large.as_bytes());

    centre.put(&rules(3));
    await_limit(&engine, 3);

    source.write(large.as_bytes()).unwrap();
    source.options(ReadOptions::new().max_bytes(1000)).write(rules(4).as_bytes()).unwrap();
    await_limit(&engine, 4);
}

pub(super) fn a_write_on_a_stale_version_is_a_conflict<C: Centre>() {
    let centre = C::start();
    let source = source(&centre.url());
    crate::versions::assert_stale_writes_conflict(
        &source,
        |document| centre.put(document),
        || centre.delete(),
    );
    if C::COMPARES_ATOMICALLY {
        crate::versions::assert_one_of_several_writers_wins(&source);
    }
}

pub(super) fn a_server_that_never_answers_is_an_error_at_the_deadline<C: Centre>() {
    let server = SilentServer::start();
    let grpc_port =
        if C::SCHEME == "nacos" { format!("?grpc_port={}", server.port()) } else { String::new() };
    let source = source(&(C::url_of(&server.address().to_string()) + &grpc_port));
    let error = source.timeout(Duration::from_millis(200)).watch(&engine()).unwrap_err();
    assert_eq!(error.kind(), SourceErrorKind::Unreachable);
    assert_mentions(error, "no answer within");
}
