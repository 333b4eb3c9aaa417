//! Finding the rules that do nothing.

use std::cell::OnceCell;
use std::sync::atomic::Ordering::Relaxed;

use sluicegate_core::internal::{MOST_NOTICES, Notice, Review, nanos};
use sluicegate_core::{Engine, OVERFLOW_NAME, Resource};

use super::layer::LoadedSystem;
use super::{Loaded, ResourceRule};
use crate::By;
use crate::silence::{TELLING_CALLS, nearest};

/// A rule that has met no call for this long, while others came, is told of though nothing looks like its name.
const PATIENCE: u64 = 60_000_000_000;
/// A review on a call's thread looks at so many rules, names one at most, and compares it with so many names.
pub(super) const RULES_IN_A_STEP: usize = 256;
const NAMES_IN_A_STEP: usize = 64;
/// One that the status asks for does more.
const MOST_NAMES: usize = 1000;

pub(super) struct Reviewer<'a> {
    engine: &'a Engine,
    review: Review,
    now: u64,
    /// Resources that have seen calls, and whether many have passed there without any rule.
    busy: OnceCell<Vec<(Resource, bool)>>,
    searches_left: usize,
    pub(super) notices: Vec<Notice>,
}

impl<'a> Reviewer<'a> {
    pub(super) fn new(engine: &'a Engine, review: Review) -> Self {
        let searches_left = if review == Review::Step { 1 } else { MOST_NOTICES };
        Self {
            engine,
            review,
            now: nanos(engine.now()),
            busy: OnceCell::new(),
            searches_left,
            notices: Vec::new(),
        }
    }

    pub(super) fn review<R: ResourceRule>(&mut self, loaded: &Loaded<R>, source: &str) {
        let traffic = &loaded.traffic;
        if self.review == Review::Step && traffic.is_logged.load(Relaxed) {
            return;
        }
        let is_old = self.review == Review::Final || self.now.saturating_sub(loaded.since) >= PATIENCE;
        let missing = missing_group(loaded, is_old).or_else(|| self.missing_key(loaded, is_old));
        let Some(cause) = missing.or_else(|| self.missing_calls(loaded, is_old)) else {
            return;
        };
        let (kind, resource) = (R::KIND, loaded.resource());
        let id = loaded.id().map_or_else(String::new, |id| format!(" {id:?}"));
        let message = format!("the {kind} rule{id} on {resource:?} {cause}");
        if self.review != Review::Final && !traffic.is_logged.swap(true, Relaxed) {
            tracing::warn!(source, "{message}");
        }
        self.notices.push(Notice { source: source.to_owned(), message });
    }

    pub(super) fn review_system(&mut self, system: &LoadedSystem, source: &str) {
        if system.rule.max_queue_delay.is_none()
            || self.engine.queue_delays().was_reported()
            || self.engine.some_called_resources(1).is_empty()
        {
            return;
        }
        let message = "`max_queue_delay` is idle: nothing reports a queue delay".to_owned();
        if self.review != Review::Final && !system.is_logged.swap(true, Relaxed) {
            tracing::warn!(source, "{message}");
        }
        self.notices.push(Notice { source: source.to_owned(), message });
    }

    fn missing_key<R: ResourceRule>(&self, loaded: &Loaded<R>, is_old: bool) -> Option<String> {
        loaded.selector.as_ref()?.wanted_keys().find_map(|key| {
            let (_, nearest) = key.misses().filter(|(misses, _)| is_old || *misses >= TELLING_CALLS)?;
            let what = match &key.by {
                By::Arg(position) => format!("argument {position}"),
                by => format!("the key {:?}", by.to_string()),
            };
            let hint =
                nearest.map_or_else(String::new, |name| format!("; the nearest that calls give is {name:?}"));
            Some(format!("reads {what}, which no call has given{hint}"))
        })
    }

    fn missing_calls<R: ResourceRule>(&mut self, loaded: &Loaded<R>, is_old: bool) -> Option<String> {
        let traffic = &loaded.traffic;
        let has_calls = || self.engine.find_resource(loaded.resource()).is_some_and(|it| it.has_seen_calls());
        if traffic.has_resource.load(Relaxed) || (!loaded.is_pattern() && has_calls()) {
            traffic.has_resource.store(true, Relaxed);
            let never_applied = loaded.selector.as_ref().is_some_and(|it| !it.was_ever_met());
            return (self.review == Review::Final && never_applied)
                .then(|| "has met no call that its `when` matches".to_owned());
        }
        let may_search = self.searches_left > 0;
        self.searches_left = self.searches_left.saturating_sub(1);
        let busy = self.busy.get_or_init(|| {
            let most = if self.review == Review::Step { NAMES_IN_A_STEP } else { MOST_NAMES };
            let is_unguarded =
                |it: &Resource| !it.has_rules() && it.totals().total.passed >= TELLING_CALLS.into();
            let called =
                self.engine.some_called_resources(most).into_iter().filter(|it| it.name() != OVERFLOW_NAME);
            called.map(|resource| (resource.clone(), is_unguarded(&resource))).collect()
        });
        let names = busy.iter().map(|(resource, _)| resource.name()).filter(|_| may_search);
        let found = nearest(loaded.resource(), names);
        let is_slip =
            found.is_some_and(|(name, is_near)| is_near && busy.iter().any(|it| it.1 && it.0.name() == name));
        let is_due = is_slip || (is_old && (!busy.is_empty() || self.review == Review::Final));
        let hint =
            found.map_or_else(String::new, |(name, _)| format!("; the nearest name that has is {name:?}"));
        (is_due && (may_search || self.review != Review::Step)).then(|| format!("has seen no call{hint}"))
    }
}

/// Only of a rule that has been planned, and after a while, since the groups may come from a source that loads later.
fn missing_group<R>(loaded: &Loaded<R>, is_old: bool) -> Option<String> {
    let name = loaded.selector.as_ref()?.undefined_group()?;
    (is_old && loaded.traffic.has_resource.load(Relaxed))
        .then(|| format!("names the API group {name:?}, which no source defines"))
}
