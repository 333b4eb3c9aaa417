//! How a source turns bytes into rules.

use std::sync::{Arc, Mutex};

use sluicegate_slots::RuleSet;

use crate::document::{Document, Encoding, Format, ReadOptions, SentinelKind};
use crate::error::Result;

type Adjust = dyn Fn(&mut RuleSet) -> Vec<String> + Send + Sync;
type Observe = dyn Fn(&Document) -> Vec<String> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) options: ReadOptions,
    pub(crate) kind: Option<SentinelKind>,
    pub(crate) format: Option<Format>,
    pub(crate) encoding: Option<Encoding>,
    pub(crate) adjust: Option<Arc<Adjust>>,
    pub(crate) observe: Vec<Arc<Observe>>,
    /// Held from observing a document until it is in force.
    pub(crate) loading: Arc<Mutex<()>>,
}

impl Reader {
    pub(crate) fn new() -> Self {
        Self {
            options: ReadOptions::new(),
            kind: None,
            format: None,
            encoding: None,
            adjust: None,
            observe: Vec::new(),
            loading: Arc::default(),
        }
    }

    /// `name` is what errors and warnings call the document.
    pub(crate) fn read(&self, name: &str, bytes: &[u8]) -> Result<Document> {
        let mut options = self.options.clone().name(name);
        if self.kind.is_some() {
            options = options.kind(self.kind);
        }
        if self.format.is_some() {
            options = options.format(self.format);
        }
        if self.encoding.is_some() {
            options = options.encoding(self.encoding);
        }
        Ok(Document::parse(bytes, &options)?)
    }
}
