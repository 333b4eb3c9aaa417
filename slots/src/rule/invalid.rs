use std::fmt;

/// Why a rule cannot be loaded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InvalidRule {
    section: &'static str,
    index: Option<usize>,
    field: &'static str,
    cause: String,
}

impl InvalidRule {
    pub(crate) fn new(section: &'static str, field: &'static str, cause: String) -> Self {
        Self { section, index: None, field, cause }
    }

    pub(crate) fn at(self, index: usize) -> Self {
        Self { index: Some(index), ..self }
    }

    /// The rule's section in a document: `flow`, `concurrency`, `breaker`, `access` or `system`.
    pub fn section(&self) -> &str {
        self.section
    }

    /// The rule's position in its section, from 0, when it was checked as part of a list.
    pub fn index(&self) -> Option<usize> {
        self.index
    }

    /// The field at fault, as a document spells it.
    pub fn field(&self) -> &str {
        self.field
    }

    /// What is wrong, without the rule's position.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}

impl fmt::Display for InvalidRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.index {
            Some(index) => write!(f, "{} rule {}: {}", self.section, index + 1, self.cause),
            None => write!(f, "{} rule: {}", self.section, self.cause),
        }
    }
}

impl std::error::Error for InvalidRule {}
