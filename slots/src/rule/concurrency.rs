use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::ScopeFields;
use super::validate::Section;
use super::{Amount, By, Condition, InvalidRule};

const SECTION: Section = Section("concurrency");

/// The range within which a concurrency limit follows latency.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Adaptive {
    /// The lowest limit; at least 1.
    pub min: u32,
    /// The highest limit.
    pub max: u32,
}

/// A limit on how many calls may be in flight. A call counts once, whatever its weight.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct ConcurrencyRule {
    /// Names the rule in refusals and metrics, and carries its state across edits.
    pub id: Option<String>,
    /// The resource's name, or a pattern with `regex`.
    pub resource: String,
    /// Whether `resource` is a regular expression for the whole name.
    pub regex: bool,
    /// Counts what the rule would refuse, and refuses nothing.
    pub dry_run: bool,
    /// The most calls in flight. Zero refuses everything.
    pub limit: f64,
    /// Gives each value of this key or argument a limit of its own.
    pub by: Option<By>,
    /// Applies only to calls whose keys meet all of these.
    pub when: BTreeMap<String, Condition>,
    /// Whether all resources that the pattern matches share one state.
    pub pooled: bool,
    /// Other limits for some values of `by`. One for an address or a network holds for each address there. The values of
    /// a combination are joined by commas, with a backslash before any comma or backslash within them.
    pub overrides: BTreeMap<String, f64>,
    /// Limits only this origin; `other` limits each origin that no rule of the resource names.
    pub origin: Option<String>,
    /// Refuses while this other resource is at the limit.
    pub related: Option<String>,
    /// Limits only calls that come through this entrance.
    pub entrance: Option<String>,
    /// Lets the limit start at `limit` and follow latency.
    pub adaptive: Option<Adaptive>,
    /// How long a call may queue for a place instead of being refused.
    pub max_wait: Duration,
    /// The most calls that queue, for each key; 1,000 by default.
    pub max_queue: Option<u32>,
}

impl ConcurrencyRule {
    /// At most `limit` calls in flight.
    pub fn new<K>(resource: impl Into<String>, limit: impl Amount<K>) -> Self {
        Self {
            id: None,
            resource: resource.into(),
            regex: false,
            dry_run: false,
            limit: limit.into_amount(),
            by: None,
            when: BTreeMap::new(),
            pooled: false,
            overrides: BTreeMap::new(),
            origin: None,
            related: None,
            entrance: None,
            adaptive: None,
            max_wait: Duration::ZERO,
            max_queue: None,
        }
    }

    common_setters!();
    scope_methods!();
    setters! {
        adaptive(min: u32, max: u32) = Some(Adaptive { min, max });
        max_wait(max_wait: Duration) = max_wait;
        max_queue(calls: u32) = Some(calls);
    }

    /// The most calls that queue, for each key.
    pub fn queue_capacity(&self) -> u32 {
        self.max_queue.unwrap_or(1000)
    }

    /// Checks that every field is in range and that they make sense together.
    pub fn validate(&self) -> Result<(), InvalidRule> {
        SECTION.target(self.id.as_deref(), &self.resource, self.regex)?;
        SECTION.amount("limit", self.limit)?;
        SECTION.scope(self.scope(), self.regex)?;
        SECTION.duration("max_wait", self.max_wait)?;
        SECTION.forbid(
            self.max_queue.is_some() && self.max_wait.is_zero(),
            "max_queue",
            "needs `max_wait`",
        )?;
        let reads_another = self.related.is_some() && !self.max_wait.is_zero();
        SECTION.forbid(reads_another, "max_wait", "cannot be combined with `related`")?;
        let Some(Adaptive { min, max }) = self.adaptive else { return Ok(()) };
        SECTION.forbid(min == 0, "adaptive", "needs a `min` of at least 1")?;
        SECTION.forbid(min > max, "adaptive", "has a `min` above its `max`")?;
        let starts_in_range = (f64::from(min)..=f64::from(max)).contains(&self.limit);
        SECTION.forbid(!starts_in_range, "limit", "must lie between the `min` and `max` of `adaptive`")?;
        SECTION.forbid(
            self.by.is_some()
                || self.related.is_some()
                || self.origin.as_deref() == Some(super::OTHER_ORIGINS),
            "adaptive",
            "follows one latency, so it cannot be combined with `by`, `related` or `origin: other`",
        )
    }
}

impl fmt::Display for ConcurrencyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in flight{}", self.limit, self.scope())?;
        if !self.max_wait.is_zero() {
            let wait = humantime::format_duration(self.max_wait);
            write!(f, ", up to {} calls wait up to {wait}", self.queue_capacity())?;
        }
        self.adaptive.map_or(Ok(()), |range| write!(f, ", adaptive from {} to {}", range.min, range.max))
    }
}
