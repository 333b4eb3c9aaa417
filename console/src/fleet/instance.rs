//! What is remembered of one instance: its last few seconds.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::Serialize;
use sluicegate_metrics::sample::{Resource, Sample};

use super::Figures;

/// Rates are means over so many samples.
const SAMPLES_KEPT: usize = 3;
/// An instance that has been silent for longer is gone.
const LONGEST_SILENCE: f64 = 5.0;
/// A clock that is off by less is left alone, or its seconds would jump back and forth.
const TOLERATED_SKEW: f64 = 1.5;
/// Two delays agree within this. It is under the second by which those of reports that come in a batch differ.
const AGREEMENT: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Runtime {
    Sluicegate,
    Sentinel,
}

/// Cheap to clone, so that a page is worked out with no lock held.
#[derive(Debug, Clone)]
pub(crate) struct Instance {
    pub(crate) runtime: Runtime,
    pub(crate) heard_at: f64,
    /// The whole seconds by which its clock is behind the console's.
    skew: i64,
    /// The `sent_at` and the delay of the last report, if that was longer than `skew` explains.
    delayed: Option<(f64, f64)>,
    /// Oldest first, with times by the console's clock.
    samples: VecDeque<Arc<Sample>>,
    /// The time of the latest sample by its own clock, which tells a repeat.
    own_time: Option<u64>,
    /// The latest second that it has given to the history.
    counted_until: u64,
    /// When the latest sample was sent, which tells one that is sent again from another process's.
    sent_at: f64,
    /// The last two times that another sample came for a second that had one. A restart can explain one.
    clashes: [f64; 2],
}

/// A sample stands for whole seconds, so that a limit of 100 does not read as 99.9.
pub(super) fn whole_seconds(sample: &Sample) -> f64 {
    sample.seconds.round().max(1.0)
}

impl Instance {
    pub(super) fn new(runtime: Runtime, now: f64) -> Self {
        Self {
            runtime,
            heard_at: now,
            skew: 0,
            delayed: None,
            samples: VecDeque::new(),
            own_time: None,
            counted_until: 0,
            sent_at: 0.0,
            clashes: [f64::MIN; 2],
        }
    }

    /// Gives the sample back by the console's clock, unless the history has that second of this instance already.
    pub(super) fn take(&mut self, mut sample: Sample, sent_at: f64, now: f64) -> Option<Arc<Sample>> {
        self.follow_clock(sent_at, now);
        if !self.is_live(now) {
            self.samples.clear();
            self.own_time = None;
        }
        self.heard_at = now;
        if let Some(latest) = self.own_time.filter(|latest| *latest >= sample.time) {
            // Another process gives the same second, or has a clock of its own.
            let is_of_another = sent_at != self.sent_at && (latest == sample.time || self.delayed.is_some());
            if is_of_another && self.runtime == Runtime::Sluicegate {
                self.clashes = [self.clashes[1], now];
            }
            return None;
        }
        (self.own_time, self.sent_at) = (Some(sample.time), sent_at);
        // Within the tolerance a clock may be a little ahead.
        let latest_possible = (now + TOLERATED_SKEW + 1.0) as u64;
        sample.time = sample.time.saturating_add_signed(self.skew).min(latest_possible);
        let is_counted = (sample.time..=latest_possible).contains(&self.counted_until);
        if !is_counted {
            self.counted_until = sample.time;
        }
        if let Some(earlier) = self.samples.back_mut().map(Arc::make_mut) {
            earlier.sources = Vec::new();
            earlier.resources.iter_mut().for_each(|resource| resource.rules = Vec::new());
        }
        self.samples.push_back(Arc::new(sample));
        if self.samples.len() > SAMPLES_KEPT {
            self.samples.pop_front();
        }
        self.samples.back().filter(|_| !is_counted).cloned()
    }

    /// A late report may only have been held up, so it takes two in a row to move the skew. An early one cannot have.
    fn follow_clock(&mut self, sent_at: f64, now: f64) {
        let (delay, before) = (now - sent_at, self.delayed.take());
        let unexplained = delay - self.skew as f64;
        if unexplained.abs() <= TOLERATED_SKEW {
            return;
        }
        let is_confirmed =
            before.is_some_and(|(sent, before)| sent != sent_at && (delay - before).abs() <= AGREEMENT);
        if is_confirmed {
            // Its clock was set back, so its seconds come round again.
            self.own_time = None;
        }
        if is_confirmed || unexplained < 0.0 || self.samples.is_empty() {
            self.skew = delay.round() as i64;
        } else {
            self.delayed = Some((sent_at, delay));
        }
    }

    /// Keeps only what is listed of one that is gone: its sources.
    pub(super) fn forget_figures(&mut self) {
        self.samples.drain(..self.samples.len().saturating_sub(1));
        if let Some(latest) = self.samples.back_mut().filter(|latest| !latest.resources.is_empty()) {
            Arc::make_mut(latest).resources = Vec::new();
        }
    }

    pub(crate) fn is_live(&self, now: f64) -> bool {
        (now - self.heard_at).abs() <= LONGEST_SILENCE
    }

    pub(crate) fn is_name_shared(&self, now: f64) -> bool {
        (now - self.clashes[0]).abs() <= LONGEST_SILENCE
    }

    pub(crate) fn latest(&self) -> Option<&Sample> {
        self.samples.back().map(|sample| &**sample)
    }

    /// The seconds that its latest sample stands for.
    pub(crate) fn latest_span(&self) -> f64 {
        self.latest().map_or(1.0, whole_seconds)
    }

    /// Gives `add` each resource of each sample, with a function that adds it to figures for a second.
    pub(crate) fn visit<'a>(&'a self, mut add: impl FnMut(&'a Resource, &dyn Fn(&mut Figures))) {
        let seconds = self.samples.iter().map(|sample| whole_seconds(sample)).sum();
        for (age, sample) in self.samples.iter().rev().enumerate() {
            for resource in &sample.resources {
                add(resource, &|figures| {
                    figures.add_calls(resource, seconds);
                    if age == 0 {
                        figures.add_state(resource);
                    }
                });
            }
        }
    }
}
