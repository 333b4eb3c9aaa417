//! An application's documents and their revisions.

use std::sync::Arc;

use serde::Serialize;
use sluicegate_datasource::{Dialect, Document, SentinelKind};

use super::instances::{Roster, runs};
use crate::rules::{RuleDocument, written_rules};
use crate::store::Revision;

const MOST_WARNINGS: usize = 50;

#[derive(Serialize)]
pub(super) struct DocumentSummary {
    /// Empty where the console keeps the document.
    source: String,
    tag: String,
    revision: Option<Revision>,
    /// The live instances that run this revision.
    running: usize,
    /// Why the source cannot be read or its revision stored, or else why what it holds is invalid.
    error: Option<String>,
}

pub(super) fn summary(document: &RuleDocument, roster: &Roster<'_>) -> DocumentSummary {
    let state = document.state();
    let invalid = state.reading.as_ref().err().map(|problem| {
        let position = problem.position.map(|(line, _)| format!(" in line {line}")).unwrap_or_default();
        format!(
            "the document is invalid{position}, so instances keep their last good rules: {}",
            problem.cause
        )
    });
    DocumentSummary {
        source: document.name().to_owned(),
        tag: state.tag.clone(),
        running: roster
            .live()
            .filter(|(_, it)| state.revision().is_some_and(|revision| runs(it, revision)))
            .count(),
        revision: state.revision().cloned(),
        error: document.fault().or(invalid),
    }
}

#[derive(Serialize)]
struct Written<R> {
    tag: String,
    /// Unless it is not UTF-8.
    text: Option<String>,
    is_sentinel: bool,
    kind: Option<&'static str>,
    /// Unless it is invalid, or in a dialect that has no forms.
    rules: Option<R>,
    warnings: Vec<String>,
}

/// All that an editor needs.
pub(crate) fn written(document: &RuleDocument) -> impl Serialize + use<> {
    let state = document.read().unwrap_or_else(|_| document.state());
    let read = state.reading.as_ref().ok();
    let warnings = read.map_or(&[][..], Document::warnings).iter().take(MOST_WARNINGS);
    Written {
        tag: state.tag.clone(),
        text: state.text().map(str::to_owned),
        is_sentinel: read.is_some_and(|it| it.dialect() != Dialect::Native),
        kind: state.sentinel_kind().map(SentinelKind::as_str),
        rules: state.text().zip(read).and_then(|(text, read)| written_rules(text, read)),
        warnings: warnings.map(|it| format!("Line {}: {}", it.line(), it.message())).collect(),
    }
}

#[derive(Serialize)]
pub(crate) struct RevisionRow {
    #[serde(flatten)]
    revision: Revision,
    /// The place of its source among the application's, unless that is no longer one of them.
    document: Option<usize>,
}

impl RevisionRow {
    pub(super) fn new(revision: Revision, documents: &[Arc<RuleDocument>]) -> Self {
        Self { document: documents.iter().position(|it| it.name() == revision.source), revision }
    }
}
