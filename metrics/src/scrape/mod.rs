//! One walk over an engine, which feeds either the text format or the structs of the `prometheus` crate.

mod collector;
mod family;
mod readings;
mod text;

pub use collector::Collector;
use family::Family;
use sluicegate_core::status::{RuleStatus, SourceStatus, Statistics};
use sluicegate_core::{BreakerState, Engine, Resource};
pub(crate) use text::render;

/// Names and values.
type Labels<'a> = [(&'a str, &'a str)];

/// Receives a scrape. A family with no series is to be left out.
trait Sink {
    /// Begins the family that the next series belong to.
    fn family(&mut self, family: &Family<'_>);
    fn value(&mut self, labels: &Labels<'_>, value: f64);
    fn latencies(&mut self, labels: &Labels<'_>, statistics: &Statistics);
}

/// A resource, read once for all families.
struct Row {
    resource: Resource,
    statistics: Statistics,
    rules: Vec<RuleStatus>,
}

fn scrape(engine: &Engine, sink: &mut impl Sink) {
    let mut resources = engine.resources();
    resources.sort_unstable_by(|a, b| a.name().cmp(b.name()));
    let read = |resource: Resource| Row { statistics: resource.totals(), rules: resource.rules(), resource };
    let rows: Vec<_> = resources.into_iter().map(read).collect();
    calls(&rows, sink);
    rules(&rows, sink);
    sources(&engine.sources(), sink);
    readings::export(engine.readings(), sink);
}

fn calls(rows: &[Row], sink: &mut impl Sink) {
    let each = || rows.iter().map(|row| (("resource", row.resource.name()), &row.statistics));

    sink.family(&family::PASSED);
    for (resource, statistics) in each() {
        sink.value(&[resource], statistics.total.passed as f64);
    }
    sink.family(&family::COMPLETED);
    for (resource, Statistics { total, .. }) in each() {
        let outcomes =
            [("success", total.succeeded), ("error", total.failed), ("cancelled", total.cancelled)];
        for (outcome, count) in outcomes {
            sink.value(&[resource, ("outcome", outcome)], count as f64);
        }
    }
    sink.family(&family::DURATION);
    for (resource, statistics) in each() {
        sink.latencies(&[resource], statistics);
    }
    sink.family(&family::IN_FLIGHT);
    for (resource, statistics) in each() {
        sink.value(&[resource], statistics.in_flight as f64);
    }
}

/// A family, and how to read its value from a `T` that has one.
type Column<T> = (Family<'static>, fn(&T) -> Option<f64>);

fn rules(rows: &[Row], sink: &mut impl Sink) {
    // A counter starts at 0 so that `rate()` sees the first refusal, and outlasts a change of `dry_run`.
    let counters: [Column<RuleStatus>; 2] = [
        (family::BLOCKED, |rule| (!rule.dry_run || rule.blocked > 0).then_some(rule.blocked as f64)),
        (family::WOULD_BLOCK, |rule| {
            (rule.dry_run || rule.would_block > 0).then_some(rule.would_block as f64)
        }),
    ];
    let gauges: [Column<RuleStatus>; 4] = [
        (family::LIMIT, |rule| rule.limit),
        (family::LIMIT_PERIOD, |rule| rule.per.map(|per| per.as_secs_f64())),
        (family::BREAKER_STATE, |rule| rule.breaker.map(breaker_code)),
        (family::RULE_KEYS, |rule| rule.keys.map(|keys| keys as f64)),
    ];
    let queues: [Column<RuleStatus>; 3] = [
        (family::QUEUE_LENGTH, |rule| Some(rule.queue?.waiting as f64)),
        (family::QUEUE_WAITS, |rule| Some(rule.queue?.waits as f64)),
        (family::QUEUE_WAIT_SECONDS, |rule| Some(rule.queue?.waited.as_secs_f64())),
    ];
    for (family, read) in counters.into_iter().chain(gauges).chain(queues) {
        sink.family(&family);
        let has_kind = family.labels.contains(&"kind");
        for row in rows {
            let resource = ("resource", row.resource.name());
            for (rule, value) in row.rules.iter().filter_map(|rule| Some((rule, read(rule)?))) {
                if has_kind {
                    sink.value(&[resource, ("kind", rule.kind.as_str()), ("rule", &rule.rule)], value);
                } else {
                    sink.value(&[resource, ("rule", &rule.rule)], value);
                }
            }
        }
    }
}

fn breaker_code(state: BreakerState) -> f64 {
    match state {
        BreakerState::Closed => 0.0,
        BreakerState::Open => 1.0,
        _ => 2.0,
    }
}

fn sources(sources: &[SourceStatus], sink: &mut impl Sink) {
    sink.family(&family::RULE_LOADS);
    for source in sources {
        for (result, count) in [("ok", source.loads), ("error", source.rejections)] {
            sink.value(&[("source", &source.name), ("result", result)], count as f64);
        }
    }
    let gauges: [Column<SourceStatus>; 6] = [
        (family::SOURCE_CONNECTED, |source| Some(source.connection_error.is_none().into())),
        (family::SOURCE_VALID, |source| Some(source.error.is_none().into())),
        (family::SOURCE_RULES, |source| Some(source.rules as f64)),
        (family::SOURCE_WARNINGS, |source| Some(source.warnings.len() as f64)),
        (family::SOURCE_SILENT_RULES, |source| {
            (source.silent_rules > 0).then_some(source.silent_rules as f64)
        }),
        (family::SOURCE_LOADED, |source| source.loaded_at.map(|at| at.as_secs_f64())),
    ];
    for (family, read) in gauges {
        sink.family(&family);
        for source in sources {
            if let Some(value) = read(source) {
                sink.value(&[("source", &source.name)], value);
            }
        }
    }
}

/// The calls in a latency histogram. `calls_ended` is read apart from the buckets, so it may differ.
fn latency_count(statistics: &Statistics) -> u64 {
    statistics.latency_histogram().last().map_or(0, |(_, calls)| calls)
}
