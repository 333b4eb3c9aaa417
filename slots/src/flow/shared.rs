//! Where a rule with `shared: true` meets the store that holds its state.

use std::any::Any;
use std::sync::Arc;

use sluicegate_core::internal::StartCheck;
use sluicegate_core::slot::{Answers, Attempt, Check, Decision, Refusal, Retry, Ticket};
use sluicegate_core::status::{HotKey, RuleStatus};
use sluicegate_core::{Limits, Quota};

use super::LocalFlow;
use crate::book::Loaded;
use crate::scope::Scope;
use crate::{Condition, FlowRule};

/// Keeps the state of shared rules for many processes.
pub trait SharedStore: Send + Sync + 'static {
    /// The check that enforces a rule on one resource. It runs while the engine plans, so it must not wait.
    ///
    /// The `askers` that the check is given in [`Check::ask`] are checks that a store made.
    fn check(&self, rule: SharedRule) -> Arc<dyn Check>;

    /// Adds figures to the metrics.
    fn readings(&self, _readings: &mut Vec<sluicegate_core::status::Reading>) {}
}

/// A shared rule on one resource.
pub struct SharedRule {
    /// The rule.
    pub rule: Arc<Loaded<FlowRule>>,
    /// Tells the rule from the others of its resource. It is the same in every process that has the same rules,
    /// and stays when the limit is edited.
    pub identity: String,
    /// The resource, as the engine keeps its name.
    pub resource: String,
    /// The calls that it counts.
    pub scope: Scope,
    /// Enforces the rule's `fallback_limit`, or else its own, in this process.
    pub local: Arc<dyn Check>,
    /// What the same store made for an earlier form of the rule.
    pub previous: Option<Arc<dyn Check>>,
}

impl std::fmt::Debug for SharedRule {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SharedRule").field("identity", &self.identity).finish_non_exhaustive()
    }
}

/// A store's check, with what the next reload must know of it.
pub(crate) struct SharedCheck {
    identity: String,
    store: Arc<dyn SharedStore>,
    local: Arc<dyn LocalFlow>,
    remote: Arc<dyn Check>,
}

impl SharedCheck {
    pub(crate) fn build(
        loaded: &Arc<Loaded<FlowRule>>,
        resource: &str,
        identity: String,
        scope: Scope,
        store: &Arc<dyn SharedStore>,
        local: Arc<dyn LocalFlow>,
        before: Option<Arc<Self>>,
    ) -> Arc<Self> {
        let before = before.filter(|before| Arc::ptr_eq(&before.store, store) && before.identity == identity);
        if let Some(before) = &before
            && Arc::ptr_eq(&before.local, &local)
        {
            return Arc::clone(before);
        }
        let remote = store.check(SharedRule {
            rule: Arc::clone(loaded),
            identity: identity.clone(),
            resource: resource.to_owned(),
            scope,
            local: Arc::clone(&local) as _,
            previous: before.map(|before| Arc::clone(&before.remote)),
        });
        Arc::new(Self { identity, store: Arc::clone(store), local, remote })
    }

    pub(super) fn local(&self) -> Arc<dyn LocalFlow> {
        Arc::clone(&self.local)
    }

    /// The rule that this process enforces alone while the store is away. Overrides and `burst` keep their
    /// proportion to the limit.
    pub(crate) fn fallback_rule(loaded: &Arc<Loaded<FlowRule>>) -> Arc<Loaded<FlowRule>> {
        let Some(limit) = loaded.rule.fallback_limit else { return Arc::clone(loaded) };
        Arc::clone(loaded.fallback.get_or_init(|| Self::scaled(loaded, limit)))
    }

    fn scaled(loaded: &Loaded<FlowRule>, limit: f64) -> Arc<Loaded<FlowRule>> {
        let mut rule = loaded.rule.clone();
        let scale = if rule.limit > 0.0 { limit / rule.limit } else { 1.0 };
        for amount in rule
            .overrides
            .values_mut()
            .chain(&mut rule.burst)
            .filter(|amount| **amount > 0.0 && amount.is_finite())
        {
            *amount = (*amount * scale).clamp(limit.min(1.0), crate::MAX_LIMIT);
        }
        rule.limit = if rule.limit > 0.0 { limit } else { 0.0 };
        Arc::new(Loaded::with_serial(rule, loaded.serial, loaded.since))
    }

    /// The rule's `id`, or else all of it that gives its state a meaning.
    pub(crate) fn identity_of(rule: &FlowRule) -> String {
        if let Some(id) = &rule.id {
            return format!("id={id}");
        }
        let by = rule.by.as_ref().map(ToString::to_string);
        let scope = [("by", &by), ("origin", &rule.origin), ("entrance", &rule.entrance)];
        let scope =
            scope.into_iter().filter_map(|(field, value)| Some(format!(",{field}={}", value.as_ref()?)));
        let dry_run = if rule.dry_run { ",dry_run" } else { "" };
        let when: String = rule.when.iter().map(|(key, it)| format!(",when {key:?} {}", spell(it))).collect();
        // A digest, since conditions may be long, and may hold what should not show in a key.
        let when = if when.is_empty() { when } else { format!(",when={}", Limits::fingerprint(&when)) };
        format!(
            "{},per={}ns{}{when}{dry_run}",
            rule.algorithm,
            rule.per.as_nanos(),
            scope.collect::<String>()
        )
    }
}

/// Part of the names of keys in a store, so it must never change.
fn spell(condition: &Condition) -> String {
    let list = |kind: &str, items: &[String]| {
        items.iter().fold(kind.to_owned(), |text, item| format!("{text} {}:{item}", item.len()))
    };
    match condition {
        Condition::OneOf(texts) => list("one of", texts),
        Condition::Regex(pattern) => list("regex", std::slice::from_ref(pattern)),
        Condition::Networks(networks) => list("networks", networks),
        Condition::Group(name) => list("group", std::slice::from_ref(name)),
        Condition::Not(inner) => format!("not {}", spell(inner)),
    }
}

impl Check for SharedCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        self.remote.reserve(attempt)
    }

    fn decide_alone(&self, attempt: &Attempt<'_>) -> Option<Result<(), Refusal>> {
        self.remote.decide_alone(attempt)
    }

    fn ask<'a>(&'a self, attempt: &'a Attempt<'a>, askers: &'a [&'a dyn Check]) -> Answers<'a> {
        let shared = askers.iter().filter_map(|asker| (*asker as &dyn Any).downcast_ref::<Self>());
        let remotes: Vec<&dyn Check> = shared.map(|shared| &*shared.remote).collect();
        Box::pin(async move { self.remote.ask(attempt, &remotes).await })
    }

    fn refund(&self, ticket: Ticket, count: u32) {
        self.remote.refund(ticket, count);
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.remote.refused_elsewhere(attempt)
    }

    fn quota(&self, attempt: &Attempt<'_>) -> Option<Quota> {
        self.remote.quota(attempt)
    }

    fn report(&self, now: u64, status: &mut RuleStatus) {
        self.local.report(now, status);
        self.remote.report(now, status);
    }

    fn describe(&self) -> String {
        self.remote.describe()
    }

    fn hot_keys(&self, now: u64, most: usize) -> Vec<HotKey> {
        self.remote.hot_keys(now, most)
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        self.remote.at_start()
    }
}
