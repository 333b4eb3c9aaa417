//! The last five minutes of every resource, in bounded memory.
//!
//! A sample that stores many values is followed by a longer step, so the window never holds much more than
//! `VALUES_A_SECOND` for each of its seconds, however many resources are busy.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use serde::Serialize;
use sluicegate_core::status::{Counts, RuleStatus};
use sluicegate_core::{Engine, Resource};

use super::track::{Gain, Point, Tick, Track};

const WINDOW: Duration = Duration::from_secs(300);
const VALUES_A_SECOND: usize = 2_000;
/// Bounds the time spent on reading resources, idle ones too.
const READS_A_SECOND: usize = 20_000;
/// Rates over a shorter span would be noise.
const SHORTEST_SPAN: Duration = Duration::from_millis(500);

/// An engine at one moment. It is read before the history is locked, because that runs users' slots.
pub(super) struct Sample {
    at: Duration,
    resources: Vec<Observed>,
}

#[cfg_attr(test, derive(Clone))]
struct Observed {
    resource: Resource,
    totals: Counts,
    in_flight: u64,
    rules: Vec<RuleStatus>,
}

impl Sample {
    pub(super) fn of(engine: &Engine) -> Self {
        let observe = |resource: Resource| {
            let statistics = resource.totals();
            Observed {
                totals: statistics.total,
                in_flight: statistics.in_flight,
                rules: resource.rules(),
                resource,
            }
        };
        Self { at: engine.now(), resources: engine.resources().into_iter().map(observe).collect() }
    }
}

/// One sample, summed over all resources.
struct Moment {
    tick: Tick,
    at: Duration,
    all: Point,
}

pub(super) struct History {
    tick: Tick,
    sampled_at: Duration,
    step: Duration,
    moments: VecDeque<Moment>,
    tracks: HashMap<Box<str>, Track>,
}

/// Points as columns, the way a chart takes them. `time` is in seconds since the Unix epoch.
#[derive(Debug, Default, Serialize)]
pub(super) struct Series {
    time: Vec<f64>,
    passed: Vec<f32>,
    blocked: Vec<f32>,
    errors: Vec<f32>,
    latency_ms: Vec<Option<f32>>,
    in_flight: Vec<u32>,
}

impl History {
    /// Takes the totals that the first rates are measured from.
    pub(super) fn starting_from(engine: &Engine) -> Self {
        let Sample { at, resources } = Sample::of(engine);
        let tracks = resources.into_iter().map(|Observed { resource, totals, in_flight, rules }| {
            let mut track = Track::default();
            track.record(0, Gain::between(&totals, &totals, in_flight).over(SHORTEST_SPAN), &rules);
            track.totals = totals;
            (resource.name().into(), track)
        });
        let step = Duration::from_secs(1);
        Self { tick: 0, sampled_at: at, step, moments: VecDeque::new(), tracks: tracks.collect() }
    }

    pub(super) fn record(&mut self, Sample { at, resources }: Sample) {
        let span = at.saturating_sub(self.sampled_at);
        if span < SHORTEST_SPAN {
            return;
        }
        let tick = self.tick + 1;
        let (mut all, mut stored) = (Gain::default(), 0);
        for Observed { resource, totals, in_flight, rules } in &resources {
            let track = match self.tracks.get_mut(resource.name()) {
                Some(track) => track,
                None => self.tracks.entry(resource.name().into()).or_default(),
            };
            let gain = Gain::between(&track.totals, totals, *in_flight);
            track.totals = *totals;
            stored += track.record(tick, gain.over(span), rules);
            all.add(&gain);
        }
        self.moments.push_back(Moment { tick, at, all: all.over(span) });
        self.moments.retain(|moment| at - moment.at <= WINDOW);
        let oldest = self.moments.front().map_or(tick, |moment| moment.tick);
        self.tracks.retain(|_, track| {
            track.forget_before(oldest);
            track.seen == tick
        });

        let seconds = stored.div_ceil(VALUES_A_SECOND).max(resources.len().div_ceil(READS_A_SECOND)).max(1);
        (self.tick, self.sampled_at, self.step) = (tick, at, Duration::from_secs(seconds as u64));
    }

    /// The time until the next sample, in whole seconds.
    pub(super) fn step(&self) -> Duration {
        self.step
    }

    pub(super) fn track(&self, resource: &str) -> Option<&Track> {
        self.tracks.get(resource)
    }

    pub(super) fn tracks(&self) -> impl ExactSizeIterator<Item = (&str, &Track)> {
        self.tracks.iter().map(|(name, track)| (&**name, track))
    }

    /// The samples in the window, oldest first.
    pub(super) fn ticks(&self) -> impl Iterator<Item = Tick> {
        self.moments.iter().map(|moment| moment.tick)
    }

    /// The samples of the last `span`, oldest first.
    pub(super) fn recent_ticks(&self, span: Duration) -> impl Iterator<Item = Tick> {
        let recent = self.moments.iter().filter(move |moment| self.sampled_at - moment.at < span);
        recent.map(|moment| moment.tick)
    }

    pub(super) fn latest_of_all(&self) -> Point {
        self.moments.back().map(|moment| moment.all).unwrap_or_default()
    }

    pub(super) fn series_of_all(&self) -> Series {
        self.series(|moment| moment.all)
    }

    pub(super) fn series_of(&self, track: &Track) -> Series {
        self.series(|moment| track.at(moment.tick))
    }

    fn series(&self, point_at: impl Fn(&Moment) -> Point) -> Series {
        let mut series = Series::default();
        for moment in &self.moments {
            let point = point_at(moment);
            series.time.push(moment.at.as_millis() as f64 / 1e3);
            series.passed.push(point.passed);
            series.blocked.push(point.blocked);
            series.errors.push(point.errors);
            series.latency_ms.push(point.latency_ms);
            series.in_flight.push(point.in_flight);
        }
        series
    }
}

#[cfg(test)]
mod tests;
