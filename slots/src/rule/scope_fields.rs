//! What flow, concurrency and breaker rules share.

use std::collections::BTreeMap;

use super::{By, Condition};

/// The fields that say which calls a limit counts.
#[derive(Clone, Copy)]
pub(crate) struct ScopeFields<'a> {
    pub(crate) by: Option<&'a By>,
    pub(crate) when: &'a BTreeMap<String, Condition>,
    pub(crate) pooled: bool,
    pub(crate) overrides: &'a BTreeMap<String, f64>,
    pub(crate) origin: Option<&'a str>,
    pub(crate) related: Option<&'a str>,
    pub(crate) entrance: Option<&'a str>,
}

impl<'a> ScopeFields<'a> {
    pub(crate) fn digest(self) -> impl std::hash::Hash {
        (self.by, self.when, self.origin, self.entrance, self.related)
    }

    pub(crate) fn of_keys(by: Option<&'a By>, when: &'a BTreeMap<String, Condition>, pooled: bool) -> Self {
        static NO_OVERRIDES: BTreeMap<String, f64> = BTreeMap::new();
        Self { by, when, pooled, overrides: &NO_OVERRIDES, origin: None, related: None, entrance: None }
    }

    /// Whether the rule counts other calls than all those of one resource.
    pub(crate) fn is_scoped(&self) -> bool {
        let is_narrowed =
            self.by.is_some() || !self.when.is_empty() || self.origin.or(self.entrance).is_some();
        is_narrowed || self.pooled || self.related.is_some()
    }
}

impl std::fmt::Display for ScopeFields<'_> {
    /// Leaves out the overrides, whose keys may be personal data.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if let Some(by) = self.by {
            write!(f, ", by {by}")?;
        }
        self.when.iter().try_for_each(|(key, condition)| write!(f, ", when {key} is {condition}"))?;
        f.write_str(if self.pooled { ", pooled" } else { "" })?;
        [("origin", self.origin), ("related to", self.related), ("entrance", self.entrance)]
            .into_iter()
            .try_for_each(|(label, name)| name.map_or(Ok(()), |name| write!(f, ", {label} {name}")))
    }
}
