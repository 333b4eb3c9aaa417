//! Conditional writes.

use std::sync::Barrier;
use std::{fs, thread};

use sluicegate_datasource::{Source, SourceErrorKind, Version};
use sluicegate_testkit::{DEADLINE, Folder};

use crate::memory::Store;
use crate::*;

/// `source` holds nothing yet. `put` and `delete` change it behind its back.
pub(crate) fn assert_stale_writes_conflict(source: &Source, put: impl Fn(&str), delete: impl Fn()) {
    let assert_conflict = |stale: &Version| {
        let before = source.fetch_versioned().unwrap();
        let error = source.write_if(rules(9).as_bytes(), stale).unwrap_err();
        assert_eq!(error.kind(), SourceErrorKind::Conflict, "{error}");
        assert_eq!(source.fetch_versioned().unwrap(), before);
    };
    let nothing = source.fetch_versioned().unwrap();
    assert_eq!((nothing.bytes(), nothing.version()), (None, &Version::absent()));
    source.write_if(rules(1).as_bytes(), nothing.version()).unwrap();
    assert_conflict(nothing.version());

    let first = source.fetch_versioned().unwrap();
    assert_eq!(first.bytes(), Some(rules(1).as_bytes()));
    put(BAD_DOCUMENT);
    assert_conflict(first.version());
    assert_conflict(&"\"no version\"".parse().unwrap());

    let through_text = source.fetch_versioned().unwrap().version().to_string().parse().unwrap();
    source.write_if(rules(2).as_bytes(), &through_text).unwrap();
    let last = source.fetch_versioned().unwrap();
    assert_eq!(last.bytes(), Some(rules(2).as_bytes()));
    delete();
    assert_conflict(last.version());
}

pub(crate) fn assert_one_of_several_writers_wins(source: &Source) {
    const WRITERS: u32 = 4;
    let start = Barrier::new(WRITERS as usize);
    for round in 1..=10 {
        let read = source.fetch_versioned().unwrap();
        let write = |limit| {
            start.wait();
            let written = source.write_if(rules(limit).as_bytes(), read.version());
            written
                .inspect_err(|error| assert_eq!(error.kind(), SourceErrorKind::Conflict, "{error}"))
                .ok()
                .map(|()| limit)
        };
        let winners: Vec<_> = thread::scope(|scope| {
            let writers: Vec<_> =
                (0..WRITERS).map(|writer| scope.spawn(move || write(round * 10 + writer))).collect();
            writers.into_iter().filter_map(|writer| writer.join().unwrap()).collect()
        });
        assert_eq!(winners.len(), 1, "{winners:?}");
        assert_eq!(source.fetch_bytes().unwrap(), rules(winners[0]).as_bytes());
    }
    thread::scope(|scope| {
        for limit in 0..WRITERS {
            scope
                .spawn(move || source.write(rules(limit).as_bytes()).expect("a plain write never conflicts"));
        }
    });
}

#[test]
fn a_file_is_replaced_only_in_the_version_that_was_read() {
    let folder = Folder::new();
    let path = folder.path().join("rules.yaml");
    let source = Source::file(&path).timeout(DEADLINE);
    assert_stale_writes_conflict(
        &source,
        |text| fs::write(&path, text).unwrap(),
        || fs::remove_file(&path).unwrap(),
    );
    assert_one_of_several_writers_wins(&source);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn a_writer_that_hangs_with_the_lock_is_an_error_at_the_timeout() {
    let folder = Folder::new();
    let holder = fs::File::open(folder.path()).unwrap();
    holder.lock().unwrap();
    let source = Source::file(folder.path().join("rules.yaml")).timeout(Duration::from_millis(20));
    assert_mentions(source.write_if(b"flow: []", &Version::absent()).unwrap_err(), "keeps its folder locked");
    assert_mentions(source.write(b"flow: []").unwrap_err(), "keeps its folder locked");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_transport_without_versions_says_so() {
    let source = Store::holding(&rules(1)).source();
    assert_eq!(source.fetch_versioned().unwrap_err().kind(), SourceErrorKind::Unsupported);
    assert_eq!(source.write_if(b"", &Version::absent()).unwrap_err().kind(), SourceErrorKind::Unsupported);
}

#[test]
fn any_tag_travels_as_plain_text() {
    let version = Version::from_tag("\"a b\"/é");
    assert!(
        version.to_string().bytes().all(|b| b.is_ascii_alphanumeric() || b"%-".contains(&b)),
        "{version}"
    );
    assert_eq!(version.to_string().parse::<Version>().unwrap().tag().unwrap(), "\"a b\"/é");
    assert!(!Version::from_tag("absent").is_absent());
}
