//! The rule model: plain values, built in code or read from a document.

/// Builder methods that set the field of the same name.
macro_rules! setters {
    ($($(#[$doc:meta])* $field:ident($($argument:ident: $type:ty),*) = $value:expr;)*) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](#structfield.", stringify!($field), ").")]
        $(#[$doc])*
        #[must_use]
        pub fn $field(mut self, $($argument: $type),*) -> Self {
            self.$field = $value;
            self
        }
    )*};
}

/// The builder methods of the fields that every rule on a resource has.
macro_rules! common_setters {
    () => {
        setters! {
            id(id: impl Into<String>) = Some(id.into());
            regex(regex: bool) = regex;
            dry_run(dry_run: bool) = dry_run;
        }
    };
}

/// The methods on the fields that choose among calls by their keys.
macro_rules! selector_methods {
    () => {
        setters! {
            by(by: impl Into<By>) = Some(by.into());
            pooled(pooled: bool) = pooled;
        }

        /// Applies only to calls whose value of this key meets the condition, as well as any earlier ones.
        #[must_use]
        pub fn when(mut self, key: impl Into<String>, condition: impl Into<Condition>) -> Self {
            self.when.insert(key.into(), condition.into());
            self
        }
    };
}

/// The methods on the fields that say which calls a limit counts.
macro_rules! scope_methods {
    () => {
        selector_methods!();
        setters! {
            origin(origin: impl Into<String>) = Some(origin.into());
            related(resource: impl Into<String>) = Some(resource.into());
            entrance(entrance: impl Into<String>) = Some(entrance.into());
        }

        /// Gives one value of `by` another limit, which may be [`UNLIMITED`](crate::UNLIMITED).
        #[must_use]
        pub fn override_for<K>(mut self, key: impl Into<String>, limit: impl Amount<K>) -> Self {
            self.overrides.insert(key.into(), limit.into_amount());
            self
        }

        /// The limit for a value of `by`: the override of just that text, or else `limit`.
        #[inline]
        pub fn limit_for(&self, value: Option<&str>) -> f64 {
            value.and_then(|value| self.overrides.get(value)).map_or(self.limit, |limit| *limit)
        }

        /// Whether it counts other calls than all those of one resource, for the console.
        #[doc(hidden)]
        pub fn is_scoped(&self) -> bool {
            self.scope().is_scoped()
        }

        pub(crate) fn scope(&self) -> ScopeFields<'_> {
            ScopeFields {
                by: self.by.as_ref(),
                when: &self.when,
                pooled: self.pooled,
                overrides: &self.overrides,
                origin: self.origin.as_deref(),
                related: self.related.as_deref(),
                entrance: self.entrance.as_deref(),
            }
        }
    };
}

mod access;
mod amount;
mod api_group;
mod breaker;
mod by;
mod concurrency;
mod condition;
mod flow;
mod invalid;
pub(crate) mod network;
mod scope_fields;
mod set;
mod system;
pub(crate) mod validate;

pub use access::{Access, AccessRule};
pub use amount::Amount;
pub use api_group::ApiGroup;
pub use breaker::{BreakerRule, Force, Trigger};
pub use by::By;
pub use concurrency::{Adaptive, ConcurrencyRule};
pub use condition::Condition;
pub use flow::{Algorithm, Fallback, FlowRule, Refill};
pub use invalid::InvalidRule;
pub(crate) use scope_fields::ScopeFields;
pub use set::{Rule, RuleSet};
pub use system::SystemRule;

/// The `origin` that stands for every origin that no rule of the resource names.
pub const OTHER_ORIGINS: &str = "other";

/// The override for a key that is not limited.
pub const UNLIMITED: f64 = f64::INFINITY;

/// The largest `limit`, `burst` or override that a rule may have.
pub const MAX_LIMIT: f64 = 1e12;
