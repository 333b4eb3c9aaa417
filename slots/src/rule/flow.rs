use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use humantime::format_duration;

use super::ScopeFields;
use super::validate::{Checked, Section};
use super::{Amount, By, Condition, InvalidRule};
use crate::zone::Zone;

const SECTION: Section = Section("flow");
/// A window keeps a counter for each bucket that a call may queue into.
const MAX_QUEUED_BUCKETS: u128 = 65_536;
const DAY: Duration = Duration::from_secs(86_400);
const AVERAGE_MONTH: Duration = Duration::from_secs(2_629_746);

/// How a [`FlowRule`] counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// `limit` over the last `buckets` buckets, aligned to the epoch.
    #[default]
    SlidingWindow,
    /// `limit` in each period, aligned to the epoch.
    FixedWindow,
    /// Never more than `limit` in any span of `per`.
    SlidingLog,
    /// Starts full, holds `burst` and gains `limit` every `per`.
    TokenBucket,
    /// Evenly spaced, `per / limit` apart.
    LeakyBucket,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &[Self] =
        &[Self::SlidingWindow, Self::FixedWindow, Self::SlidingLog, Self::TokenBucket, Self::LeakyBucket];

    /// The name that a document uses.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::SlidingWindow => "sliding_window",
            Self::FixedWindow => "fixed_window",
            Self::SlidingLog => "sliding_log",
            Self::TokenBucket => "token_bucket",
            Self::LeakyBucket => "leaky_bucket",
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// How a token bucket gains tokens.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refill {
    /// Continuously.
    #[default]
    Smooth,
    /// Only once more than `per` has passed since the last refill, like Sentinel's hot-parameter bucket.
    Stepped,
}

/// What a shared rule does while its store cannot be reached.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fallback {
    /// Each instance enforces `fallback_limit`, or else the rule's own limit.
    #[default]
    Local,
    /// Every call passes.
    Allow,
    /// Every call is refused.
    Deny,
}

/// A limit on how many calls may start in a period.
///
/// ```
/// # use std::time::Duration;
/// # use sluicegate_slots::{Algorithm, FlowRule};
/// let rule = FlowRule::new("sms", 30).per(Duration::from_secs(60)).by("user").algorithm(Algorithm::SlidingLog);
/// assert_eq!(rule.to_string(), "30 per 1m, sliding_log, by user");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct FlowRule {
    /// Names the rule in refusals and metrics, and carries its state across edits.
    pub id: Option<String>,
    /// The resource's name, or a pattern with `regex`.
    pub resource: String,
    /// Whether `resource` is a regular expression for the whole name.
    pub regex: bool,
    /// Counts what the rule would refuse, and refuses and delays nothing.
    pub dry_run: bool,
    /// Permits for each `per`. Zero refuses everything.
    pub limit: f64,
    /// The period; one second by default.
    pub per: Duration,
    /// The period in calendar months, for a fixed window. `per` then holds its average length.
    pub months: Option<u32>,
    /// The zone, such as `Asia/Shanghai`, at whose midnight a fixed window of days or months begins; UTC by default.
    pub time_zone: Option<String>,
    /// How permits are counted.
    pub algorithm: Algorithm,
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
    /// How long a call may queue instead of being refused.
    pub max_wait: Duration,
    /// The time a cold resource takes to reach the full limit under load. Zero means no warm-up.
    pub warm_up: Option<Duration>,
    /// A cold resource gets `limit / cold_factor`; 3 by default.
    pub cold_factor: Option<f64>,
    /// The buckets of a sliding window; 2 by default.
    pub buckets: Option<u32>,
    /// What a token bucket holds; `limit` by default.
    pub burst: Option<f64>,
    /// How a token bucket fills; smoothly by default.
    pub refill: Option<Refill>,
    /// Whether refused attempts count against the limit too.
    pub count_blocked: bool,
    /// Whether the limit holds across all instances that use one store.
    pub shared: bool,
    /// Whether an instance takes shared permits in batches and spends them locally.
    pub lease: bool,
    /// What a shared rule does without its store; [`Fallback::Local`] by default.
    pub fallback: Option<Fallback>,
    /// The limit for each instance under [`Fallback::Local`].
    pub fallback_limit: Option<f64>,
}

impl FlowRule {
    /// A sliding window of `limit` permits a second.
    pub fn new<K>(resource: impl Into<String>, limit: impl Amount<K>) -> Self {
        Self {
            id: None,
            resource: resource.into(),
            regex: false,
            dry_run: false,
            limit: limit.into_amount(),
            per: Duration::from_secs(1),
            months: None,
            time_zone: None,
            algorithm: Algorithm::default(),
            by: None,
            when: BTreeMap::new(),
            pooled: false,
            overrides: BTreeMap::new(),
            origin: None,
            related: None,
            entrance: None,
            max_wait: Duration::ZERO,
            warm_up: None,
            cold_factor: None,
            buckets: None,
            burst: None,
            refill: None,
            count_blocked: false,
            shared: false,
            lease: false,
            fallback: None,
            fallback_limit: None,
        }
    }

    common_setters!();
    scope_methods!();
    setters! {
        time_zone(name: impl Into<String>) = Some(name.into());
        algorithm(algorithm: Algorithm) = algorithm;
        max_wait(max_wait: Duration) = max_wait;
        warm_up(warm_up: Duration) = Some(warm_up);
        cold_factor(factor: impl Into<f64>) = Some(factor.into());
        buckets(buckets: u32) = Some(buckets);
        burst(burst: impl Into<f64>) = Some(burst.into());
        refill(refill: Refill) = Some(refill);
        count_blocked(count_blocked: bool) = count_blocked;
        shared(shared: bool) = shared;
        lease(lease: bool) = lease;
        fallback(fallback: Fallback) = Some(fallback);
        fallback_limit(limit: impl Into<f64>) = Some(limit.into());
    }

    /// Sets [`per`](#structfield.per).
    #[must_use]
    pub fn per(self, per: Duration) -> Self {
        Self { per, months: None, ..self }
    }

    /// Makes the period so many calendar months, counted from January. It needs [`Algorithm::FixedWindow`].
    #[must_use]
    pub fn per_months(self, months: u32) -> Self {
        Self { per: AVERAGE_MONTH * months, months: Some(months), ..self }
    }

    /// The buckets that `per` is divided into: 1 for anything but a sliding window.
    pub fn bucket_count(&self) -> u32 {
        if self.algorithm == Algorithm::SlidingWindow { self.buckets.unwrap_or(2) } else { 1 }
    }

    /// What the token bucket holds for a key whose limit is `limit`: an override keeps the headroom that
    /// `burst` has over the rule's own limit.
    pub fn capacity_for(&self, limit: f64) -> f64 {
        match self.burst {
            _ if limit == 0.0 => 0.0,
            Some(burst) if burst >= self.limit => burst + (limit - self.limit),
            Some(burst) => burst.min(limit.max(1.0)),
            None if self.refill == Some(Refill::Stepped) => limit,
            None => limit.max(1.0),
        }
    }

    /// Checks that every field is in range and that they make sense together.
    pub fn validate(&self) -> Result<(), InvalidRule> {
        SECTION.target(self.id.as_deref(), &self.resource, self.regex)?;
        SECTION.amount("limit", self.limit)?;
        SECTION.period("per", self.per)?;
        SECTION.duration("max_wait", self.max_wait)?;
        SECTION.scope(self.scope(), self.regex)?;
        self.validate_calendar()?;
        self.validate_algorithm()?;
        self.validate_warm_up()?;
        self.validate_related()?;
        self.validate_sharing()
    }

    /// Whether the rule counts over the same buckets as a resource's one-second statistics.
    pub(crate) fn matches_statistics(&self) -> bool {
        self.per == Duration::from_secs(1) && self.bucket_count() == 2
    }

    fn validate_calendar(&self) -> Checked {
        let is_fixed = self.algorithm == Algorithm::FixedWindow;
        let months = self.months.is_some();
        let needs_fixed = "must be given in days at most, as months and years vary in length, except with `algorithm: fixed_window`";
        SECTION.forbid(months && !is_fixed, "per", needs_fixed)?;
        let is_stale = self.months.is_some_and(|months| self.per != AVERAGE_MONTH * months);
        SECTION.forbid(is_stale, "per", "must be set together with `months`, by `per_months`")?;
        let Some(zone) = &self.time_zone else { return Ok(()) };
        SECTION.forbid(!is_fixed, "time_zone", "needs `algorithm: fixed_window`")?;
        let has_days = months || self.per.as_nanos().is_multiple_of(DAY.as_nanos());
        SECTION.forbid(!has_days, "time_zone", "needs a `per` of whole days, months or years")?;
        Zone::named(zone).map_or_else(|cause| SECTION.forbid(true, "time_zone", &cause), |_| Ok(()))
    }

    fn validate_algorithm(&self) -> Checked {
        let sliding = self.algorithm == Algorithm::SlidingWindow;
        let tokens = self.algorithm == Algorithm::TokenBucket;
        SECTION.forbid(self.buckets.is_some() && !sliding, "buckets", "needs `algorithm: sliding_window`")?;
        SECTION.forbid(self.burst.is_some() && !tokens, "burst", "needs `algorithm: token_bucket`")?;
        SECTION.forbid(self.refill.is_some() && !tokens, "refill", "needs `algorithm: token_bucket`")?;
        self.burst.map_or(Ok(()), |burst| SECTION.amount("burst", burst))?;
        SECTION.buckets(self.bucket_count(), self.per)?;
        let queued_buckets = self.max_wait.as_nanos() * u128::from(self.bucket_count()) / self.per.as_nanos();
        SECTION.forbid(
            (sliding || self.algorithm == Algorithm::FixedWindow) && queued_buckets > MAX_QUEUED_BUCKETS,
            "max_wait",
            "must span at most 65536 buckets of the window",
        )?;
        SECTION.forbid(
            self.refill == Some(Refill::Stepped) && !self.max_wait.is_zero(),
            "max_wait",
            "needs `refill: smooth`: a stepped bucket has no queue",
        )
    }

    fn validate_warm_up(&self) -> Checked {
        let Some(warm_up) = self.warm_up else {
            return SECTION.forbid(self.cold_factor.is_some(), "cold_factor", "needs `warm_up`");
        };
        SECTION.duration("warm_up", warm_up)?;
        let factor_in_range = self.cold_factor.is_none_or(|factor| factor > 1.0 && factor <= 1000.0);
        SECTION.forbid(!factor_in_range, "cold_factor", "must be above 1 and at most 1000")?;
        SECTION.forbid(
            self.by.is_some(),
            "warm_up",
            "cannot be combined with `by`: a resource warms up whole",
        )?;
        SECTION.forbid(self.shared, "warm_up", "cannot be combined with `shared`: instances warm up alone")
    }

    fn validate_related(&self) -> Checked {
        if self.related.is_none() {
            return Ok(());
        }
        SECTION.forbid(self.shared, "related", "cannot be combined with `shared`")?;
        SECTION.forbid(self.count_blocked, "related", "cannot be combined with `count_blocked`")?;
        // A paced warm-up reads the related resource to learn how warm it is.
        if self.algorithm == Algorithm::LeakyBucket && self.warm_up.is_some() {
            return Ok(());
        }
        SECTION.forbid(
            !self.matches_statistics() || !self.max_wait.is_zero(),
            "related",
            "reads the other resource's last second, so it needs the default `algorithm`, `per`, `buckets` \
             and `max_wait`",
        )
    }

    fn validate_sharing(&self) -> Checked {
        let local = !self.shared;
        SECTION.forbid(local && self.lease, "lease", "needs `shared: true`")?;
        SECTION.forbid(local && self.fallback.is_some(), "fallback", "needs `shared: true`")?;
        SECTION.forbid(
            self.lease && self.count_blocked,
            "lease",
            "cannot be combined with `count_blocked`",
        )?;
        SECTION.forbid(
            self.lease && self.algorithm == Algorithm::LeakyBucket,
            "lease",
            "cannot be combined with `algorithm: leaky_bucket`: a batch would undo the spacing",
        )?;
        let Some(limit) = self.fallback_limit else { return Ok(()) };
        SECTION.forbid(local, "fallback_limit", "needs `shared: true`")?;
        let falls_back_locally = self.fallback.unwrap_or_default() == Fallback::Local;
        SECTION.forbid(!falls_back_locally, "fallback_limit", "needs `fallback: local`")?;
        SECTION.amount("fallback_limit", limit)
    }
}

impl fmt::Display for FlowRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.months {
            Some(1) => write!(f, "{} per month", self.limit)?,
            Some(months) => write!(f, "{} per {months} months", self.limit)?,
            None => write!(f, "{} per {}", self.limit, format_duration(self.per))?,
        }
        self.time_zone.iter().try_for_each(|zone| write!(f, " in {zone}"))?;
        write!(f, ", {}{}", self.algorithm, self.scope())?;
        if let Some(burst) = self.burst {
            write!(f, ", burst {burst}")?;
        }
        if let Some(warm_up) = self.warm_up {
            write!(f, ", warm-up {}", format_duration(warm_up))?;
        }
        if !self.max_wait.is_zero() {
            write!(f, ", waits up to {}", format_duration(self.max_wait))?;
        }
        if self.shared {
            f.write_str(", shared")?;
        }
        Ok(())
    }
}
