//! Errors and warnings. While reading they carry a byte offset; lines are counted only at the end.

use std::collections::HashSet;
use std::fmt;

const MAX_WARNINGS: usize = 1000;
const MAX_SHOWN_CHARS: usize = 60;

pub(super) type Read<T> = Result<T, Fault>;

#[derive(Debug, Clone, PartialEq, Eq)]
struct Located {
    name: String,
    line: usize,
    column: usize,
    message: String,
}

macro_rules! diagnostic {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct $name(Located);

        impl $name {
            /// The line, from 1.
            pub fn line(&self) -> usize {
                self.0.line
            }

            /// The column in characters, from 1.
            pub fn column(&self) -> usize {
                self.0.column
            }

            /// The message without its position.
            pub fn message(&self) -> &str {
                &self.0.message
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let Located { name, line, column, message } = &self.0;
                write!(f, "{name}:{line}:{column}: {message}")
            }
        }
    };
}

diagnostic! {
    /// Why a document was refused. Displays as `name:line:column: cause`.
    DocumentError
}

diagnostic! {
    /// Something in a document that was skipped, changed or looks mistaken. Displays as
    /// `name:line:column: message`.
    DocumentWarning
}

impl std::error::Error for DocumentError {}

/// How the warning about an invalid Sentinel rule begins.
pub(super) const SKIPPED_RULE: &str = "skipped the rule";

impl DocumentWarning {
    /// If it tells of a skipped Sentinel rule, the words after "the rule", for the console.
    #[doc(hidden)]
    pub fn skipped_rule(&self) -> Option<&str> {
        self.message().strip_prefix(SKIPPED_RULE)
    }
}

/// A message about the text at a byte offset.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) at: usize,
    pub(super) cause: String,
    /// Reading the text as another syntax would only cost time.
    pub(super) is_final: bool,
}

impl Fault {
    pub(super) fn new(at: usize, cause: impl Into<String>) -> Self {
        Self { at, cause: cause.into(), is_final: false }
    }

    pub(super) fn past_limit(at: usize, cause: String) -> Self {
        Self { at, cause, is_final: true }
    }

    pub(super) fn locate(self, name: &str, text: &str) -> DocumentError {
        DocumentError(Cursor::new(text).locate(name, self))
    }
}

#[derive(Default)]
pub(super) struct Warnings {
    kept: Vec<Fault>,
    left_out: usize,
    topics: HashSet<String>,
}

impl Warnings {
    pub(super) fn push(&mut self, at: usize, message: impl Into<String>) {
        if self.kept.len() < MAX_WARNINGS {
            self.kept.push(Fault::new(at, message));
        } else {
            self.left_out += 1;
        }
    }

    /// Warns only the first time that a topic comes up.
    pub(super) fn once(&mut self, topic: &str, at: usize, message: impl FnOnce() -> String) {
        if self.topics.contains(topic) {
            return;
        }
        if self.kept.len() < MAX_WARNINGS {
            self.topics.insert(topic.to_owned());
            self.push(at, message());
        } else {
            self.left_out += 1;
        }
    }

    pub(super) fn locate(mut self, name: &str, text: &str) -> Vec<DocumentWarning> {
        self.kept.sort_by_key(|warning| warning.at);
        if let Some(last) = self.kept.last().filter(|_| self.left_out > 0) {
            self.kept.push(Fault::new(last.at, format!("{} more warnings are not shown", self.left_out)));
        }
        let mut cursor = Cursor::new(text);
        self.kept.into_iter().map(|warning| DocumentWarning(cursor.locate(name, warning))).collect()
    }
}

/// Turns rising offsets into lines and columns in one pass.
struct Cursor<'a> {
    text: &'a [u8],
    at: usize,
    line: usize,
    column: usize,
}

impl<'a> Cursor<'a> {
    fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), at: 0, line: 1, column: 1 }
    }

    fn locate(&mut self, name: &str, fault: Fault) -> Located {
        let end = fault.at.clamp(self.at, self.text.len());
        for byte in &self.text[self.at..end] {
            match byte {
                b'\n' => (self.line, self.column) = (self.line + 1, 1),
                0x80..0xC0 => {} // The rest of a character.
                _ => self.column += 1,
            }
        }
        self.at = end;
        Located { name: name.to_owned(), line: self.line, column: self.column, message: fault.cause }
    }
}

/// A user's text for a message: short, on one line, and with invisible characters spelled out.
pub(super) fn shown(text: &str) -> String {
    let mut shown = String::from("`");
    let mut chars = text.chars();
    for c in chars.by_ref().take(MAX_SHOWN_CHARS) {
        match c {
            '"' | '\'' | '\\' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown + if chars.next().is_some() { "...`" } else { "`" }
}

/// "a, b or c".
pub(super) fn one_of<T: fmt::Display>(choices: impl IntoIterator<Item = T>) -> String {
    let choices: Vec<_> = choices.into_iter().map(|choice| format!("`{choice}`")).collect();
    match choices.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => choices.concat(),
    }
}

/// The known name that `name` is most likely a slip for.
pub(super) fn nearest<'k>(name: &str, known: impl IntoIterator<Item = &'k str>) -> Option<&'k str> {
    let letters = |text: &str| -> String {
        text.chars()
            .take(MAX_SHOWN_CHARS)
            .filter(|c| c.is_alphanumeric())
            .flat_map(char::to_lowercase)
            .collect()
    };
    let name = letters(name);
    let scored = known.into_iter().filter_map(|candidate| {
        let spelled = letters(candidate);
        let distance = strsim::osa_distance(&name, &spelled);
        let part = name.len().min(spelled.len()) >= 3 && (spelled.contains(&name) || name.contains(&spelled));
        (part || distance <= spelled.len().div_ceil(3)).then_some((distance, candidate))
    });
    scored.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}
