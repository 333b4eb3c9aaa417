//! The values of one Sentinel rule, with Sentinel's defaults and within our ranges.

use std::time::Duration;

use sluicegate_slots::{Algorithm, FlowRule, MAX_LIMIT};

use crate::document::diagnostic::{Fault, Read, Warnings, nearest, one_of, shown};
use crate::document::fields::{Field, Fields, Names, each};
use crate::document::scalar;

/// What any Java rule may have, be it only because the dashboard or a serialiser wrote it.
pub(super) const JAVA_COMMON: &[&str] =
    &["id", "resource", "limitApp", "regex", "app", "ip", "port", "gmtCreate", "gmtModified"];
/// The longest duration of a native rule.
const LONGEST: Duration = Duration::from_secs(3660 * 24 * 3600);
/// Stands for a load of 0, which to Sentinel is any load at all, and here would refuse every call.
pub(super) const LEAST_LOAD: f64 = 0.001;
pub(super) const MILLISECOND: Duration = Duration::from_millis(1);
pub(super) const SECOND: Duration = Duration::from_secs(1);

pub(super) struct Input<'a, 'w> {
    pub(super) fields: Fields<'a>,
    pub(super) warnings: &'w mut Warnings,
    /// Set for the kinds of which Sentinel keeps only one of several equal rules: all that it compares.
    pub(super) identity: Option<String>,
}

impl<'a> Input<'a, '_> {
    /// Names the fields that are not `known`, which Sentinel ignores.
    pub(super) fn expect(&mut self, known: Names) -> Read<()> {
        self.fields.check(known, |entry| {
            self.warnings.once(&entry.key, entry.at, || {
                let help = nearest(&entry.key, each(known)).map(|name| format!("; did you mean `{name}`?"));
                format!("unknown field {} is ignored{}", shown(&entry.key), help.unwrap_or_default())
            });
            Ok(())
        })
    }

    /// For a mapping within the rule.
    pub(super) fn within(&mut self, fields: Fields<'a>) -> Input<'a, '_> {
        Input { fields, warnings: self.warnings, identity: None }
    }

    /// Warns with "`name` remark".
    pub(super) fn warn(&mut self, name: &str, remark: &str) {
        self.warnings.push(self.fields.position(name), format!("`{name}` {remark}"));
    }

    /// Like [`warn`](Self::warn), for what holds for many rules of a list alike.
    pub(super) fn warn_once(&mut self, name: &str, remark: &str) {
        self.warnings.once(remark, self.fields.position(name), || format!("`{name}` {remark}"));
    }

    /// Fails with "`name` complaint" if `wrong`.
    pub(super) fn forbid(&self, wrong: bool, name: &str, complaint: &str) -> Read<()> {
        if wrong {
            Err(Fault::new(self.fields.position(name), format!("`{name}` {complaint}")))
        } else {
            Ok(())
        }
    }

    /// The resource, and whether it is a pattern.
    pub(super) fn target(&self) -> Read<(&'a str, bool)> {
        let resource = self.fields.required("resource", "it")?.text()?;
        Ok((resource, self.fields.optional("regex", Field::flag)?.unwrap_or(false)))
    }

    /// Blank text counts as left out.
    pub(super) fn name(&self, name: &str) -> Read<Option<&'a str>> {
        Ok(self.fields.optional(name, Field::text)?.filter(|text| !text.trim().is_empty()))
    }

    pub(super) fn whole(&self, name: &str, default: u32) -> Read<u32> {
        Ok(self.fields.optional(name, Field::count)?.unwrap_or(default))
    }

    pub(super) fn positive(&self, name: &str, default: u32) -> Read<u32> {
        let value = self.whole(name, default)?;
        self.forbid(value == 0, name, "must be at least 1").map(|()| value)
    }

    /// The rule's threshold.
    pub(super) fn threshold(&mut self, name: &str) -> Read<f64> {
        let Some(field) = self.fields.get(name) else {
            self.warn(name, "is missing and counts as 0, as in Sentinel");
            return Ok(0.0);
        };
        self.amount(field)
    }

    pub(super) fn amount(&mut self, field: Field<'_>) -> Read<f64> {
        let value = field.unsigned()?;
        if value > MAX_LIMIT {
            self.warnings
                .push(field.at, format!("{} is lowered to {MAX_LIMIT}, the most allowed", shown(field.name)));
        }
        Ok(value.min(MAX_LIMIT))
    }

    /// `count` times `unit`, as the field `name` gave it. The count is neither negative nor NaN.
    pub(super) fn duration(&mut self, name: &str, count: impl Into<f64>, unit: Duration) -> Duration {
        let count = count.into();
        if count * unit.as_secs_f64() > LONGEST.as_secs_f64() {
            self.warn(name, "is lowered to 3660 days, the most allowed");
            return LONGEST;
        }
        let nanos = unit.as_nanos() as u64;
        Duration::from_nanos(count as u64 * nanos + (count.fract() * nanos as f64).round() as u64)
    }

    /// A duration given as a whole number of `unit`s.
    pub(super) fn span(&mut self, name: &str, default: u32, unit: Duration) -> Read<Duration> {
        self.whole(name, default).map(|count| self.duration(name, count, unit))
    }

    /// Like [`span`](Self::span), but never zero.
    pub(super) fn period(&mut self, name: &str, default: u32, unit: Duration) -> Read<Duration> {
        self.positive(name, default).map(|count| self.duration(name, count, unit))
    }

    /// Makes a flow rule pace its calls.
    pub(super) fn paced(&mut self, mut rule: FlowRule, max_wait: Duration) -> FlowRule {
        if rule.warm_up.is_none() && rule.related.take().is_some() {
            self.warn(
                "refResource",
                "has no effect on pacing, in Sentinel as here: the rule paces its own resource",
            );
        }
        rule.algorithm(Algorithm::LeakyBucket).max_wait(max_wait)
    }
}

/// An enum of the ports, by number or by name. Each choice lists its names; the first choice is the default.
pub(super) fn choice<T: Copy>(field: Option<Field<'_>>, choices: &[(T, &[&str])]) -> Read<T> {
    let Some(field) = field else { return Ok(choices[0].0) };
    let text = field.text()?;
    let chosen = match scalar::whole(text) {
        Some(number) => usize::try_from(number).ok().and_then(|index| choices.get(index)),
        None => choices.iter().find(|(_, names)| names.iter().any(|name| scalar::same_word(name, text))),
    };
    chosen.map(|(value, _)| *value).ok_or_else(|| {
        let names = choices.iter().enumerate().map(|(number, (_, names))| format!("{number} ({})", names[0]));
        field.fault(&format!("must be {}", one_of(names)))
    })
}
