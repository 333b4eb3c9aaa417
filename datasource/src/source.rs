use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sluicegate_core::Engine;
use sluicegate_slots::RuleSet;

use crate::disk_copy::DiskCopy;
use crate::document::{Document, Encoding, Format, ReadOptions, SentinelKind};
use crate::error::{Result, SourceError};
use crate::file::RuleFile;
use crate::loader::{Loader, Origin};
use crate::reader::Reader;
use crate::remote::Remote;
use crate::transport::Transport;
use crate::version::{Version, Versioned};
use crate::watch::Watch;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const SHORTEST_SPAN: Duration = Duration::from_millis(10);
const LONGEST_SPAN: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone)]
pub(crate) enum Place {
    File(RuleFile),
    Remote(Arc<dyn Transport>),
}

/// Where a rule document is kept: a file, a config centre, or a [`Transport`] of one's own.
///
/// Its methods block until they are done or their deadline has passed. They need no async runtime, and may be
/// called inside one.
///
/// ```no_run
/// # use sluicegate_core::Engine;
/// # use sluicegate_datasource::Source;
/// let engine = Engine::new();
/// let source = Source::parse("etcd://127.0.0.1:2379/shop/rules")?;
/// let _watch = source.disk_copy("/var/lib/shop/rules.copy").watch(&engine)?;
/// # Ok::<(), sluicegate_datasource::SourceError>(())
/// ```
#[derive(Clone)]
pub struct Source {
    pub(crate) place: Place,
    name: String,
    pub(crate) app: Option<String>,
    reader: Reader,
    disk_copy: Option<PathBuf>,
    optional: bool,
    timeout: Duration,
    interval: Duration,
}

impl Source {
    /// The file at this path.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::at(Place::File(RuleFile::new(path.into())))
    }

    /// A store that is reached through a transport of one's own.
    pub fn with_transport(transport: impl Transport) -> Self {
        Self::at(Place::Remote(Arc::new(transport)))
    }

    pub(crate) fn at(place: Place) -> Self {
        let interval = match &place {
            Place::File(_) => RuleFile::POLL_INTERVAL,
            Place::Remote(transport) => transport.interval().clamp(SHORTEST_SPAN, LONGEST_SPAN),
        };
        Self {
            name: place.name(),
            app: None,
            place,
            reader: Reader::new(),
            disk_copy: None,
            optional: false,
            timeout: DEFAULT_TIMEOUT,
            interval,
        }
    }

    /// Gives it another name. Sources of the same name on one engine replace each other's rules.
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// How to read its documents. A kind, format or encoding that is set on the source itself comes first.
    #[must_use]
    pub fn options(mut self, options: ReadOptions) -> Self {
        self.reader.options = options;
        self
    }

    /// What a Sentinel list holds. `None` leaves what the URL says.
    #[must_use]
    pub fn kind(mut self, kind: impl Into<Option<SentinelKind>>) -> Self {
        self.reader.kind = kind.into().or(self.reader.kind);
        self
    }

    /// The format to try first. `None` leaves what the URL says.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.reader.format = format.into().or(self.reader.format);
        self
    }

    /// The code page of a document that is not Unicode. `None` leaves what the URL says.
    #[must_use]
    pub fn encoding(mut self, encoding: impl Into<Option<Encoding>>) -> Self {
        self.reader.encoding = encoding.into().or(self.reader.encoding);
        self
    }

    /// Keeps the last good document in this file, and starts from it when the source gives none.
    #[must_use]
    pub fn disk_copy(mut self, path: impl Into<PathBuf>) -> Self {
        self.disk_copy = Some(path.into());
        self
    }

    /// Lets [`watch`](Self::watch) start with no rules if the file or key does not exist yet.
    #[must_use]
    pub fn optional(mut self, optional: bool) -> Self {
        self.optional = optional;
        self
    }

    /// How long a server may take to answer: 5 seconds by default, and kept between 10 ms and a day.
    ///
    /// A whole fetch, write or start may take that once for each endpoint, and once more.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.clamp(SHORTEST_SPAN, LONGEST_SPAN);
        self
    }

    /// How often a watched source is checked unprompted; kept between 10 ms and a day.
    #[must_use]
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.clamp(SHORTEST_SPAN, LONGEST_SPAN);
        self
    }

    /// Has [`watch`](Self::watch) pass each document's rules through `adjust` before they are put in force.
    /// What it returns is added to the source's warnings.
    #[must_use]
    pub fn adjust(mut self, adjust: impl Fn(&mut RuleSet) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.reader.adjust = Some(Arc::new(adjust));
        self
    }

    /// Has [`watch`](Self::watch) show `observe` each document that it is about to put in force. What it returns is
    /// added to the source's warnings.
    #[doc(hidden)]
    #[must_use]
    pub fn observe(mut self, observe: impl Fn(&Document) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.reader.observe.push(Arc::new(observe));
        self
    }

    /// Keeps its loads, from `observe` on, apart from those of the other sources with this lock.
    #[doc(hidden)]
    #[must_use]
    pub fn load_under(mut self, lock: &Arc<std::sync::Mutex<()>>) -> Self {
        self.reader.loading = Arc::clone(lock);
        self
    }

    /// The URL's option `app`: the namespace of its rules in Sentinel's token protocol.
    #[doc(hidden)]
    pub fn app(&self) -> Option<&str> {
        self.app.as_deref()
    }

    /// What the status, the log and metrics call it: by default the path, or the URL without its secrets.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The path, if it is a file.
    pub fn path(&self) -> Option<&Path> {
        match &self.place {
            Place::File(file) => Some(&file.path),
            Place::Remote(_) => None,
        }
    }

    /// Reads the document once.
    pub fn fetch(&self) -> Result<Document, SourceError> {
        self.read_document(&self.fetch_bytes()?)
    }

    /// Reads once what the source holds, valid or not.
    pub fn fetch_bytes(&self) -> Result<Vec<u8>, SourceError> {
        match &self.place {
            Place::File(file) => file.read(self.byte_limit()),
            Place::Remote(transport) => self.remote(transport).fetch(),
        }
        .map_err(|error| error.at(&self.name_in_errors()))
    }

    /// Reads `bytes` as this source would if it held them.
    pub fn read_document(&self, bytes: &[u8]) -> Result<Document, SourceError> {
        self.reader.read(&self.name_in_errors(), bytes)
    }

    /// Replaces what the source holds with these bytes, in one step and without checking them.
    ///
    /// After an error of the kind `Unreachable` the write may still have been made.
    pub fn write(&self, bytes: &[u8]) -> Result<(), SourceError> {
        match &self.place {
            Place::File(file) => file.write(bytes, self.timeout),
            Place::Remote(transport) => self.remote(transport).write(bytes.to_vec()),
        }
        .map_err(|error| error.at(&self.name_in_errors()))
    }

    /// Reads once what the source holds, with its version. A file or key that does not exist has one too.
    pub fn fetch_versioned(&self) -> Result<Versioned, SourceError> {
        match &self.place {
            Place::File(file) => file.read_versioned(self.byte_limit()),
            Place::Remote(transport) => self.remote(transport).fetch_versioned(),
        }
        .map_err(|error| error.at(&self.name_in_errors()))
    }

    /// Like [`write`](Self::write), but only if the source still has the version `expected`. Otherwise the
    /// error is of the kind `Conflict`.
    ///
    /// ```
    /// # use sluicegate_datasource::{Source, SourceErrorKind};
    /// # let folder = tempfile::tempdir()?;
    /// let source = Source::file(folder.path().join("rules.yaml"));
    /// let read = source.fetch_versioned()?;
    /// source.write_if(b"flow: []", read.version())?;
    /// let late = source.write_if(b"breaker: []", read.version());
    /// assert!(late.is_err_and(|error| error.kind() == SourceErrorKind::Conflict));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn write_if(&self, bytes: &[u8], expected: &Version) -> Result<(), SourceError> {
        match &self.place {
            Place::File(file) => file.write_if(bytes, expected, self.byte_limit(), self.timeout),
            Place::Remote(transport) => self.remote(transport).write_if(bytes.to_vec(), expected.clone()),
        }
        .map_err(|error| error.at(&self.name_in_errors()))
    }

    /// Puts the document in force, and then every change to it, until the [`Watch`] is dropped.
    ///
    /// It is an error, which leaves the engine as it was, if neither the source nor its disk copy gives a valid
    /// document now. Later faults leave the last good rules in force and show in the source's status.
    pub fn watch(&self, engine: &Engine) -> Result<Watch, SourceError> {
        let copy = self.disk_copy.as_deref().map(|path| DiskCopy::new(path, &self.place.name()));
        let origin = Origin {
            name: self.name.clone(),
            name_in_errors: self.name_in_errors(),
            is_remote: self.path().is_none(),
            optional: self.optional,
            reader: self.reader.clone(),
        };
        let loader = Loader::new(origin, engine, copy);
        match &self.place {
            Place::File(file) => file.watch(loader, self.byte_limit(), self.interval),
            Place::Remote(transport) => self.remote(transport).watch(loader, self.interval),
        }
    }

    /// An editor can follow `path:line:column`, so a file goes by its path whatever it is named.
    fn name_in_errors(&self) -> String {
        if self.path().is_some() { self.place.name() } else { self.name.clone() }
    }

    fn byte_limit(&self) -> usize {
        self.reader.options.byte_limit()
    }

    fn remote(&self, transport: &Arc<dyn Transport>) -> Remote {
        Remote::new(Arc::clone(transport), self.timeout, self.byte_limit())
    }
}

impl Place {
    fn name(&self) -> String {
        match self {
            Self::File(file) => file.path.display().to_string(),
            Self::Remote(transport) => transport.name(),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").field("name", &self.name).finish_non_exhaustive()
    }
}
