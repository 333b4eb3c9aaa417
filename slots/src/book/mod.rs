//! The slot that holds the rules of every source.

mod api_groups;
mod changes;
mod compile;
mod layer;
mod listed;
mod loaded;
mod patterns;
mod resource_rule;
mod review;
mod section;

use std::any::Any;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use changes::Changes;
use compile::Compiler;
use layer::Layer;
pub use loaded::Loaded;
use resource_rule::ResourceRule;
use review::{RULES_IN_A_STEP, Reviewer};
use sluicegate_core::internal::{Notice, QueueDelays, Review, lock, nanos};
use sluicegate_core::slot::{Check, Planner, Slot};
use sluicegate_core::status::Reading;
use sluicegate_core::{Engine, Rules};

use crate::flow::SharedStore;
use crate::keyed::TableSettings;
use crate::{
    AccessRule, ApiGroup, BreakerRule, ConcurrencyRule, FlowRule, InvalidRule, Rule, RuleSet, SystemRule,
};

pub(crate) fn downcast<C: Check>(check: &Arc<dyn Check>) -> Option<Arc<C>> {
    (&**check as &dyn Any)
        .is::<C>()
        .then(|| (Arc::clone(check) as Arc<dyn Any + Send + Sync>).downcast().ok())?
}

#[derive(Clone, Default)]
struct Contents {
    /// By the source's name, so that the order of checks does not depend on which loaded first.
    layers: Vec<Arc<Layer>>,
    store: Option<Arc<dyn SharedStore>>,
}

struct RuleBook {
    contents: ArcSwap<Contents>,
    editing: Mutex<()>,
    tables: TableSettings,
    delays: Arc<QueueDelays>,
    /// The rule at which the next step of a review begins.
    next_reviewed: AtomicUsize,
}

impl RuleBook {
    fn of(engine: &Engine) -> Arc<Self> {
        engine.slot_or_add(|| Self {
            contents: ArcSwap::default(),
            editing: Mutex::new(()),
            delays: Arc::clone(engine.queue_delays()),
            next_reviewed: AtomicUsize::new(0),
            tables: TableSettings { capacity: engine.limits().keys, evictions: Arc::default() },
        })
    }

    fn edit<R>(&self, change: impl FnOnce(&mut Contents) -> R) -> R {
        let _editing = lock(&self.editing);
        let mut contents = Contents::clone(&self.contents.load());
        let result = change(&mut contents);
        // A dry run's target counts only if none is enforced, since it would change when a queue stands.
        let rules = contents.layers.iter().filter_map(|layer| Some(&layer.system.as_ref()?.rule));
        let targets = rules.filter_map(|rule| Some((rule.dry_run, rule.max_queue_delay?)));
        self.delays.set_target(targets.min().map(|(_, target)| nanos(target)));
        self.contents.store(Arc::new(contents));
        result
    }
}

impl Slot for RuleBook {
    fn plan(&self, planner: &mut Planner<'_>) {
        let contents = self.contents.load();
        Compiler::run(&contents.layers, contents.store.as_ref(), &self.tables, planner);
    }

    fn resources(&self, name: &mut dyn FnMut(&str)) {
        self.contents.load().layers.iter().flat_map(|layer| layer.resources()).for_each(name);
    }

    fn claims(&self, name: &str) -> bool {
        self.contents.load().layers.iter().any(|layer| layer.has_pattern_for(name))
    }

    fn remove_source(&self, source: &str) {
        let removed: Vec<_> =
            self.edit(|contents| contents.layers.extract_if(.., |it| *it.source == *source).collect());
        removed.iter().for_each(|layer| retire(layer.pooled_breakers_not_in(None)));
    }

    fn review(&self, engine: &Engine, review: Review) -> Vec<Notice> {
        let from = self.next_reviewed.load(Relaxed);
        let wanted = if review == Review::Step { from..from + RULES_IN_A_STEP } else { 0..usize::MAX };
        let (mut reviewer, mut rules) = (Reviewer::new(engine, review), 0);
        self.contents
            .load_full()
            .layers
            .iter()
            .for_each(|layer| layer.review(&mut reviewer, &wanted, &mut rules));
        if review == Review::Step {
            self.next_reviewed.store(if wanted.end < rules { wanted.end } else { 0 }, Relaxed);
        }
        reviewer.notices
    }

    fn readings(&self, readings: &mut Vec<Reading>) {
        let contents = self.contents.load_full();
        readings.push(Reading::evictions("key", self.tables.evictions.load(Relaxed)));
        let systems = contents.layers.iter().filter_map(|layer| layer.system.as_ref()?.check.get());
        readings.extend(
            systems.map(|check| check.readings()).find(|found| !found.is_empty()).unwrap_or_default(),
        );
        if let Some(store) = &contents.store {
            store.readings(readings);
        }
    }
}

fn retire(checks: Vec<Arc<dyn Check>>) {
    checks.iter().filter_map(|check| check.at_start()).for_each(|check| check.retire());
}

macro_rules! load_alone {
    ($($rule:ty),*) => {$(
        impl Rules for $rule {
            type Error = InvalidRule;

            fn install(self, engine: &Engine, source: &str) -> Result<usize, InvalidRule> {
                RuleSet::new().with(self).install(engine, source)
            }
        }
    )*};
}
load_alone!(Rule, FlowRule, ConcurrencyRule, BreakerRule, AccessRule, SystemRule, ApiGroup);

impl Rules for RuleSet {
    type Error = InvalidRule;

    fn install(self, engine: &Engine, source: &str) -> Result<usize, InvalidRule> {
        self.validate()?;
        let (rules, shared) = (self.len(), self.flow.iter().filter(|rule| rule.shared).count());
        let (mut changes, mut retired) = (Changes::default(), Vec::new());
        let has_store = RuleBook::of(engine).edit(|contents| {
            let place = contents.layers.binary_search_by(|layer| (*layer.source).cmp(source));
            let before = place.ok().map(|index| contents.layers.remove(index));
            let layer = Layer::new(source, self, before.as_deref(), engine.limits(), nanos(engine.now()));
            layer.differences(before.as_deref(), engine.limits(), &mut changes);
            before.iter().for_each(|before| before.differences(Some(&layer), engine.limits(), &mut changes));
            retired.extend(before.iter().flat_map(|before| before.pooled_breakers_not_in(Some(&layer))));
            contents.layers.insert(place.unwrap_or_else(|index| index), Arc::new(layer));
            contents.store.is_some()
        });
        if shared > 0 && !has_store {
            tracing::warn!(
                source,
                shared,
                "the engine has no shared store: rules with `shared` hold for this process only"
            );
        }
        engine.replan_where(&changes.into_test());
        retire(retired);
        Ok(rules)
    }
}

impl RuleSet {
    /// The rules that one source has in force on an engine.
    pub fn in_force(engine: &Engine, source: &str) -> Self {
        let contents = engine.slot::<RuleBook>().map(|book| book.contents.load_full()).unwrap_or_default();
        contents
            .layers
            .iter()
            .find(|layer| *layer.source == *source)
            .map_or_else(Self::new, |layer| layer.rules())
    }
}

/// Has `store` keep the state of the engine's shared rules, or with `None` makes them local.
pub fn set_store(engine: &Engine, store: Option<Arc<dyn SharedStore>>) {
    RuleBook::of(engine).edit(|contents| contents.store = store);
    engine.replan();
}
