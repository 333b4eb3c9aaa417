//! What every watched source does with what it reads: put it in force, or say why not.

use std::sync::Arc;
use std::thread::Thread;

use sluicegate_core::internal::lock;
use sluicegate_core::{Engine, SourceHandle};
use sluicegate_slots::RuleSet;

use crate::disk_copy::DiskCopy;
use crate::document::Document;
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::reader::Reader;
use crate::watch::{Stop, Watch};

/// What a source holds, or why that cannot be had.
pub(crate) type Content = Result<Vec<u8>>;

/// What a loader has to know of its source.
pub(crate) struct Origin {
    pub(crate) name: String,
    pub(crate) name_in_errors: String,
    pub(crate) is_remote: bool,
    pub(crate) optional: bool,
    pub(crate) reader: Reader,
}

pub(crate) struct Loader {
    source: Origin,
    engine: Engine,
    handle: SourceHandle,
    copy: Option<DiskCopy>,
    /// What was last loaded or refused, so that neither happens twice in a row.
    latest: Option<Content>,
    pub(crate) stop: Arc<Stop>,
}

impl Loader {
    pub(crate) fn new(source: Origin, engine: &Engine, copy: Option<DiskCopy>) -> Self {
        let handle = engine.source(&source.name);
        Self { source, engine: engine.clone(), handle, copy, latest: None, stop: Arc::default() }
    }

    /// What makes the guard, once the thread that follows the source is known.
    pub(crate) fn guard(&self) -> impl FnOnce(Thread) -> Watch + use<> {
        let (engine, handle, stop) = (self.engine.clone(), self.handle.clone(), Arc::clone(&self.stop));
        move |worker| Watch::new(&engine, handle, stop, worker)
    }

    /// Puts the first rules in force: those of `content`, or else those of the disk copy.
    pub(crate) fn start(&mut self, content: Content) -> Result<()> {
        let is_new = self.engine.sources().iter().all(|known| known.name != self.source.name);
        let loaded = self.read(&content).and_then(|(document, bytes)| self.install(document, bytes));
        match loaded.or_else(|error| self.start_without_source(error)) {
            Ok(()) => {
                if !content.as_ref().is_err_and(|error| self.is_outage(error)) {
                    self.handle.connected();
                    self.latest = Some(content);
                }
                Ok(())
            }
            Err(error) => {
                // The engine notes rules that it refuses, but a source that never started has no status.
                if is_new && self.handle.status().rejections > 0 {
                    self.handle.clone().remove();
                }
                Err(error)
            }
        }
    }

    fn start_without_source(&self, error: SourceError) -> Result<()> {
        let may_be_absent = self.source.optional && error.kind() == SourceErrorKind::Missing;
        match self.copy.as_ref().map(|copy| (copy, self.read_copy(copy))) {
            Some((copy, Ok(Some((document, digest))))) => {
                let _loading = lock(&self.source.reader.loading);
                let mut warnings = self.observe(&document);
                warnings.push(format!("these rules are from {copy}"));
                self.load(document.into_rules(), warnings, Some(digest))?;
                if self.is_outage(&error) {
                    self.handle.disconnected(error);
                } else {
                    self.handle.reject(error);
                }
                Ok(())
            }
            Some((copy, Err(cause))) => Err(error.and(format!("{copy} cannot be used: {cause}"))),
            _ if may_be_absent => self.load(RuleSet::new(), vec![error.to_string()], None),
            Some((copy, Ok(None))) => Err(error.and(format!("{copy} does not exist yet"))),
            None => Err(error),
        }
    }

    /// A file has no connection to lose: whatever keeps it from being read is a fault of the file.
    fn is_outage(&self, error: &SourceError) -> bool {
        self.source.is_remote && !error.is_about_content()
    }

    pub(crate) fn is_latest(&self, content: &Content) -> bool {
        self.latest.as_ref() == Some(content)
    }

    pub(crate) fn is_valid(&self, content: &Content) -> bool {
        self.read(content).is_ok()
    }

    /// Loads or refuses `content`, unless that has just been done.
    pub(crate) fn offer(&mut self, content: Content) {
        if self.is_latest(&content) {
            return;
        }
        let read = self.read(&content);
        self.stop.unless_requested(|| match read {
            // The engine itself reports rules that it refuses.
            Ok((document, bytes)) => drop(self.install(document, bytes)),
            Err(error) => self.handle.reject(error),
        });
        self.latest = Some(content);
    }

    pub(crate) fn connected(&self) {
        self.stop.unless_requested(|| self.handle.connected());
    }

    pub(crate) fn disconnected(&self, error: SourceError) {
        self.stop.unless_requested(|| self.handle.disconnected(self.name_in(error)));
    }

    fn read<'a>(&self, content: &'a Content) -> Result<(Document, &'a [u8])> {
        let bytes = content.as_ref().map_err(|error| self.name_in(error.clone()))?;
        Ok((self.parse(bytes)?, bytes))
    }

    /// The document and its digest, if there is a copy, or why the copy cannot be used.
    fn read_copy(&self, copy: &DiskCopy) -> Result<Option<(Document, String)>, String> {
        let bytes = copy.read(self.source.reader.options.byte_limit())?;
        let read = bytes.map(|bytes| Ok((self.parse(&bytes)?, Document::digest(&bytes))));
        read.transpose().map_err(|error: SourceError| error.to_string())
    }

    fn parse(&self, bytes: &[u8]) -> Result<Document> {
        self.source.reader.read(&self.source.name_in_errors, bytes)
    }

    fn install(&self, document: Document, bytes: &[u8]) -> Result<()> {
        let _loading = lock(&self.source.reader.loading);
        let mut warnings = self.observe(&document);
        // Written before the load so that a failure shows in the status, and put in place after it so that
        // the copy never holds rules that the engine refused.
        let staged = self.copy.as_ref().and_then(|copy| {
            let staged = copy.stage(bytes);
            staged.inspect_err(|error| warnings.push(format!("cannot write {copy}: {error}"))).ok()
        });
        self.load(document.into_rules(), warnings, Some(Document::digest(bytes)))?;
        if let Some((copy, staged)) = self.copy.as_ref().zip(staged)
            && let Err(error) = staged.commit()
        {
            tracing::warn!(source = self.source.name, "cannot replace {copy}: {error}");
        }
        Ok(())
    }

    /// The warnings about a document that is about to be put in force.
    fn observe(&self, document: &Document) -> Vec<String> {
        let observed = self.source.reader.observe.iter().flat_map(|observe| observe(document));
        document.warnings().iter().map(ToString::to_string).chain(observed).collect()
    }

    fn load(&self, mut rules: RuleSet, mut warnings: Vec<String>, digest: Option<String>) -> Result<()> {
        if let Some(adjust) = &self.source.reader.adjust {
            warnings.extend(adjust(&mut rules));
        }
        let loaded = self.handle.load_document(rules, warnings, digest);
        loaded.map_err(|error| self.name_in(SourceError::new(SourceErrorKind::Invalid, error)))
    }

    fn name_in(&self, error: SourceError) -> SourceError {
        error.at(&self.source.name_in_errors)
    }
}
