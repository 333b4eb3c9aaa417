//! Which calls a rule counts on one resource, and under which key.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::sync::Arc;

use sluicegate_core::Limits;
use sluicegate_core::internal::Profile;
use sluicegate_core::slot::{Attempt, Planner};

use crate::keyed::hash_of;
use crate::rule::ScopeFields;
use crate::selector::{KeyRoom, Selector};
use crate::{By, OTHER_ORIGINS};

/// The origins that the limits of a resource name.
pub(crate) type NamedOrigins = Arc<BTreeSet<String>>;

#[derive(Debug, Clone, PartialEq)]
enum Origins {
    All,
    One(String),
    Except(NamedOrigins),
}

impl Origins {
    #[inline]
    fn include(&self, origin: Option<&str>) -> bool {
        match self {
            Self::All => true,
            Self::One(own) => origin == Some(own),
            Self::Except(named) => origin.is_some_and(|origin| !named.contains(origin)),
        }
    }
}

/// The calls that one rule counts on one resource.
#[derive(Debug, Clone, Default)]
pub struct Scope {
    filter: Option<Box<Filter>>,
    pooled: bool,
}

#[derive(Debug, Clone)]
struct Filter {
    origins: Origins,
    /// Whether calls of the other origins count too, though they are never refused.
    counts_all_origins: bool,
    entrance: Option<String>,
    selector: Option<Arc<Selector>>,
    parts: KeyParts,
    limits: Limits,
}

/// What a rule keeps separate state for.
#[derive(Debug, Clone, Default, PartialEq, Hash)]
struct KeyParts {
    origin: bool,
    by: Option<By>,
}

/// A call that a rule counts.
#[derive(Debug, Default)]
pub struct Subject<'a> {
    /// The key of the call's state, shortened, unless all calls share one.
    pub key: Option<Cow<'a, str>>,
    /// The key's override, if it has one.
    pub limit: Option<f64>,
    /// Whether the rule counts the call, and may not refuse it.
    pub(crate) is_only_counted: bool,
}

impl Subject<'_> {
    /// Names the call's line in a queue.
    pub fn hash(&self) -> u64 {
        Self::hash_of(self.key.as_deref())
    }

    /// The [`hash`](Self::hash) of a subject with this key.
    pub fn hash_of(key: Option<&str>) -> u64 {
        key.map_or(0, |key| hash_of(key.as_bytes()))
    }
}

impl Scope {
    pub(crate) fn new(
        fields: ScopeFields<'_>,
        selector: Option<&Arc<Selector>>,
        named: impl FnOnce() -> NamedOrigins,
        planner: &Planner<'_>,
    ) -> Self {
        let origins = match fields.origin {
            None => Origins::All,
            Some(OTHER_ORIGINS) => Origins::Except(named()),
            Some(origin) => Origins::One(origin.to_owned()),
        };
        // With an entrance, Sentinel counts all origins together.
        let origin = matches!(origins, Origins::Except(_)) && fields.entrance.is_none();
        let is_plain = selector.is_none() && origins == Origins::All && fields.entrance.is_none();
        let filter = (!is_plain).then(|| Filter {
            origins,
            counts_all_origins: false,
            entrance: fields.entrance.map(str::to_owned),
            selector: selector.cloned(),
            parts: KeyParts { origin, by: fields.by.cloned() },
            limits: planner.limits().clone(),
        });
        Self { filter: filter.map(Box::new), pooled: fields.pooled }
    }

    /// The same calls, with one state for all origins.
    pub(crate) fn across_origins(mut self) -> Self {
        self.filter.iter_mut().for_each(|filter| filter.parts.origin = false);
        self
    }

    /// The same calls, weighed with those of all origins.
    pub(crate) fn counting_all_origins(mut self) -> Self {
        let plain = self.filter.iter_mut().filter(|filter| filter.selector.is_none());
        plain.for_each(|filter| filter.counts_all_origins = filter.origins != Origins::All);
        self
    }

    pub(crate) fn counts_all_origins(&self) -> bool {
        self.filter.as_ref().is_some_and(|filter| filter.counts_all_origins)
    }

    pub(crate) fn judges_origin(&self, origin: &str) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.origins.include(Some(origin)))
    }

    /// Whether the engine keeps statistics of just these calls.
    pub(crate) fn has_statistics(&self) -> bool {
        !self.pooled && self.filter.as_ref().is_none_or(|filter| filter.selector.is_none())
    }

    /// How it groups the resource's calls.
    pub(crate) fn profile(&self) -> Profile {
        let hash = |it: &Filter| {
            let named = if let Origins::One(origin) = &it.origins { Some(origin) } else { None };
            let conditions = it.selector.as_ref().filter(|it| it.has_conditions()).map(Arc::as_ptr);
            foldhash::fast::FixedState::default().hash_one((named, &it.entrance, &it.parts, conditions)) | 1
        };
        Profile {
            grouping: self.filter.as_deref().map_or(0, hash),
            pooled: self.pooled,
            ..Profile::default()
        }
    }

    fn parts(&self) -> Option<&KeyParts> {
        self.filter.as_ref().map(|filter| &filter.parts).filter(|parts| **parts != KeyParts::default())
    }

    /// Whether it counts every call, in one state.
    pub(crate) fn is_plain(&self) -> bool {
        self.filter.is_none()
    }

    /// Whether subjects have a key.
    pub fn is_keyed(&self) -> bool {
        self.parts().is_some()
    }

    /// Whether a key means the same in both.
    pub(crate) fn has_keys_of(&self, other: &Self) -> bool {
        self.parts() == other.parts() && self.pooled == other.pooled
    }

    /// For two scopes of one rule: whether `other` still stands for the same origins.
    pub(crate) fn has_origins_of(&self, other: &Self) -> bool {
        self.filter.as_ref().map(|it| &it.origins) == other.filter.as_ref().map(|it| &it.origins)
    }

    /// Whether the rule counts all calls that have one key, each value under the same limit.
    pub(crate) fn is_by_one_key(&self) -> bool {
        let counts_all =
            self.filter.as_ref().filter(|it| it.origins == Origins::All && it.entrance.is_none());
        counts_all.and_then(|filter| filter.selector.as_ref()).is_some_and(|selector| selector.is_one_key())
    }

    /// The key of a call under [such a rule](Self::is_by_one_key), unless it has none or that must be shortened.
    #[inline(always)]
    pub(crate) fn only_key<'a: 'r, 'r>(
        &self,
        attempt: &Attempt<'a>,
        room: &'r mut KeyRoom<'a>,
    ) -> Option<&'r str> {
        let filter = self.filter.as_ref()?;
        let key = filter.selector.as_ref()?.first_key(attempt, room)?;
        matches!(filter.limits.shorten(key), Cow::Borrowed(_)).then_some(key)
    }

    /// What the rule makes of a call, unless it does not count it.
    #[inline]
    pub fn subject<'a: 'r, 'r>(
        &self,
        attempt: &Attempt<'a>,
        room: &'r mut KeyRoom<'a>,
    ) -> Option<Subject<'r>> {
        match &self.filter {
            None => Some(Subject::default()),
            Some(filter) => filter.subject(attempt, room),
        }
    }
}

impl Filter {
    #[inline]
    fn subject<'a: 'r, 'r>(&self, attempt: &Attempt<'a>, room: &'r mut KeyRoom<'a>) -> Option<Subject<'r>> {
        if self.entrance.as_deref().is_some_and(|entrance| attempt.entrance() != Some(entrance)) {
            return None;
        }
        if !self.origins.include(attempt.origin()) {
            return self.counts_all_origins.then(|| Subject { is_only_counted: true, ..Subject::default() });
        }
        let (value, limit) =
            self.selector.as_ref().map_or(Some((None, None)), |it| it.select(attempt, room))?;
        let key = match (attempt.origin().filter(|_| self.parts.origin), value) {
            (None, None) => None,
            (Some(only), None) | (None, Some(Cow::Borrowed(only))) => Some(self.limits.shorten(only)),
            (None, Some(long)) => Some(self.limits.shorten(&long).into_owned().into()),
            (Some(origin), Some(value)) => Some(self.join(origin, &value).into()),
        };
        Some(Subject { key, limit, is_only_counted: false })
    }

    /// Quotes each part, so that no two combinations give the same key.
    #[cold]
    fn join(&self, origin: &str, value: &str) -> String {
        self.limits.shorten(&format!("{origin:?} {value:?}")).into_owned()
    }
}
