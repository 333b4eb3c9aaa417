//! The statistics that Sentinel would judge a limit by.
//!
//! A limit counts for itself. It reads these only for what it cannot have counted: another resource's calls, calls from
//! before it was loaded, and how warm the resource is.

use sluicegate_core::slot::{Attempt, Planner, Stats};

use crate::OTHER_ORIGINS;
use crate::rule::ScopeFields;
use crate::scope::Scope;

#[derive(Debug)]
pub(crate) struct Observed {
    /// Of the related resource, the entrance, the named origin or else the resource.
    stats: Option<Stats>,
    /// Keeps a named origin tracked while `stats` are the entrance's.
    _origin: Option<Stats>,
    relation: Relation,
}

/// How the statistics stand to the calls that the rule judges.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relation {
    SameCalls,
    /// Each origin's are those of one of the rule's keys.
    EachOrigin,
    /// They are an entrance's, and the rule judges only some of its origins.
    AllOrigins,
    /// They are another resource's.
    Related,
    /// None tell of the rule's calls.
    None,
}

impl Observed {
    /// `None` while a related resource is not tracked, which the reload under way is about to mend.
    pub(crate) fn new(fields: ScopeFields<'_>, scope: &Scope, planner: &Planner<'_>) -> Option<Self> {
        let relation = match (fields.origin, fields.entrance) {
            _ if fields.related.is_some() => Relation::Related,
            _ if !scope.has_statistics() || !planner.is_tracked() => Relation::None,
            (Some(_), Some(_)) => Relation::AllOrigins,
            (Some(OTHER_ORIGINS), None) => Relation::EachOrigin,
            _ => Relation::SameCalls,
        };
        let origin = fields.origin.filter(|it| *it != OTHER_ORIGINS).and_then(|it| planner.origin_stats(it));
        let stats = match (fields.related, fields.entrance) {
            (Some(related), _) => Some(planner.resource_stats(related)?),
            _ if relation == Relation::None => None,
            (None, Some(entrance)) => planner.entrance_stats(entrance),
            (None, None) => origin.clone().or_else(|| Some(planner.stats().clone())),
        };
        Some(Self { stats, _origin: origin, relation })
    }

    #[inline]
    pub(crate) fn relation(&self) -> Relation {
        self.relation
    }

    /// The statistics that do not depend on the call.
    #[inline]
    pub(crate) fn fixed(&self) -> Option<&Stats> {
        self.stats.as_ref()
    }

    /// The statistics for a call, unless they are an origin's that is not tracked.
    pub(crate) fn of<'a>(&'a self, attempt: &Attempt<'a>) -> Option<&'a Stats> {
        if self.relation == Relation::EachOrigin { attempt.origin_stats() } else { self.fixed() }
    }
}
