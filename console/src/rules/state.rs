//! A document as it stood at one moment.

use ring::digest::{SHA256, digest};
use sluicegate_datasource::{Dialect, Document, Format, SentinelKind, Source};

use crate::problem::Problem;
use crate::store::Revision;

pub(crate) const ABSENT_TAG: &str = "\"absent\"";

/// How a document's content came to be.
#[derive(Clone)]
pub(super) enum Provenance {
    Stored(Revision),
    /// The source has it, and the store could not take it.
    Unstored {
        author: Option<String>,
    },
}

/// What a source of Sentinel's rules is for.
#[derive(Clone, Copy)]
struct SentinelList {
    kind: SentinelKind,
    is_for_java: bool,
}

/// `None` unless it is UTF-8, since an edit would otherwise change its encoding. UTF-16 can pass for that, but has zeros.
pub(crate) fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

pub(super) fn is_for_java(document: &Document) -> bool {
    matches!(document.dialect(), Dialect::SentinelJava | Dialect::SentinelDashboard)
        && document.format() == Format::Json
}

pub(crate) struct State {
    /// `None` if the file or key does not exist.
    content: Option<(Provenance, Vec<u8>)>,
    /// The `ETag`, with its quotes. It goes by the content, so it outlasts a restart.
    pub(crate) tag: String,
    /// What does not exist reads as the document that a first rule is added to.
    pub(crate) reading: Result<Document, Problem>,
    blank: &'static str,
    /// That of an earlier state, if this one is emptied, invalid or deleted.
    list: Option<SentinelList>,
}

impl State {
    pub(super) fn new(
        source: &Source,
        content: Option<(Provenance, Vec<u8>)>,
        earlier: Option<&Self>,
    ) -> Self {
        let inherited = earlier.and_then(|earlier| earlier.list);
        let is_for_sentinel =
            inherited.is_some() || source.read_document(b"[]").is_ok_and(|list| list.kind().is_some());
        let blank = match source.path().and_then(Format::from_path) {
            _ if is_for_sentinel => "[]\n",
            Some(Format::Json) => "{ \"flow\": [] }\n",
            Some(Format::Toml) => "flow = []\n",
            _ => "flow: []\n",
        };
        let bytes = content.as_ref().map(|(_, bytes)| bytes.as_slice());
        let tag_of = |bytes| {
            let hex: String =
                digest(&SHA256, bytes).as_ref().iter().take(16).map(|byte| format!("{byte:02x}")).collect();
            format!("\"{hex}\"")
        };
        let mut state = Self {
            tag: bytes.map_or_else(|| ABSENT_TAG.to_owned(), tag_of),
            reading: source.read_document(bytes.unwrap_or(blank.as_bytes())).map_err(Problem::from),
            content,
            blank,
            list: inherited,
        };
        if let Some(own) = state.reading.as_ref().ok().filter(|_| state.shows_its_kind()) {
            state.list = own.kind().map(|kind| SentinelList { kind, is_for_java: is_for_java(own) });
        }
        state
    }

    /// An empty list could be of any kind, unless the source's URL names one.
    pub(super) fn shows_its_kind(&self) -> bool {
        self.reading
            .as_ref()
            .is_ok_and(|it| it.kind().is_some() || it.dialect() == Dialect::Native || !it.rules().is_empty())
    }

    /// Which of Sentinel's rules the source is for.
    pub(crate) fn sentinel_kind(&self) -> Option<SentinelKind> {
        self.list.map(|list| list.kind)
    }

    pub(super) fn is_read_by_java(&self) -> bool {
        self.list.is_some_and(|list| list.is_for_java)
    }

    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        self.content.as_ref().map(|(_, bytes)| bytes.as_slice())
    }

    pub(crate) fn text(&self) -> Option<&str> {
        self.bytes().map_or(Some(self.blank), as_text)
    }

    pub(super) fn provenance(&self) -> Option<&Provenance> {
        self.content.as_ref().map(|(provenance, _)| provenance)
    }

    pub(crate) fn revision(&self) -> Option<&Revision> {
        match self.provenance()? {
            Provenance::Stored(revision) => Some(revision),
            Provenance::Unstored { .. } => None,
        }
    }

    /// If it exists and is valid.
    pub(crate) fn document(&self) -> Option<&Document> {
        self.content.as_ref().and(self.reading.as_ref().ok())
    }

    pub(super) fn last_change(&self) -> String {
        match self.revision() {
            Some(Revision { number, author: Some(author), .. }) => {
                format!("the rules have changed since they were read: {author} saved revision {number}")
            }
            Some(Revision { number, .. }) => {
                format!(
                    "the rules have changed since they were read: revision {number} came from outside the console"
                )
            }
            None if self.content.is_some() => "the rules have changed since they were read".to_owned(),
            None => "the document has been deleted since it was read".to_owned(),
        }
    }
}
