use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use humantime::format_duration;

use super::ScopeFields;
use super::validate::Section;
use super::{By, Condition, InvalidRule};

const SECTION: Section = Section("breaker");
const SHORTEST_DEFAULT_PROBE_TIMEOUT: Duration = Duration::from_secs(30);

/// What opens a breaker. A ratio opens it when exceeded, and a ratio of 1 when every call was bad.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Trigger {
    /// More than this share of calls failed.
    ErrorRatio(f64),
    /// More than this many calls failed.
    Errors(u64),
    /// More than `ratio` of calls took longer than `slow_after`.
    SlowRatio {
        /// The largest acceptable share of slow calls.
        ratio: f64,
        /// The longest acceptable latency.
        slow_after: Duration,
    },
    /// More than this many calls in a row failed, however slowly they came. `min_calls` and `window` play no part.
    ConsecutiveErrors(u64),
}

/// An operator's switch on a breaker.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Force {
    /// Every call is refused.
    Open,
    /// Every call passes, and none is counted.
    Closed,
}

/// A circuit breaker: refuses calls for a while after too many failed or were slow.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct BreakerRule {
    /// Names the rule in refusals and metrics, and carries its state across edits.
    pub id: Option<String>,
    /// The resource's name, or a pattern with `regex`.
    pub resource: String,
    /// Whether `resource` is a regular expression for the whole name.
    pub regex: bool,
    /// Counts what the rule would refuse, and refuses nothing.
    pub dry_run: bool,
    /// What opens the breaker.
    pub trigger: Trigger,
    /// Gives each value of this key or argument a breaker of its own.
    pub by: Option<By>,
    /// Applies only to calls whose keys meet all of these.
    pub when: BTreeMap<String, Condition>,
    /// Whether all resources that the pattern matches share one state.
    pub pooled: bool,
    /// Completions needed in the window before the breaker may open; 5 by default.
    pub min_calls: u32,
    /// The span over which calls are counted; one second by default.
    pub window: Duration,
    /// The buckets of `window`; 1 by default.
    pub buckets: u32,
    /// How long the breaker stays open before it probes; five seconds by default.
    pub open_for: Duration,
    /// Probes that must succeed to close the breaker; 1 by default.
    pub probes: u32,
    /// How long probes may take before new ones are sent. By default the longest of 30 seconds, `open_for`
    /// and twice `slow_after`.
    pub probe_timeout: Option<Duration>,
    /// After closing, admits a share of calls that grows from a tenth to all over this time.
    pub recover_over: Option<Duration>,
    /// Holds the breaker in this state, whatever calls do.
    pub force: Option<Force>,
    /// Whether this pattern rule applies only to resources that have no other breaker.
    pub default: bool,
}

impl BreakerRule {
    /// A breaker that `trigger` opens.
    pub fn new(resource: impl Into<String>, trigger: Trigger) -> Self {
        Self {
            id: None,
            resource: resource.into(),
            regex: false,
            dry_run: false,
            trigger,
            by: None,
            when: BTreeMap::new(),
            pooled: false,
            min_calls: 5,
            window: Duration::from_secs(1),
            buckets: 1,
            open_for: Duration::from_secs(5),
            probes: 1,
            probe_timeout: None,
            recover_over: None,
            force: None,
            default: false,
        }
    }

    common_setters!();
    selector_methods!();
    setters! {
        force(force: Force) = Some(force);
        min_calls(min_calls: u32) = min_calls;
        window(window: Duration) = window;
        buckets(buckets: u32) = buckets;
        open_for(open_for: Duration) = open_for;
        probes(probes: u32) = probes;
        probe_timeout(timeout: Duration) = Some(timeout);
        recover_over(ramp: Duration) = Some(ramp);
    }

    /// Sets [`default`](#structfield.default).
    #[must_use]
    pub fn default_for_all(self, default: bool) -> Self {
        Self { default, ..self }
    }

    pub(crate) fn scope(&self) -> ScopeFields<'_> {
        ScopeFields::of_keys(self.by.as_ref(), &self.when, self.pooled)
    }

    /// Checks that every field is in range.
    pub fn validate(&self) -> Result<(), InvalidRule> {
        SECTION.target(self.id.as_deref(), &self.resource, self.regex)?;
        SECTION.scope(self.scope(), self.regex)?;
        SECTION.forbid(self.default && !self.regex, "default", "needs `regex: true`")?;
        match self.trigger {
            Trigger::ErrorRatio(ratio) => SECTION.ratio("max_error_ratio", ratio)?,
            Trigger::Errors(_) | Trigger::ConsecutiveErrors(_) => {}
            Trigger::SlowRatio { ratio, slow_after } => {
                SECTION.ratio("max_slow_ratio", ratio)?;
                SECTION.duration("slow_after", slow_after)?;
            }
        }
        SECTION.forbid(self.min_calls == 0, "min_calls", "must be at least 1")?;
        SECTION.period("window", self.window)?;
        SECTION.buckets(self.buckets, self.window)?;
        SECTION.period("open_for", self.open_for)?;
        SECTION.forbid(!(1..=10_000).contains(&self.probes), "probes", "must be from 1 to 10000")?;
        self.probe_timeout.map_or(Ok(()), |timeout| SECTION.period("probe_timeout", timeout))?;
        self.recover_over.map_or(Ok(()), |ramp| SECTION.duration("recover_over", ramp))
    }

    pub(crate) fn effective_probe_timeout(&self) -> Duration {
        let slow_after = match self.trigger {
            Trigger::SlowRatio { slow_after, .. } => slow_after,
            _ => Duration::ZERO,
        };
        self.probe_timeout.unwrap_or(SHORTEST_DEFAULT_PROBE_TIMEOUT.max(self.open_for).max(slow_after * 2))
    }
}

impl fmt::Display for BreakerRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "opens for {} past ", format_duration(self.open_for))?;
        match self.trigger {
            Trigger::ErrorRatio(ratio) => write!(f, "an error ratio of {ratio}")?,
            Trigger::Errors(errors) => write!(f, "{errors} errors")?,
            Trigger::ConsecutiveErrors(errors) => write!(f, "{errors} errors in a row")?,
            Trigger::SlowRatio { ratio, slow_after } => {
                write!(f, "a ratio of {ratio} slower than {}", format_duration(slow_after))?;
            }
        }
        if !matches!(self.trigger, Trigger::ConsecutiveErrors(_)) {
            write!(f, " in {}", format_duration(self.window))?;
        }
        self.scope().fmt(f)?;
        f.write_str(match self.force {
            Some(Force::Open) => ", forced open",
            Some(Force::Closed) => ", forced closed",
            None => "",
        })
    }
}
