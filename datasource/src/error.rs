use std::fmt::Display;

use crate::document::{DocumentError, larger_than};

/// What sort of failure a [`SourceError`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SourceErrorKind {
    /// The URL, or a file that it names, is wrong.
    Settings,
    /// This build, or this transport, cannot do what was asked.
    Unsupported,
    /// The source gave no usable answer in time.
    Unreachable,
    /// The credentials are wrong, or do not allow it.
    Denied,
    /// The source answered that there is no such file or key.
    Missing,
    /// What the source holds is no valid rule document, or the server refused a write as invalid.
    Invalid,
    /// A conditional write was not made, because the document has changed since it was read.
    Conflict,
}

/// Why a source could not be opened, read or written. It never holds a password or token.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct SourceError {
    kind: SourceErrorKind,
    message: String,
    document: Option<Box<DocumentError>>,
}

impl SourceError {
    /// An error for a [`Transport`](crate::Transport) to return. The source's name is put before the cause.
    pub fn new(kind: SourceErrorKind, cause: impl Display) -> Self {
        Self { kind, message: cause.to_string(), document: None }
    }

    /// What sort of failure it is.
    pub fn kind(&self) -> SourceErrorKind {
        self.kind
    }

    /// The position and cause, if a document was read and refused.
    pub fn document_error(&self) -> Option<&DocumentError> {
        self.document.as_deref()
    }

    pub(crate) fn settings(cause: impl Display) -> Self {
        Self::new(SourceErrorKind::Settings, cause)
    }

    pub(crate) fn unreachable(cause: impl Display) -> Self {
        Self::new(SourceErrorKind::Unreachable, cause)
    }

    pub(crate) fn conflict() -> Self {
        Self::new(SourceErrorKind::Conflict, "the document was changed by another writer after it was read")
    }

    pub(crate) fn too_large(limit: usize) -> Self {
        Self::new(SourceErrorKind::Invalid, larger_than(limit))
    }

    /// Whether the source did answer, and the fault is in what it holds.
    pub(crate) fn is_about_content(&self) -> bool {
        matches!(self.kind, SourceErrorKind::Missing | SourceErrorKind::Invalid)
    }

    pub(crate) fn at(self, name: &str) -> Self {
        Self { message: format!("{name}: {}", self.message), ..self }
    }

    #[allow(dead_code, reason = "in a build without any centre")]
    pub(crate) fn without(self, secret: &str) -> Self {
        // Blanking out a letter or two all over a message would spell the secret out, not hide it.
        if secret.len() < 4 { self } else { Self { message: self.message.replace(secret, "***"), ..self } }
    }

    pub(crate) fn and(self, remark: impl Display) -> Self {
        Self { message: format!("{}; {remark}", self.message), ..self }
    }
}

impl From<DocumentError> for SourceError {
    fn from(error: DocumentError) -> Self {
        Self { kind: SourceErrorKind::Invalid, message: error.to_string(), document: Some(Box::new(error)) }
    }
}

pub(crate) type Result<T, E = SourceError> = std::result::Result<T, E>;
