//! What Sentinel's token server keeps of a rule with `clusterMode`. Clients name such a rule by its `flowId`.

use std::collections::BTreeMap;
use std::fmt;

use super::detect::Listed;
use super::input::Input;
use super::java;
use crate::document::diagnostic::{Fault, Read, Warnings, shown};
use crate::document::fields::{Field, Fields};
use crate::document::tree::Node;
use crate::document::{Dialect, SentinelKind};

/// The most that a native window has.
const MAX_BUCKETS: u32 = 3600;

/// Flow and parameter rules have separate `flowId`s.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum TokenKind {
    /// One count for the rule.
    Flow,
    /// A count for each value.
    Param,
}

/// A rule as the token server sees it.
#[derive(Debug, Clone, PartialEq)]
pub struct TokenRule {
    /// The kind of request that it answers.
    pub kind: TokenKind,
    /// `flowId`.
    pub id: i64,
    /// What the clients guard with it.
    pub resource: String,
    /// Tokens a second, whatever the window.
    pub count: f64,
    /// Other counts for some values, by the text of their [`TokenValue`].
    pub items: BTreeMap<String, f64>,
    /// Whether the counts are for each connected instance, and not for all together.
    pub is_per_instance: bool,
    /// `sampleCount`, which divides the window.
    pub buckets: u32,
    /// `windowIntervalMs`.
    pub window_millis: u32,
}

/// A document's rules for a token server.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TokenRules {
    /// Those that it can serve.
    pub rules: Vec<TokenRule>,
    /// Why it cannot serve the others.
    pub warnings: Vec<String>,
}

/// A parameter's value. Its text names its type, since Java keeps the `int` 7 apart from the `long` 7.
#[derive(Debug, Clone, Copy)]
#[expect(missing_docs, reason = "each is Java's type of that name")]
pub enum TokenValue<'a> {
    Int(i32),
    Long(i64),
    Byte(i8),
    Double(f64),
    Float(f32),
    Short(i16),
    Boolean(bool),
    String(&'a str),
}

impl fmt::Display for TokenValue<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(value) => write!(f, "int/{value}"),
            Self::Long(value) => write!(f, "long/{value}"),
            Self::Byte(value) => write!(f, "byte/{value}"),
            Self::Double(value) => write!(f, "double/{value:?}"),
            Self::Float(value) => write!(f, "float/{value:?}"),
            Self::Short(value) => write!(f, "short/{value}"),
            Self::Boolean(value) => write!(f, "boolean/{value}"),
            Self::String(value) => write!(f, "string/{value}"),
        }
    }
}

/// It reads the list anew, because a native rule has no place for these fields.
pub(in crate::document) fn read(
    roots: &[Node<'_>],
    dialect: Dialect,
    kind: Option<SentinelKind>,
) -> TokenRules {
    let mut found = TokenRules::default();
    let ([root], Some(kind @ (SentinelKind::Flow | SentinelKind::Param))) = (roots, kind) else {
        return found;
    };
    let listed = root
        .items()
        .into_iter()
        .flatten()
        .filter_map(|item| Listed::of(item).ok()?.expect(kind, dialect).ok());
    for Listed { fields, .. } in listed.filter(|listed| !listed.is_from_port(dialect)) {
        if !fields.get("clusterMode").is_some_and(|mode| mode.flag().unwrap_or(false)) {
            continue;
        }
        // The translation has given its warnings already, also for a rule that is invalid.
        let mut input = Input { fields, warnings: &mut Warnings::default(), identity: None };
        if java::translate(&mut input, kind).is_err() {
            continue;
        }
        match rule(&mut input, kind, &mut found.warnings) {
            Ok(rule) => found.rules.push(rule),
            Err(fault) => {
                let resource = input.target().map(|(resource, _)| shown(resource)).unwrap_or_default();
                found.warnings.push(format!("no tokens are served for {resource}: {}", fault.cause));
            }
        }
    }
    found
}

fn rule(input: &mut Input<'_, '_>, kind: SentinelKind, warnings: &mut Vec<String>) -> Read<TokenRule> {
    let (resource, regex) = input.target()?;
    input.forbid(regex, "regex", "must be false")?;
    let (count, counts_calls_a_second) = (input.threshold("count")?, input.whole("grade", 1)? == 1);
    let (kind, items) = match kind {
        SentinelKind::Param => (TokenKind::Param, input.fields.optional("paramFlowItemList", Field::list)?),
        _ => (TokenKind::Flow, None),
    };
    let mut warn = |fault: Fault| {
        warnings.push(format!("an item of {} gets no tokens of its own: {}", shown(resource), fault.cause))
    };
    let items = items.into_iter().flatten().filter_map(|node| item(node).map_err(&mut warn).ok()).collect();

    let fields = Fields::loose(input.fields.required("clusterConfig", "it")?.node, "`clusterConfig`")?;
    let config = Input { fields, warnings: input.warnings, identity: None };
    let id = fields.required("flowId", "`clusterConfig`")?.count()?;
    config.forbid(id <= 0, "flowId", "must be at least 1")?;
    let (buckets, window_millis) =
        (config.positive("sampleCount", 10)?, config.positive("windowIntervalMs", 1000)?);
    config.forbid(window_millis % buckets != 0, "sampleCount", "must divide `windowIntervalMs`")?;
    config.forbid(buckets > MAX_BUCKETS, "sampleCount", &format!("must be at most {MAX_BUCKETS}"))?;
    if kind == TokenKind::Flow && counts_calls_a_second {
        config.forbid(config.whole("strategy", 0)? != 0, "strategy", "of `clusterConfig` must be 0")?;
    }
    let is_per_instance = config.whole("thresholdType", 0)? != 1;
    Ok(TokenRule {
        kind,
        id,
        resource: resource.to_owned(),
        count,
        items,
        is_per_instance,
        buckets,
        window_millis,
    })
}

fn item(node: &Node<'_>) -> Read<(String, f64)> {
    let item = Fields::loose(node, "an item")?;
    let object = item.required("object", "it")?;
    let text = object.text()?;
    let no_number = |_| Fault::new(object.at, "it is not a number");
    let value = match item.optional("classType", Field::text)?.unwrap_or_default() {
        "int" | "java.lang.Integer" => TokenValue::Int(object.count()?),
        "long" | "java.lang.Long" => TokenValue::Long(object.count()?),
        "byte" | "java.lang.Byte" => TokenValue::Byte(object.count()?),
        "short" | "java.lang.Short" => TokenValue::Short(object.count()?),
        "double" | "java.lang.Double" => TokenValue::Double(text.trim().parse().map_err(no_number)?),
        "float" | "java.lang.Float" => TokenValue::Float(text.trim().parse().map_err(no_number)?),
        "boolean" | "java.lang.Boolean" => TokenValue::Boolean(text.eq_ignore_ascii_case("true")),
        _ => TokenValue::String(text),
    };
    Ok((value.to_string(), item.required("count", "it")?.unsigned()?.trunc()))
}
