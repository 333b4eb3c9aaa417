use std::fmt;
use std::path::Path;
use std::str::FromStr;

use super::Encoding;
use super::diagnostic::{Fault, shown};
use super::scalar::same_word;

/// Keeps the recursion over a tree far from the end of any thread's stack.
pub(super) const DEEPEST: usize = 64;
const MIB: usize = 1 << 20;

/// A name that is no [`Format`], [`SentinelKind`] or [`Encoding`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UnknownName(pub(super) String);

/// The syntax of a document.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// YAML 1.2, with merge keys.
    #[default]
    Yaml,
    /// JSON, with comments and trailing commas.
    Json,
    /// TOML.
    Toml,
}

impl Format {
    /// The format that a file's extension stands for.
    pub fn from_path(path: impl AsRef<Path>) -> Option<Self> {
        path.as_ref().extension()?.to_str()?.parse().ok()
    }

    /// `yaml`, `json` or `toml`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Yaml => "yaml",
            Self::Json => "json",
            Self::Toml => "toml",
        }
    }
}

impl FromStr for Format {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, UnknownName> {
        match name.to_ascii_lowercase().as_str() {
            "yaml" | "yml" => Ok(Self::Yaml),
            "json" | "jsonc" | "json5" => Ok(Self::Json),
            "toml" => Ok(Self::Toml),
            _ => Err(UnknownName(format!("unknown format {}; use yaml, json or toml", shown(name)))),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// What a Sentinel list holds. The list itself does not say.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SentinelKind {
    /// Flow rules.
    Flow,
    /// Circuit breakers.
    Degrade,
    /// System rules.
    System,
    /// Allow-lists and deny-lists.
    Authority,
    /// Hot-parameter rules; the ports call them hotspot rules.
    Param,
    /// The concurrency limits of the Go and Rust ports.
    Isolation,
    /// Java's breakers for each resource that has none of its own.
    DefaultBreaker,
    /// A gateway's limits on routes and API groups.
    GatewayFlow,
    /// A gateway's named sets of paths.
    GatewayApiGroup,
}

impl SentinelKind {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::Flow,
        Self::Degrade,
        Self::System,
        Self::Authority,
        Self::Param,
        Self::Isolation,
        Self::DefaultBreaker,
        Self::GatewayFlow,
        Self::GatewayApiGroup,
    ];

    /// The name that `--kind` takes.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Flow => "flow",
            Self::Degrade => "degrade",
            Self::System => "system",
            Self::Authority => "authority",
            Self::Param => "param",
            Self::Isolation => "isolation",
            Self::DefaultBreaker => "default-breaker",
            Self::GatewayFlow => "gw-flow",
            Self::GatewayApiGroup => "gw-api-group",
        }
    }
}

impl FromStr for SentinelKind {
    type Err = UnknownName;

    /// Also takes Spring's `param-flow` and the ports' `hotspot` and `circuit-breaker`.
    fn from_str(name: &str) -> Result<Self, UnknownName> {
        let aliases =
            [("param-flow", Self::Param), ("hotspot", Self::Param), ("circuit-breaker", Self::Degrade)];
        let mut names = Self::ALL.iter().map(|kind| (kind.as_str(), *kind)).chain(aliases);
        names.find(|(known, _)| same_word(known, name)).map(|(_, kind)| kind).ok_or_else(|| {
            UnknownName(format!(
                "unknown kind {}; use flow, degrade, system, authority, param or isolation, or else default-breaker, \
                 gw-flow or gw-api-group",
                shown(name)
            ))
        })
    }
}

impl fmt::Display for SentinelKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// How to read a document.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ReadOptions {
    name: Option<String>,
    format: Option<Format>,
    pub(super) kind: Option<SentinelKind>,
    pub(super) encoding: Option<Encoding>,
    pub(super) limits: Limits,
}

impl ReadOptions {
    /// Detects all that can be detected, within the default limits.
    pub fn new() -> Self {
        Self::default()
    }

    /// What messages call the document. Its extension, if any, is the format to try first.
    #[must_use]
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The format to try first. A document that is plainly in another is still read.
    #[must_use]
    pub fn format(mut self, format: impl Into<Option<Format>>) -> Self {
        self.format = format.into();
        self
    }

    /// What a Sentinel list holds, for when its fields leave that open. Native documents ignore it.
    #[must_use]
    pub fn kind(mut self, kind: impl Into<Option<SentinelKind>>) -> Self {
        self.kind = kind.into();
        self
    }

    /// The code page of a document that is not Unicode. Without it, such a document is refused.
    #[must_use]
    pub fn encoding(mut self, encoding: impl Into<Option<Encoding>>) -> Self {
        self.encoding = encoding.into();
        self
    }

    /// The largest document; 32 MiB by default.
    #[must_use]
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.limits.bytes = bytes;
        self
    }

    /// The most rules in a document; 100,000 by default.
    #[must_use]
    pub fn max_rules(mut self, rules: usize) -> Self {
        self.limits.rules = rules;
        self
    }

    /// The deepest nesting of lists and mappings; 32 by default, and never more than 64.
    #[must_use]
    pub fn max_depth(mut self, depth: usize) -> Self {
        self.limits.depth = depth.min(DEEPEST);
        self
    }

    /// What [`max_bytes`](Self::max_bytes) set. One byte more is all that need be fetched to get the refusal.
    pub fn byte_limit(&self) -> usize {
        self.limits.bytes
    }

    pub(super) fn display_name(&self) -> &str {
        self.name.as_deref().unwrap_or("<rules>")
    }

    pub(super) fn format_hint(&self) -> Option<Format> {
        self.format.or_else(|| Format::from_path(self.name.as_deref()?))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Limits {
    pub(super) bytes: usize,
    pub(super) rules: usize,
    pub(super) depth: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { bytes: 32 * MIB, rules: 100_000, depth: 32 }
    }
}

pub(super) fn size_text(bytes: usize) -> String {
    if bytes > 0 && bytes.is_multiple_of(MIB) {
        format!("{} MiB", bytes / MIB)
    } else {
        format!("{bytes} bytes")
    }
}

pub(crate) fn larger_than(limit: usize) -> String {
    format!("the document is larger than the limit of {}", size_text(limit))
}

impl Limits {
    pub(super) fn check_rules(&self, rules: usize, at: usize) -> Result<(), Fault> {
        if rules <= self.rules {
            return Ok(());
        }
        Err(Fault::past_limit(at, format!("the document has more than the limit of {} rules", self.rules)))
    }

    pub(super) fn check_depth(&self, depth: usize, at: usize) -> Result<(), Fault> {
        if depth <= self.depth { Ok(()) } else { Err(self.too_deep(at)) }
    }

    pub(super) fn too_deep(&self, at: usize) -> Fault {
        Fault::past_limit(at, format!("the document is nested deeper than the depth limit of {}", self.depth))
    }
}
