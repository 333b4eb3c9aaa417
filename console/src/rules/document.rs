//! One of an application's documents: reading it, noticing changes, and replacing it on a condition.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use http::StatusCode;
use sluicegate_core::Engine;
use sluicegate_core::internal::lock;
use sluicegate_datasource::{Document, ReadOptions, Source, Version};
use sluicegate_slots::RuleSet;

use super::state::{Provenance, State};
use super::validate;
use crate::Error;
use crate::fault::LastFault;
use crate::problem::{Problem, Result};
use crate::store::Store;

pub(crate) const MAX_DOCUMENT_BYTES: usize = 4 << 20;
/// The author of the document that an application starts from.
const FIRST_AUTHOR: &str = "console";
/// A source that was read this lately is not asked again, however many instances poll the console.
const FRESH: Duration = Duration::from_millis(250);
/// A source's own notices bring most changes. This finds invalid documents and outages.
const POLL: Duration = Duration::from_secs(2);
/// A request waits no longer for its turn at a source, since it holds a worker that other applications need.
const LONGEST_QUEUEING: Duration = Duration::from_secs(2);

/// Where an application's rules are kept.
#[derive(Debug, Clone)]
pub enum RulesLocation {
    /// In the console's own store, starting from this document.
    Console(&'static str),
    /// In a file or a config centre.
    Source(Box<Source>),
}

/// By application.
pub(crate) type Documents = BTreeMap<String, Vec<Arc<RuleDocument>>>;

pub(crate) struct RuleDocument {
    app: String,
    /// Where the console keeps the document itself, this only reads it.
    source: Source,
    is_kept_here: bool,
    store: Arc<Store>,
    clock: Engine,
    state: Mutex<Arc<State>>,
    /// Why the source could not be read last time.
    source_fault: LastFault,
    /// Why what the source holds has no revision yet. It is served and can be replaced all the same.
    store_fault: LastFault,
    /// When it was last read. Held while it is read or written, so that no save is taken for a change from outside.
    exchange: parking_lot::Mutex<Option<Instant>>,
}

impl RuleDocument {
    pub(crate) fn open(
        app: &str,
        location: RulesLocation,
        store: &Arc<Store>,
        clock: &Engine,
    ) -> Result<Self, Error> {
        let (source, first) = match location {
            RulesLocation::Console(first) => (Source::file("rules"), Some(first)),
            RulesLocation::Source(source) => (*source, None),
        };
        let source = source.options(ReadOptions::new().max_bytes(MAX_DOCUMENT_BYTES));
        let state = last_state(store, app, if first.is_some() { "" } else { source.name() }, &source)?;
        let is_new = state.bytes().is_none();
        let document = Self {
            app: app.to_owned(),
            state: Mutex::new(Arc::new(state)),
            source,
            is_kept_here: first.is_some(),
            store: Arc::clone(store),
            clock: clock.clone(),
            source_fault: LastFault::default(),
            store_fault: LastFault::default(),
            exchange: None.into(),
        };
        if let Some(first) = first.filter(|_| is_new) {
            document.record(first.as_bytes(), Some(FIRST_AUTHOR)).map_err(|problem| problem.cause)?;
        }
        Ok(document)
    }

    /// That of its source, which holds no password. It is empty where the console keeps the document.
    pub(crate) fn name(&self) -> &str {
        if self.is_kept_here { "" } else { self.source.name() }
    }

    /// As it was last seen.
    pub(crate) fn state(&self) -> Arc<State> {
        Arc::clone(&lock(&self.state))
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.source_fault.get().or_else(|| self.store_fault.get())
    }

    /// As the source's followers would read it.
    pub(super) fn parse(&self, bytes: &[u8]) -> Result<Document> {
        Ok(self.source.read_document(bytes)?)
    }

    /// Reads `bytes` as what is to follow `present`.
    pub(super) fn validate(&self, present: &State, bytes: &[u8]) -> Result<Document> {
        let next = self.parse(bytes)?;
        // Whatever the source has held may be restored.
        if !self.store.has_held(&self.app, self.name(), bytes)? {
            if !self.is_kept_here {
                validate::stays_readable_by_java(present, &next)?;
            }
            validate::adds_no_skipped_rule(present, &next)?;
        }
        Ok(next)
    }

    /// In an outage this fails at once, and only the following thread waits for the source.
    fn take_turn(&self) -> Result<parking_lot::MutexGuard<'_, Option<Instant>>> {
        let is_up = || {
            self.source_fault.get().map_or(Ok(()), |fault| Err(Problem::new(StatusCode::BAD_GATEWAY, fault)))
        };
        is_up()?;
        let busy =
            || Problem::new(StatusCode::BAD_GATEWAY, "the source has not answered an earlier request yet");
        let turn = self.exchange.try_lock_for(LONGEST_QUEUEING).ok_or_else(busy)?;
        is_up().map(|()| turn)
    }

    /// As it is now.
    pub(crate) fn read(&self) -> Result<Arc<State>> {
        let mut read_at = self.take_turn()?;
        if read_at.is_none_or(|at| at.elapsed() > FRESH) {
            self.fetch(&mut read_at)?;
        }
        Ok(self.state())
    }

    /// Replaces the document, if `is_expected` takes the tag of what is there now.
    pub(crate) fn save(
        &self,
        bytes: &[u8],
        author: &str,
        is_expected: impl Fn(&str) -> bool,
    ) -> Result<Arc<State>> {
        let mut read_at = self.take_turn()?;
        let (version, present) = (self.fetch(&mut read_at)?, self.state());
        if !is_expected(&present.tag) {
            return Err(Problem::new(StatusCode::PRECONDITION_FAILED, present.last_change()));
        }
        if present.bytes() == Some(bytes) {
            return Ok(present);
        }
        self.validate(&present, bytes)?;
        if let Some(version) = version {
            // A write that fails has met another writer's, or may have been made.
            self.source.write_if(bytes, &version).inspect_err(|_| *read_at = None)?;
        }
        let saved = self.record(bytes, Some(author))?;
        tracing::info!(
            app = self.app,
            author,
            revision = saved.revision().map(|it| it.number),
            "rules saved"
        );
        Ok(saved)
    }

    /// Brings the state up to date. There is no version where the console keeps the document.
    fn fetch(&self, read_at: &mut Option<Instant>) -> Result<Option<Version>> {
        if self.is_kept_here {
            return Ok(None);
        }
        let fetched = self.source.fetch_versioned();
        *read_at = Some(Instant::now());
        self.source_fault.note(fetched.as_ref().err().map(ToString::to_string));
        let found = fetched.map_err(|error| Problem::new(StatusCode::BAD_GATEWAY, error))?;
        let present = self.state();
        match (found.bytes(), present.provenance()) {
            (Some(bytes), _) if Some(bytes) != present.bytes() => drop(self.record(bytes, None)?),
            (Some(bytes), Some(Provenance::Unstored { author })) => {
                drop(self.record(bytes, author.as_deref())?)
            }
            (None, Some(_)) => {
                self.store_fault.note(None);
                *lock(&self.state) = Arc::new(State::new(&self.source, None, Some(&present)));
            }
            _ => {}
        }
        Ok(Some(found.version().clone()))
    }

    /// Fails only where the console keeps the document. A source holds `bytes` whether or not the store takes them.
    fn record(&self, bytes: &[u8], author: Option<&str>) -> Result<Arc<State>> {
        let added =
            self.store.add_revision(&self.app, self.name(), self.clock.now().as_secs_f64(), author, bytes);
        let (provenance, fault) = match added {
            Ok(revision) => (Provenance::Stored(revision), None),
            Err(error) if self.is_kept_here => return Err(error.into()),
            Err(error) => (
                Provenance::Unstored { author: author.map(str::to_owned) },
                Some(format!(
                    "the latest rules are in their source, but cannot be stored as a revision: {error}"
                )),
            ),
        };
        let (present, is_unstored) = (self.state(), fault.is_some());
        if let Some(fault) = self.store_fault.note(fault) {
            tracing::error!(app = self.app, "{fault}");
        }
        if is_unstored && present.bytes() == Some(bytes) {
            return Ok(present);
        }
        let state = Arc::new(State::new(&self.source, Some((provenance, bytes.to_vec())), Some(&present)));
        *lock(&self.state) = Arc::clone(&state);
        Ok(state)
    }

    /// Notices changes from outside, until the document is dropped.
    pub(crate) fn follow(self: &Arc<Self>) -> io::Result<()> {
        if !self.is_kept_here {
            let (document, source) = (Arc::downgrade(self), self.source.clone());
            thread::Builder::new()
                .name("sluicegate-follow".to_owned())
                .spawn(move || follow(&document, source))?;
        }
        Ok(())
    }
}

/// The latest revision, read after the last that showed which kind of rules the source is for.
fn last_state(store: &Store, app: &str, name: &str, source: &Source) -> rusqlite::Result<State> {
    let before = |number| -> rusqlite::Result<_> {
        let found = store.revision_before(app, name, number)?;
        Ok(found.map(|(revision, bytes)| (revision.number, (Provenance::Stored(revision), bytes))))
    };
    let Some((mut number, latest)) = before(u32::MAX.into())? else {
        return Ok(State::new(source, None, None));
    };
    let mut telling = State::new(source, Some(latest.clone()), None);
    if telling.shows_its_kind() {
        return Ok(telling);
    }
    while !telling.shows_its_kind()
        && let Some((earlier, content)) = before(number)?
    {
        (number, telling) = (earlier, State::new(source, Some(content), None));
    }
    Ok(State::new(source, Some(latest), Some(&telling)))
}

fn follow(document: &Weak<RuleDocument>, source: Source) {
    let this = thread::current();
    // Watched only to be woken: no rule is put in force here.
    let source = source.adjust(move |rules| {
        *rules = RuleSet::new();
        this.unpark();
        Vec::new()
    });
    let (engine, mut watch) = (Engine::new(), None);
    while let Some(document) = document.upgrade() {
        let is_readable = document.fetch(&mut document.exchange.lock()).is_ok();
        if watch.is_none() && is_readable && document.state().document().is_some() {
            watch = source.watch(&engine).ok();
        }
        drop(document);
        thread::park_timeout(POLL);
    }
}
