//! Turns the rules of all sources into the checks of one resource.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use sluicegate_core::Kind;
use sluicegate_core::internal::lock;
use sluicegate_core::slot::{Check, Label, Planner, RuleName, Stage};
use smallvec::SmallVec;

use super::downcast;
use super::layer::Layer;
use super::listed::Listed;
use super::section::Section;
use super::{Loaded, ResourceRule};
use crate::access::AccessCheck;
use crate::breaker::BreakerCheck;
use crate::concurrency::ConcurrencyCheck;
use crate::flow::{self, SharedCheck, SharedStore};
use crate::keyed::TableSettings;
use crate::rule::ScopeFields;
use crate::scope::{NamedOrigins, Scope};
use crate::{By, ConcurrencyRule, FlowRule, OTHER_ORIGINS};

/// A rule that applies, and its source.
type Applying<'a, R> = (&'a Arc<Loaded<R>>, &'a Arc<str>);
type AllApplying<'a, R> = SmallVec<[Applying<'a, R>; 2]>;

/// The checks of the last plan, by the serial numbers of their rules.
struct Earlier(SmallVec<[(u64, Arc<dyn Check>); 2]>);

impl Earlier {
    fn new(planner: &Planner<'_>) -> Self {
        let checks = planner.previous_by_serial().map(|(serial, check)| (serial, Arc::clone(check)));
        let mut checks: SmallVec<_> = checks.collect();
        checks.sort_unstable_by_key(|(serial, _)| *serial);
        Self(checks)
    }

    fn of<R>(&self, loaded: &Loaded<R>) -> Option<&Arc<dyn Check>> {
        Some(&self.0[self.0.binary_search_by_key(&loaded.serial, |(serial, _)| *serial).ok()?].1)
    }
}

/// The rules that name the resource, then the patterns that match it.
fn applying<'a, R: ResourceRule>(
    layers: &'a [Arc<Layer>],
    section: impl Fn(&'a Layer) -> &'a Section<R>,
    earlier: &Earlier,
    planner: &Planner<'_>,
) -> AllApplying<'a, R> {
    let mut all = AllApplying::new();
    for layer in layers {
        let exact = section(layer).exact(planner.resource(), planner.limits());
        all.extend(exact.iter().map(|loaded| (loaded, &layer.source)));
    }
    for layer in layers.iter().filter(|_| !planner.is_overflow()) {
        let with_source = |loaded| (loaded, &layer.source);
        match planner.whole_name() {
            Some(name) => all.extend(section(layer).patterns_for(name).map(with_source)),
            // The next call brings the whole name. Until then, what matched before keeps its state.
            None => all.extend(
                section(layer).patterns().iter().filter(|it| earlier.of(it).is_some()).map(with_source),
            ),
        }
    }
    let patterns = all.iter().filter(|(loaded, _)| loaded.is_pattern());
    patterns.for_each(|(loaded, _)| loaded.traffic.has_resource.store(true, Relaxed));
    all
}

fn with_name<R: ResourceRule, T>(
    (loaded, source): Applying<'_, R>,
    work: impl FnOnce(RuleName<'_>) -> T,
) -> T {
    let (rule, by) = (&loaded.rule, loaded.rule.fields().by.map(By::to_string));
    let name = RuleName::new(R::KIND).id(rule.id()).by(by.as_deref());
    work(name.source(source).dry_run(rule.is_dry_run()).serial(loaded.serial))
}

fn label<R: ResourceRule>(rule: Applying<'_, R>, planner: &mut Planner<'_>) -> Label {
    with_name(rule, |name| planner.label(name))
}

fn add<R: ResourceRule>(rule: Applying<'_, R>, check: Arc<dyn Check>, planner: &mut Planner<'_>) {
    let label = label(rule, planner);
    planner.add(rule.0.rule.stage(), label, check);
}

fn list_patterns<R: ResourceRule>(section: &Section<R>, source: &Arc<str>, planner: &mut Planner<'_>) {
    for loaded in section.patterns() {
        let check = Arc::new(Listed(Arc::clone(loaded)));
        with_name((loaded, source), |name| planner.list(loaded.rule.stage(), name, check));
    }
}

pub(super) struct Compiler<'a> {
    layers: &'a [Arc<Layer>],
    store: Option<&'a Arc<dyn SharedStore>>,
    tables: &'a TableSettings,
    earlier: Earlier,
    flow: AllApplying<'a, FlowRule>,
    concurrency: AllApplying<'a, ConcurrencyRule>,
    /// For rules that are enforced, and for dry runs.
    named_origins: [OnceCell<NamedOrigins>; 2],
}

impl<'a> Compiler<'a> {
    pub(super) fn run(
        layers: &'a [Arc<Layer>],
        store: Option<&'a Arc<dyn SharedStore>>,
        tables: &'a TableSettings,
        planner: &mut Planner<'_>,
    ) {
        let earlier = Earlier::new(planner);
        let mut flow = applying(layers, |layer| &layer.flow, &earlier, planner);
        let mut concurrency = applying(layers, |layer| &layer.concurrency, &earlier, planner);
        // As in Sentinel, the rule for an origin speaks before the one for all.
        flow.sort_by_key(|(loaded, _)| loaded.rule.origin.is_none());
        concurrency.sort_by_key(|(loaded, _)| loaded.rule.origin.is_none());
        let compiler =
            Self { layers, store, tables, earlier, flow, concurrency, named_origins: Default::default() };
        if planner.is_tracked() || planner.is_overflow() {
            compiler.track_named(planner);
            compiler.add_system(planner);
        }
        compiler.add_access(planner);
        compiler.add_flow(planner);
        compiler.add_concurrency(planner);
        compiler.add_breakers(planner);
        for layer in if planner.is_overflow() { layers } else { &[] } {
            list_patterns(&layer.access, &layer.source, planner);
            list_patterns(&layer.flow, &layer.source, planner);
            list_patterns(&layer.concurrency, &layer.source, planner);
            list_patterns(&layer.breaker, &layer.source, planner);
        }
    }

    /// Each limit's scope, and whether it is a dry run.
    fn scopes(&self) -> impl Iterator<Item = (ScopeFields<'a>, bool)> {
        let flow = self.flow.iter().map(|(loaded, _)| (loaded.rule.scope(), loaded.rule.dry_run));
        flow.chain(self.concurrency.iter().map(|(loaded, _)| (loaded.rule.scope(), loaded.rule.dry_run)))
    }

    fn track_named(&self, planner: &Planner<'_>) {
        let origins =
            self.scopes().filter_map(|(scope, _)| scope.origin).filter(|origin| *origin != OTHER_ORIGINS);
        let entrances = self.scopes().filter_map(|(scope, _)| scope.entrance);
        planner.track(&origins.collect::<Vec<_>>(), &entrances.collect::<Vec<_>>());
    }

    fn scope<R: ResourceRule>(&self, loaded: &Loaded<R>, planner: &Planner<'_>) -> Scope {
        let (is_dry_run, fields) = (loaded.is_dry_run(), loaded.fields());
        let named_by = |scopes: &mut dyn Iterator<Item = (ScopeFields<'_>, bool)>| {
            // A dry run must not exempt an origin from a rule that is enforced.
            let origins =
                scopes.filter(|(_, dry_run)| is_dry_run || !dry_run).filter_map(|(scope, _)| scope.origin);
            Arc::new(origins.filter(|origin| *origin != OTHER_ORIGINS).map(str::to_owned).collect())
        };
        let named = || match fields.pooled {
            // One state serves all its resources, so only rules of the same pattern can take an origin from it.
            true => {
                let flow = self.flow.iter().filter(|(it, _)| it.resource == loaded.resource());
                let concurrency = self.concurrency.iter().filter(|(it, _)| it.resource == loaded.resource());
                let flow = flow.map(|(it, _)| (it.scope(), it.dry_run));
                named_by(&mut flow.chain(concurrency.map(|(it, _)| (it.scope(), it.dry_run))))
            }
            false => Arc::clone(
                self.named_origins[usize::from(is_dry_run)].get_or_init(|| named_by(&mut self.scopes())),
            ),
        };
        if let Some(selector) = &loaded.selector {
            let layers = || self.layers.iter();
            selector
                .bind_groups(|name| layers().flat_map(|it| it.api_groups.paths_of(name)).cloned().collect());
        }
        Scope::new(fields, loaded.selector.as_ref(), named, planner)
    }

    /// Gives `build` the rule's last check on this resource, or a pooled rule's last check of all.
    fn build<R: ResourceRule>(
        &self,
        loaded: &Loaded<R>,
        build: impl FnOnce(Option<&Arc<dyn Check>>) -> Option<Arc<dyn Check>>,
    ) -> Option<Arc<dyn Check>> {
        if !loaded.fields().pooled {
            return build(self.earlier.of(loaded));
        }
        let mut common = lock(&loaded.common_check);
        *common = build(common.as_ref());
        common.clone()
    }

    fn add_access(&self, planner: &mut Planner<'_>) {
        for rule @ (loaded, _) in applying(self.layers, |layer| &layer.access, &self.earlier, planner) {
            let check = Arc::clone(
                lock(&loaded.common_check).get_or_insert_with(|| Arc::new(AccessCheck::new(loaded))),
            );
            add(rule, check, planner);
        }
    }

    fn add_system(&self, planner: &mut Planner<'_>) {
        for (layer, system) in self.layers.iter().filter_map(|layer| Some((layer, layer.system.as_ref()?))) {
            let name = RuleName::new(Kind::System).id(system.rule.id.as_deref());
            let label = planner.label(name.source(&layer.source).dry_run(system.rule.dry_run));
            planner.add(Stage::System, label, system.check(planner));
        }
    }

    fn add_flow(&self, planner: &mut Planner<'_>) {
        let mut namesakes: HashMap<(&str, String), usize> = HashMap::default();
        for &rule @ (loaded, _) in &self.flow {
            let scope_of = |loaded: &Loaded<FlowRule>| flow::scope_of(loaded, self.scope(loaded, planner));
            let local = |loaded: &Arc<Loaded<FlowRule>>, before: Option<&Arc<dyn Check>>| {
                flow::build(loaded, scope_of(loaded), before.and_then(flow::as_local), self.tables, planner)
            };
            let check = self.build(loaded, |before| {
                let Some(store) = self.store.filter(|_| loaded.shared) else {
                    return Some(local(loaded, before)?);
                };
                let resource = if loaded.pooled { &loaded.resource } else { planner.resource() };
                let identity = SharedCheck::identity_of(loaded);
                let number = namesakes.entry((resource, identity.clone())).or_default();
                *number += 1;
                let fallback = local(&SharedCheck::fallback_rule(loaded), before)?;
                let (resource, identity) =
                    (planner.limits().shorten(resource), format!("{number},{identity}"));
                let before = before.and_then(downcast);
                Some(SharedCheck::build(
                    loaded,
                    &resource,
                    identity,
                    scope_of(loaded),
                    store,
                    fallback,
                    before,
                ))
            });
            check.into_iter().for_each(|check| add(rule, check, planner));
        }
    }

    fn add_concurrency(&self, planner: &mut Planner<'_>) {
        let enforced =
            self.layers.iter().filter_map(|layer| layer.system.as_ref().filter(|it| !it.rule.dry_run));
        let queue_delay = enforced
            .filter_map(|system| system.rule.max_queue_delay)
            .min()
            .map(sluicegate_core::internal::nanos);
        for &rule @ (loaded, _) in &self.concurrency {
            let check = self.build(loaded, |before| {
                let (scope, before) = (self.scope(loaded, planner), before.and_then(downcast));
                Some(ConcurrencyCheck::build(loaded, scope, before, self.tables, queue_delay, planner)?)
            });
            check.into_iter().for_each(|check| add(rule, check, planner));
        }
    }

    fn add_breakers(&self, planner: &mut Planner<'_>) {
        let mut breakers = applying(self.layers, |layer| &layer.breaker, &self.earlier, planner);
        if breakers.iter().any(|(loaded, _)| !loaded.default && !loaded.dry_run) {
            breakers.retain(|(loaded, _)| !loaded.default);
        }
        for rule @ (loaded, _) in breakers {
            let label = label(rule, planner);
            let reporting = match loaded.pooled {
                true => {
                    (None, with_name(rule, |name| planner.pooled_breaker_reporter(&loaded.resource, &name)))
                }
                false => (Some(&label), planner.breaker_reporter(&label)),
            };
            let check = self.build(loaded, |before| {
                let (scope, before) = (self.scope(loaded, planner), before.and_then(downcast));
                Some(BreakerCheck::build(loaded, scope, reporting, before, self.tables, planner))
            });
            check.into_iter().for_each(|check| planner.add(Stage::Breaker, label.clone(), check));
        }
    }
}
