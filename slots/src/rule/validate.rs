//! Checks that several kinds of rule share.

use std::time::Duration;

use regex::{Regex, RegexBuilder};

use super::{By, InvalidRule, MAX_LIMIT, ScopeFields, UNLIMITED};

/// Long enough for any quota, and short enough that sums of nanoseconds cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(3660 * 24 * 3600);
const MAX_BUCKETS: u32 = 3600;
const MAX_KEYS: usize = 16;
const MAX_PATTERN_BYTES: usize = 1 << 20;

pub(crate) type Checked = Result<(), InvalidRule>;

/// Compiles a pattern that must match a whole name.
pub(crate) fn whole_name_pattern(pattern: &str) -> Result<Regex, String> {
    // Parsed alone first, since `a)|(b` would be valid, and unanchored, inside the group.
    regex_syntax::parse(pattern).map_err(|error| match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => error.kind().to_string(),
        other => other.to_string(),
    })?;
    RegexBuilder::new(&anchored(pattern))
        .size_limit(MAX_PATTERN_BYTES)
        .build()
        .map_err(|error| error.to_string())
}

/// A pattern that matches whole texts only.
pub(crate) fn anchored(pattern: &str) -> String {
    format!(r"\A(?:{pattern})\z")
}

/// Makes the errors of one section.
#[derive(Clone, Copy)]
pub(crate) struct Section(pub(crate) &'static str);

impl Section {
    pub(crate) fn error(self, field: &'static str, cause: String) -> InvalidRule {
        InvalidRule::new(self.0, field, cause)
    }

    /// Fails with "`field` complaint" if `wrong`.
    pub(crate) fn forbid(self, wrong: bool, field: &'static str, complaint: &str) -> Checked {
        if wrong { Err(self.error(field, format!("`{field}` {complaint}"))) } else { Ok(()) }
    }

    pub(crate) fn name(self, field: &'static str, name: Option<&str>) -> Checked {
        self.forbid(name.is_some_and(|name| name.trim().is_empty()), field, "must not be blank")
    }

    pub(crate) fn target(self, id: Option<&str>, resource: &str, regex: bool) -> Checked {
        self.name("id", id)?;
        self.name("resource", Some(resource))?;
        match regex.then(|| whole_name_pattern(resource)) {
            Some(Err(cause)) => {
                Err(self.error("resource", format!("`resource` is not a valid regular expression: {cause}")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn amount(self, field: &'static str, value: f64) -> Checked {
        let complaint = if value.is_nan() {
            "must be a number, not NaN".to_owned()
        } else if value < 0.0 {
            format!("must not be negative, but is {value}")
        } else if value > MAX_LIMIT {
            format!("must be at most {MAX_LIMIT}, but is {value:e}")
        } else {
            return Ok(());
        };
        self.forbid(true, field, &complaint)
    }

    pub(crate) fn ratio(self, field: &'static str, value: f64) -> Checked {
        if (0.0..=1.0).contains(&value) {
            return Ok(());
        }
        self.forbid(true, field, &format!("must be a ratio from 0 to 1, but is {value}"))
    }

    pub(crate) fn duration(self, field: &'static str, value: Duration) -> Checked {
        self.forbid(value > MAX_DURATION, field, "must be at most 3660d")
    }

    pub(crate) fn period(self, field: &'static str, value: Duration) -> Checked {
        self.forbid(value.is_zero(), field, "must be longer than 0")?;
        self.duration(field, value)
    }

    pub(crate) fn buckets(self, buckets: u32, span: Duration) -> Checked {
        self.forbid(!(1..=MAX_BUCKETS).contains(&buckets), "buckets", "must be from 1 to 3600")?;
        self.forbid(span.as_nanos() < buckets.into(), "buckets", "would be shorter than a nanosecond each")
    }

    pub(crate) fn by(self, by: Option<&By>) -> Checked {
        match by {
            Some(By::Key(name)) => self.name("by", Some(name)),
            Some(By::All(parts)) => {
                self.forbid(!(1..=MAX_KEYS).contains(&parts.len()), "by", "must list from 1 to 16 keys")?;
                parts.iter().enumerate().try_for_each(|(index, part)| {
                    self.forbid(matches!(part, By::All(_)), "by", "cannot hold a list within its list")?;
                    self.forbid(
                        parts[..index].contains(part),
                        "by",
                        &format!("lists {:?} twice", part.to_string()),
                    )?;
                    self.by(Some(part))
                })
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn scope(self, scope: ScopeFields<'_>, regex: bool) -> Checked {
        self.by(scope.by)?;
        self.forbid(scope.pooled && !regex, "pooled", "needs `regex: true`")?;
        self.forbid(scope.when.len() > MAX_KEYS, "when", "can name at most 16 keys")?;
        for (key, condition) in scope.when {
            self.forbid(key.trim().is_empty(), "when", "must not name a blank key")?;
            condition.validate(self, key)?;
        }
        self.name("origin", scope.origin)?;
        self.name("related", scope.related)?;
        self.name("entrance", scope.entrance)?;
        self.forbid(scope.by.is_none() && !scope.overrides.is_empty(), "overrides", "needs `by`")?;
        scope
            .overrides
            .values()
            .filter(|limit| **limit != UNLIMITED)
            .try_for_each(|limit| self.amount("overrides", *limit))?;
        let related = scope.related.is_some();
        self.forbid(related && scope.by.is_some(), "related", "cannot be combined with `by`")?;
        self.forbid(related && scope.entrance.is_some(), "related", "cannot be combined with `entrance`")
    }
}
