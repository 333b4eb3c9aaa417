use std::collections::BTreeMap;
use std::fmt::Display;
use std::hash::Hash;
use std::time::Duration;

use sluicegate_core::Kind;
use sluicegate_core::slot::Stage;

use crate::rule::ScopeFields;
use crate::{AccessRule, BreakerRule, ConcurrencyRule, Condition, FlowRule};

/// What the rules on a resource have in common.
pub(crate) trait ResourceRule: PartialEq + Display + Send + Sync + 'static {
    const KIND: Kind;

    fn fields(&self) -> ScopeFields<'_>;
    fn id(&self) -> Option<&str>;
    fn equals_but_for_id(&self, other: &Self) -> bool;
    fn resource(&self) -> &str;
    fn is_pattern(&self) -> bool;
    fn is_dry_run(&self) -> bool;

    /// Equal for equal rules, and seldom for others.
    fn digest(&self) -> impl Hash;

    fn limit(&self) -> (Option<f64>, Option<Duration>) {
        (None, None)
    }

    fn stage(&self) -> Stage {
        match Self::KIND {
            Kind::Access => Stage::Access,
            Kind::Breaker => Stage::Breaker,
            _ if self.fields().by.is_some() => Stage::Keyed,
            _ => Stage::Limit,
        }
    }
}

macro_rules! common_methods {
    () => {
        fn equals_but_for_id(&self, other: &Self) -> bool {
            let mut renamed = self.clone();
            renamed.id.clone_from(&other.id);
            renamed == *other
        }

        fn id(&self) -> Option<&str> {
            self.id.as_deref()
        }

        fn resource(&self) -> &str {
            &self.resource
        }

        fn is_pattern(&self) -> bool {
            self.regex
        }

        fn is_dry_run(&self) -> bool {
            self.dry_run
        }
    };
}

impl ResourceRule for FlowRule {
    const KIND: Kind = Kind::Flow;
    common_methods!();

    fn fields(&self) -> ScopeFields<'_> {
        self.scope()
    }

    fn limit(&self) -> (Option<f64>, Option<Duration>) {
        (Some(self.limit), Some(self.per))
    }

    fn digest(&self) -> impl Hash {
        (&self.resource, self.limit.to_bits(), self.per, self.scope().digest())
    }
}

impl ResourceRule for ConcurrencyRule {
    const KIND: Kind = Kind::Concurrency;
    common_methods!();

    fn fields(&self) -> ScopeFields<'_> {
        self.scope()
    }

    fn limit(&self) -> (Option<f64>, Option<Duration>) {
        (Some(self.limit), None)
    }

    fn digest(&self) -> impl Hash {
        (&self.resource, self.limit.to_bits(), self.scope().digest())
    }
}

impl ResourceRule for BreakerRule {
    const KIND: Kind = Kind::Breaker;
    common_methods!();

    fn fields(&self) -> ScopeFields<'_> {
        self.scope()
    }

    fn digest(&self) -> impl Hash {
        (&self.resource, self.min_calls, self.window, self.open_for, self.scope().digest())
    }
}

impl ResourceRule for AccessRule {
    const KIND: Kind = Kind::Access;
    common_methods!();

    fn fields(&self) -> ScopeFields<'_> {
        static NO_CONDITIONS: BTreeMap<String, Condition> = BTreeMap::new();
        ScopeFields::of_keys(None, &NO_CONDITIONS, false)
    }

    fn digest(&self) -> impl Hash {
        (&self.resource, &self.origins)
    }
}
