//! Limits on calls in a period. Each algorithm is a [`Meter`], and [`FlowCheck`] puts any of them to work.

mod adjustment;
mod backlog;
mod calendar_window;
mod carry_over;
mod check;
mod deferred;
mod eviction;
mod lease;
mod log;
mod meter;
mod pacer;
mod related;
mod settings;
mod shared;
mod token_bucket;
mod vacancies;
mod warm_up;
mod window;

use std::sync::Arc;

use calendar_window::CalendarWindow;
use carry_over::assemble;
pub(crate) use carry_over::{LocalFlow, last_second};
use check::FlowCheck;
use lease::LeasedWindow;
use log::SlidingLog;
pub(crate) use meter::{Demand, Meter};
use pacer::Pacer;
use related::Related;
use settings::FlowSettings;
pub(crate) use shared::SharedCheck;
pub use shared::{SharedRule, SharedStore};
use sluicegate_core::slot::{Check, Planner};
use token_bucket::TokenBucket;
pub(crate) use window::{Counts, Window};

use crate::book::Loaded;
use crate::calendar::Calendar;
use crate::keyed::{States, TableSettings};
use crate::observed::{Observed, Relation};
use crate::scope::Scope;
use crate::{Algorithm, FlowRule};

/// A check as a flow check of this process, which a shared rule has too, for when its store is away.
pub(crate) fn as_local(check: &Arc<dyn Check>) -> Option<Arc<dyn LocalFlow>> {
    fn of<M: Meter>(check: &Arc<dyn Check>) -> Option<Arc<dyn LocalFlow>> {
        crate::book::downcast::<FlowCheck<M>>(check).map(|check| check as _)
    }
    let kinds = [
        of::<Window>,
        of::<LeasedWindow>,
        of::<SlidingLog>,
        of::<TokenBucket>,
        of::<Pacer>,
        of::<Related>,
        of::<CalendarWindow>,
    ];
    let local = kinds.into_iter().find_map(|of| of(check));
    local.or_else(|| Some(crate::book::downcast::<SharedCheck>(check)?.local()))
}

/// The calls that a flow rule counts, with two habits of Sentinel's: it paces all other origins in one queue, and its
/// default window for an entrance counts every origin there.
pub(crate) fn scope_of(rule: &FlowRule, scope: Scope) -> Scope {
    let counts_like_statistics =
        rule.matches_statistics() && rule.max_wait.is_zero() && !rule.dry_run && !rule.shared;
    match rule.algorithm {
        _ if rule.by.is_some() => scope,
        _ if rule.related.is_some() => scope.across_origins(),
        Algorithm::LeakyBucket => scope.across_origins(),
        _ if counts_like_statistics && rule.entrance.is_some() => scope.counting_all_origins(),
        _ => scope,
    }
}

/// The check that enforces a rule in this process. `before` is the check of the same rule in the last plan.
pub(crate) fn build(
    loaded: &Arc<Loaded<FlowRule>>,
    scope: Scope,
    before: Option<Arc<dyn LocalFlow>>,
    tables: &TableSettings,
    planner: &Planner<'_>,
) -> Option<Arc<dyn LocalFlow>> {
    let rule = &loaded.rule;
    let observed = Observed::new(rule.scope(), &scope, planner)?;
    let is_unchanged = |before: &FlowSettings| {
        Arc::ptr_eq(&before.loaded, loaded)
            && before.scope.has_origins_of(&scope)
            && before.observed.relation() == observed.relation()
    };
    if before.as_ref().is_some_and(|before| is_unchanged(before.settings())) {
        return before;
    }
    let related = observed.fixed().filter(|_| observed.relation() == Relation::Related).cloned();
    let settings =
        FlowSettings::new(loaded, scope, observed, before.as_ref().map(|before| before.settings()));
    let before = before.as_deref().filter(|before| before.settings().scope.has_keys_of(&settings.scope));
    let keyed = settings.scope.is_keyed();
    if let Some(calendar) = Calendar::of(rule) {
        return Some(Arc::new(assemble(
            settings,
            CalendarWindow::new(rule, calendar),
            before,
            tables,
            planner,
        )));
    }
    Some(match (rule.algorithm, related) {
        (Algorithm::LeakyBucket, _) => {
            Arc::new(assemble(settings, Pacer::new(rule), before, tables, planner))
        }
        (_, Some(stats)) => Arc::new(assemble(settings, Related(stats), before, tables, planner)),
        (Algorithm::SlidingLog, _) => {
            Arc::new(assemble(settings, SlidingLog::new(rule, keyed), before, tables, planner))
        }
        (Algorithm::TokenBucket, _) => {
            let meter = TokenBucket::new(loaded, Arc::clone(&settings.deferred));
            Arc::new(assemble(settings, meter, before, tables, planner))
        }
        (Algorithm::SlidingWindow | Algorithm::FixedWindow, _) => {
            let FlowCheck { settings, meter, states } =
                assemble(settings, Window::new(rule), before, tables, planner);
            match &states {
                States::Single(counts)
                    if LeasedWindow::suits(rule) && !settings.scope.counts_all_origins() =>
                {
                    Arc::new(FlowCheck {
                        settings,
                        meter: LeasedWindow::new(meter, Arc::clone(counts)),
                        states,
                    })
                }
                _ => Arc::new(FlowCheck { settings, meter, states }),
            }
        }
    })
}
