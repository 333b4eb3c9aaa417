use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use sluicegate_core::internal::lock;
use sluicegate_core::slot::Check;

use super::ResourceRule;
use crate::rule::ScopeFields;
use crate::selector::Selector;
use crate::silence::Traffic;

/// A rule in force. One that a reload leaves unchanged stays the same value.
pub struct Loaded<R> {
    pub(crate) rule: R,
    /// Shared by all forms of a rule with an `id`: checks with the same serial share state.
    pub(crate) serial: u64,
    /// Its check, if one serves all its resources. Until that is made, a pooled rule has that of its earlier form here.
    pub(super) common_check: Mutex<Option<Arc<dyn Check>>>,
    pub(crate) selector: Option<Arc<Selector>>,
    pub(super) traffic: Traffic,
    /// When it was loaded.
    pub(crate) since: u64,
    /// What a shared rule enforces while its store is away, if that differs.
    pub(crate) fallback: OnceLock<Arc<Self>>,
}

impl<R> std::ops::Deref for Loaded<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.rule
    }
}

impl<R: std::fmt::Debug> std::fmt::Debug for Loaded<R> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.rule.fmt(f)
    }
}

#[expect(private_bounds, reason = "only this crate makes one")]
impl<R: ResourceRule> Loaded<R> {
    pub(crate) fn with_serial(rule: R, serial: u64, since: u64) -> Self {
        let ScopeFields { by, when, overrides, .. } = rule.fields();
        let selector = Selector::new(by, when, overrides).map(Arc::new);
        let (common_check, traffic, fallback) = Default::default();
        Self { rule, serial, common_check, selector, traffic, since, fallback }
    }

    pub(super) fn new(rule: R, before: Option<&Arc<Self>>, now: u64) -> Arc<Self> {
        static SERIALS: AtomicU64 = AtomicU64::new(0);
        if let Some(before) = before.filter(|before| before.rule == rule) {
            return Arc::clone(before);
        }
        let serial = before.map_or_else(|| SERIALS.fetch_add(1, Relaxed), |before| before.serial);
        let loaded = Self::with_serial(rule, serial, now);
        if loaded.fields().pooled {
            *lock(&loaded.common_check) = before.and_then(|before| lock(&before.common_check).clone());
        }
        Arc::new(loaded)
    }
}
