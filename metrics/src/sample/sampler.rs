//! Reads an engine at each whole second, and tells what it has gained.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::time::Duration;

use sluicegate_core::status::{RuleDetails, RuleStatus, SourceStatus, Statistics};
use sluicegate_core::{Engine, Kind};

use super::{MAX_KEYS, MAX_RESOURCES, MAX_RULES, MAX_SOURCES, MAX_WARNINGS, Resource, Rule, Sample, Source};
use crate::ticker::Ticker;

const SECOND: Duration = Duration::from_secs(1);
const LONGEST_TEXT: usize = 500;

pub(crate) fn start(
    engine: &Engine,
    shows_keys: bool,
    mut take: impl FnMut(Sample) + Send + 'static,
) -> io::Result<Ticker> {
    let mut sampler = Sampler::new(engine, shows_keys);
    Ticker::start(
        "sluicegate-sample",
        engine,
        || SECOND,
        move || sampler.next().into_iter().for_each(&mut take),
    )
}

/// The running totals of a resource, and what each of its rules has refused.
#[derive(Default)]
struct Totals {
    statistics: Statistics,
    refused: Vec<(String, u64)>,
}

struct Sampler {
    engine: Engine,
    keys: usize,
    read_at: Duration,
    totals: HashMap<String, Totals>,
    /// Takes turns with `totals`. Megabytes that are allocated anew each second would make resident memory creep.
    spare: HashMap<String, Totals>,
}

impl Sampler {
    fn new(engine: &Engine, shows_keys: bool) -> Self {
        let keys = if shows_keys { MAX_KEYS } else { 0 };
        let mut sampler = Self {
            engine: engine.clone(),
            keys,
            read_at: engine.now(),
            totals: HashMap::new(),
            spare: HashMap::new(),
        };
        // What happened before is no part of the first second.
        sampler.gains();
        sampler
    }

    /// `None` within the second that was read last.
    fn next(&mut self) -> Option<Sample> {
        let now = self.engine.now();
        if now.as_secs() == self.read_at.as_secs() {
            return None;
        }
        let (resources, omitted) = self.gains();
        let seconds = now.abs_diff(std::mem::replace(&mut self.read_at, now)).as_secs_f64();
        let sources = self.engine.sources().into_iter().take(MAX_SOURCES).map(source).collect();
        Some(Sample { time: now.as_secs(), seconds, resources, omitted, sources })
    }

    /// Of the busiest resources that have calls or a rule of their own, and how many more there are. A slot that
    /// panics leaves the totals as they were.
    fn gains(&mut self) -> (Vec<Resource>, usize) {
        let (mut all_totals, mut gains, mut omitted) = (std::mem::take(&mut self.spare), Vec::new(), 0);
        let unseen = Totals::default();
        for resource in self.engine.resources() {
            let (name, before) = (resource.name(), self.totals.get(resource.name()).unwrap_or(&unseen));
            let (statistics, mut details) = (resource.totals(), resource.rule_details(self.keys));
            details.truncate(MAX_RULES);
            let mut gain = gain(name, &before.statistics, &statistics);
            let refused =
                details.iter().map(|it| (it.status.rule.clone(), it.status.blocked + it.status.would_block));
            let totals = Totals { statistics, refused: refused.collect() };
            gain.rules = details.into_iter().map(|details| rule(details, &before.refused)).collect();
            let has_own_rule = gain.rules.iter().any(|rule| rule.kind != Kind::System.as_str());
            if has_own_rule || gain.passed + gain.blocked + gain.ended + gain.in_flight > 0 {
                gains.push(gain);
            }
            if gains.len() == 2 * MAX_RESOURCES {
                omitted += keep_busiest(&mut gains);
            }
            all_totals.insert(name.to_owned(), totals);
        }
        self.spare = std::mem::replace(&mut self.totals, all_totals);
        self.spare.clear();
        omitted += keep_busiest(&mut gains);
        (gains, omitted)
    }
}

/// Returns how many it has left out.
fn keep_busiest(gains: &mut Vec<Resource>) -> usize {
    gains.sort_by_key(|it| Reverse((it.passed + it.blocked, it.in_flight)));
    gains.drain(MAX_RESOURCES.min(gains.len())..).count()
}

fn gain(name: &str, before: &Statistics, now: &Statistics) -> Resource {
    // Totals fall only if the resource was evicted and has come back.
    let is_new = now.total.passed < before.total.passed || now.total.blocked < before.total.blocked;
    let before = if is_new { &Statistics::default() } else { before };
    let mut within_last_bound = 0;
    let buckets = now.latency_histogram().zip(before.latency_histogram()).map(|((_, now), (_, before))| {
        let within = now.saturating_sub(before);
        within.saturating_sub(std::mem::replace(&mut within_last_bound, within))
    });
    let mut latencies: Vec<_> = buckets.collect();
    while latencies.pop_if(|calls| *calls == 0).is_some() {}
    let (total, earlier) = (&now.total, &before.total);
    Resource {
        name: name.to_owned(),
        passed: total.passed - earlier.passed,
        blocked: total.blocked - earlier.blocked,
        failed: total.failed.saturating_sub(earlier.failed),
        ended: total.calls_ended.saturating_sub(earlier.calls_ended),
        latency_ms: total.latency.saturating_sub(earlier.latency).as_micros() as f64 / 1e3,
        latencies,
        in_flight: now.in_flight,
        rules: Vec::new(),
    }
}

fn rule(RuleDetails { status, description, hot_keys, .. }: RuleDetails, before: &[(String, u64)]) -> Rule {
    let refused = status.blocked + status.would_block;
    let before = before.iter().find(|(rule, count)| *rule == status.rule && *count <= refused);
    Rule {
        kind: status.kind.as_str().to_owned(),
        description: shortened(description),
        dry_run: status.dry_run,
        blocked: refused - before.map_or(0, |(_, count)| *count),
        limit: whole_limit(&status),
        shared: status.shared,
        breaker: status.breaker.map(|state| state.as_str().to_owned()),
        waiting: status.queue.map_or(0, |queue| queue.waiting),
        keys: hot_keys.into_iter().take(MAX_KEYS).map(|hot| (hot.key, hot.hits)).collect(),
        rule: status.rule,
    }
}

/// A rule's limit on all calls of its resource: permits a second, or calls in flight.
pub(crate) fn whole_limit(status: &RuleStatus) -> Option<f64> {
    let limit = status.limit.filter(|limit| limit.is_finite() && !status.scoped && status.by.is_none())?;
    match status.kind {
        Kind::Flow => Some(limit / status.per?.as_secs_f64()),
        Kind::Concurrency => Some(limit),
        _ => None,
    }
}

fn source(status: SourceStatus) -> Source {
    Source {
        name: shortened(status.name),
        digest: status.digest,
        error: status.error.map(shortened),
        connection_error: status.connection_error.map(shortened),
        warnings: status.warnings.into_iter().take(MAX_WARNINGS).map(shortened).collect(),
    }
}

fn shortened(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(LONGEST_TEXT));
    text
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use sluicegate_core::ManualClock;
    use sluicegate_core::slot::{Attempt, Check, Decision, Planner, RuleName, Slot, Stage};
    use sluicegate_slots::{FlowRule, RuleSet};

    use super::*;

    fn engine() -> (Engine, ManualClock) {
        let clock = ManualClock::new();
        let engine = Engine::with_clock(clock.clone());
        let rules = RuleSet::new().with(FlowRule::new("a", 120).per(60 * SECOND).id("all"));
        engine.load(rules.with(FlowRule::new("a", 2).by("user"))).unwrap();
        (engine, clock)
    }

    #[test]
    fn a_sample_holds_only_what_its_second_gained() {
        let (engine, clock) = engine();
        let call = || engine.call("a").key("user", "ann").try_enter();
        drop((call(), call(), call(), engine.try_enter("idle")));
        clock.advance(5 * SECOND);
        let mut sampler = Sampler::new(&engine, false);
        let calls = [call(), call(), call(), call(), call()];
        clock.advance(Duration::from_millis(7));
        drop(calls);
        assert_eq!(sampler.next(), None);
        clock.advance(Duration::from_millis(993));

        let sample = sampler.next().unwrap();
        let [a] = &sample.resources[..] else { panic!("{sample:?}") };
        assert_eq!((sample.seconds, a.passed, a.blocked, a.ended, a.latency_ms), (1.0, 2, 3, 2, 14.0));
        assert_eq!(a.latencies, [0, 0, 0, 0, 0, 2]);
        let rules: Vec<_> = a.rules.iter().map(|rule| (rule.limit, rule.blocked, rule.keys.len())).collect();
        assert_eq!(rules, [(None, 3, 0), (Some(2.0), 0, 0)]);
    }

    #[test]
    fn a_slot_that_panics_once_does_not_turn_the_totals_into_one_second() {
        #[derive(Clone, Default)]
        struct Faulty(Arc<AtomicBool>);
        impl Slot for Faulty {
            fn plan(&self, planner: &mut Planner<'_>) {
                let label = planner.label(RuleName::new(Kind::Custom("own")));
                planner.add(Stage::Limit, label, Arc::new(self.clone()));
            }
        }
        impl Check for Faulty {
            fn reserve(&self, _attempt: &Attempt<'_>) -> Decision {
                Decision::Pass
            }
            fn describe(&self) -> String {
                assert!(!self.0.swap(false, Relaxed));
                String::new()
            }
        }
        let ((engine, clock), slot) = (engine(), Faulty::default());
        engine.add_slot(slot.clone());
        (0..5).for_each(|_| drop(engine.try_enter("a")));
        let mut sampler = Sampler::new(&engine, false);
        drop(engine.try_enter("a"));
        clock.advance(SECOND);
        slot.0.store(true, Relaxed);
        assert!(catch_unwind(AssertUnwindSafe(|| sampler.next())).is_err());
        clock.advance(SECOND);
        let sample = sampler.next().unwrap();
        assert_eq!((sample.seconds, sample.resources[0].passed), (2.0, 1));
    }

    #[test]
    fn keys_are_sent_only_if_the_program_says_so() {
        let (engine, clock) = engine();
        let samplers = [false, true].map(|shows_keys| Sampler::new(&engine, shows_keys));
        drop(engine.call("a").key("user", "ann@example.com").try_enter());
        clock.advance(SECOND);
        let texts = samplers.map(|mut sampler| serde_json::to_string(&sampler.next()).unwrap());
        assert_eq!(texts.map(|text| text.contains("ann@example.com")), [false, true]);
    }

    #[test]
    fn past_the_bound_the_busiest_resources_are_kept() {
        let (engine, clock) = engine();
        let mut sampler = Sampler::new(&engine, false);
        (0..3 * MAX_RESOURCES + 9).for_each(|number| drop(engine.try_enter(&number.to_string())));
        drop([engine.try_enter("busy"), engine.try_enter("busy")]);
        clock.advance(SECOND);
        let sample = sampler.next().unwrap();
        assert_eq!(
            (sample.resources.len(), sample.omitted, &*sample.resources[0].name),
            (MAX_RESOURCES, 2 * MAX_RESOURCES + 11, "busy")
        );
    }

    #[test]
    fn the_reports_latency_buckets_are_the_engines() {
        let statistics = Statistics::default();
        let bounds =
            statistics.latency_histogram().filter_map(|(bound, _)| Some(bound?.as_micros() as f64 / 1e3));
        assert_eq!(bounds.collect::<Vec<_>>(), crate::sample::LATENCY_BOUNDS);
    }
}
