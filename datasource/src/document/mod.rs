//! Rule documents: bytes become text, text a tree with positions, and the tree rules.

mod changes;
mod diagnostic;
mod encoding;
mod envoy;
mod fields;
mod key_slips;
mod native;
mod options;
mod scalar;
mod selectors;
mod sentinel;
mod slips;
mod syntax;
#[doc(hidden)]
pub mod tree;
mod write;

use std::fmt;
use std::sync::Arc;

use sluicegate_slots::RuleSet;

pub use changes::RuleChange;
pub use diagnostic::{DocumentError, DocumentWarning};
use diagnostic::{Fault, Read, Warnings};
pub use encoding::Encoding;
#[doc(hidden)]
pub use envoy::{EnvoyChoices, EnvoyDescriptor, EnvoyDomain, EnvoyLevel, EnvoyLimit, EnvoyUnit};
pub(crate) use options::larger_than;
pub use options::{Format, ReadOptions, SentinelKind, UnknownName};
#[doc(hidden)]
pub use sentinel::token::{TokenKind, TokenRule, TokenRules, TokenValue};
use tree::Node;

/// Whose rule format a document is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dialect {
    /// Sluicegate's own.
    Native,
    /// Sentinel for Java.
    SentinelJava,
    /// Java rules as Sentinel's dashboard stores them.
    SentinelDashboard,
    /// sentinel-golang.
    SentinelGo,
    /// sentinel-rust.
    SentinelRust,
    /// Sentinel's Kubernetes resources.
    SentinelKubernetes,
    /// A configuration of envoyproxy/ratelimit. Only `sluicegate serve` matches descriptors to its rules.
    EnvoyRatelimit,
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Native => "native",
            Self::SentinelJava => "Sentinel (Java)",
            Self::SentinelDashboard => "Sentinel (dashboard)",
            Self::SentinelGo => "Sentinel (Go)",
            Self::SentinelRust => "Sentinel (Rust)",
            Self::SentinelKubernetes => "Sentinel (Kubernetes)",
            Self::EnvoyRatelimit => "envoyproxy/ratelimit",
        })
    }
}

/// A rule document that was read. Its rules are valid.
///
/// ```
/// # use sluicegate_datasource::{Document, ReadOptions};
/// let options = ReadOptions::new().name("rules.yaml");
/// let document = Document::parse("flow: [{ resource: checkout, limit: 100 }]", &options)?;
/// assert_eq!(document.rules().flow[0].limit, 100.0);
///
/// let error = Document::parse("flow: [{ resource: checkout, limt: 100 }]", &options).unwrap_err();
/// assert_eq!(error.to_string(), "rules.yaml:1:30: unknown field `limt` in a flow rule; did you mean `limit`?");
/// # Ok::<(), sluicegate_datasource::DocumentError>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Document {
    rules: RuleSet,
    warnings: Vec<DocumentWarning>,
    format: Format,
    dialect: Dialect,
    kind: Option<SentinelKind>,
    token_rules: TokenRules,
    envoy_domain: Option<Arc<EnvoyDomain>>,
}

/// What a reader makes of a tree.
struct Reading {
    rules: RuleSet,
    dialect: Dialect,
    kind: Option<SentinelKind>,
}

impl Document {
    /// Reads a native, Sentinel or envoyproxy/ratelimit document in YAML, JSON or TOML.
    ///
    /// A document that is empty, or whose every rule had to be skipped, is an error, so that an accident
    /// cannot clear the rules in force.
    pub fn parse(bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Self, DocumentError> {
        let mut envoy_domain = None;
        let document = Self::parse_with(bytes.as_ref(), options, |roots, warnings| {
            if envoy::is_configuration(roots) {
                let (reading, domain) = envoy::read(roots, options.limits, warnings)?;
                envoy_domain = Some(Arc::new(domain));
                return Ok(reading);
            }
            sentinel::read(roots, options, warnings).unwrap_or_else(|| native::read(roots, warnings))
        })?;
        Ok(Self { envoy_domain, ..document })
    }

    /// Reads the `rules` object of a recorded trace: Sentinel's lists by kind, or a native document.
    ///
    /// Unlike [`parse`](Self::parse) it takes `{}`, and lists of nothing but invalid rules, as no rules.
    pub fn parse_trace_rules(bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Self, DocumentError> {
        Self::parse_with(bytes.as_ref(), options, |roots, warnings| {
            sentinel::read_trace_rules(roots, options, warnings)
                .unwrap_or_else(|| native::read(roots, warnings))
        })
    }

    fn parse_with(
        bytes: &[u8],
        options: &ReadOptions,
        read: impl FnOnce(&[Node<'_>], &mut Warnings) -> Read<Reading>,
    ) -> Result<Self, DocumentError> {
        let name = options.display_name();
        if bytes.len() > options.limits.bytes {
            return Err(Fault::new(0, larger_than(options.limits.bytes)).locate(name, ""));
        }
        let text = encoding::decode(bytes, options.encoding, name)?;
        let mut warnings = Warnings::default();
        let locate = |fault: Fault| fault.locate(name, &text);
        let (format, roots) = syntax::parse(&text, options).map_err(locate)?;
        let Reading { rules, dialect, kind } = read(&roots, &mut warnings).map_err(locate)?;
        let token_rules = sentinel::token::read(&roots, dialect, kind);
        Ok(Self {
            rules,
            warnings: warnings.locate(name, &text),
            format,
            dialect,
            kind,
            token_rules,
            envoy_domain: None,
        })
    }

    /// The descriptors of a configuration of envoyproxy/ratelimit, for `sluicegate serve`.
    #[doc(hidden)]
    pub fn envoy_domain(&self) -> Option<&Arc<EnvoyDomain>> {
        self.envoy_domain.as_ref()
    }

    /// What a source's status shows for a document with these bytes. Consoles compare it across releases, so it
    /// must never change.
    #[doc(hidden)]
    pub fn digest(bytes: &[u8]) -> String {
        format!("{:08x}-{}", crc32fast::hash(bytes), bytes.len())
    }

    /// The values of a text with their positions, for the console to edit it in place.
    #[doc(hidden)]
    pub fn tree(text: &str, format: Format) -> Result<Node<'_>, DocumentError> {
        let options = ReadOptions::new().format(format);
        let parsed = syntax::parse(text, &options).map(|(_, mut roots)| roots.swap_remove(0));
        parsed.map_err(|fault| fault.locate(options.display_name(), text))
    }

    /// Its rules with `clusterMode`, for `sluicegate serve`.
    #[doc(hidden)]
    pub fn token_rules(&self) -> &TokenRules {
        &self.token_rules
    }

    /// The rules.
    pub fn rules(&self) -> &RuleSet {
        &self.rules
    }

    /// Takes the rules.
    pub fn into_rules(self) -> RuleSet {
        self.rules
    }

    /// What was skipped, changed or looks mistaken, in the document's order. After 1,000 warnings, a last one
    /// counts the rest.
    pub fn warnings(&self) -> &[DocumentWarning] {
        &self.warnings
    }

    /// The syntax that the document was in.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Whose rule format the document was in.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// What a Sentinel document held, if it was of one known kind.
    pub fn kind(&self) -> Option<SentinelKind> {
        self.kind
    }
}
