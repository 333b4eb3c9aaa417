//! The applications and instances that report, within stated bounds.

mod figures;
mod instance;
mod report;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

pub(crate) use figures::{Figures, Rates};
use instance::whole_seconds;
pub(crate) use instance::{Instance, Runtime};
use sluicegate_core::internal::lock;
use sluicegate_metrics::sample::{Report, Sample};

use crate::Error;
use crate::problem::{Problem, Result};

pub(crate) const MAX_APPS: usize = 200;
pub(crate) const MAX_INSTANCES: usize = 1000;
/// Over all applications, and in one.
const MAX_RESOURCES: usize = 20_000;
pub(crate) const MAX_RESOURCES_IN_APP: usize = 2000;
const LONGEST_RESOURCE: usize = 1024;
/// The memory for the latest reports of all instances, of which each has an equal share.
const REPORTS_BYTES: usize = 256 << 20;
/// A second that is reported later than this is left out of the history.
pub(crate) const LATEST_ARRIVAL: u64 = 10;
/// How long an instance that is gone stays listed, and a silent resource keeps its place under the bounds.
const INSTANCE_MEMORY: f64 = 3600.0;
const RESOURCE_MEMORY: u64 = 60;

/// One second of an application, which takes reports until it is too late.
#[derive(Default)]
struct Second {
    whole: Figures,
    resources: HashMap<Arc<str>, Figures>,
    is_stored: bool,
}

/// A second of an application that is over.
pub(crate) struct SettledSecond {
    pub(crate) time: u64,
    pub(crate) app: String,
    pub(crate) whole: Figures,
    pub(crate) resources: HashMap<Arc<str>, Figures>,
}

#[derive(Default)]
struct App {
    /// Named on the command line, so it stays without instances.
    is_declared: bool,
    instances: BTreeMap<String, Instance>,
    /// When each was last reported.
    resources: HashMap<Arc<str>, u64>,
    seconds: BTreeMap<u64, Second>,
}

pub(crate) struct Fleet {
    apps: Mutex<BTreeMap<String, App>>,
    /// Earlier seconds may be stored already, with more instances' figures than can still come.
    started_at: u64,
}

impl Fleet {
    pub(crate) fn new<'a>(declared: impl Iterator<Item = &'a String>, now: u64) -> Result<Self, Error> {
        let apps: BTreeMap<_, _> =
            declared.map(|name| (name.clone(), App { is_declared: true, ..App::default() })).collect();
        if apps.len() > MAX_APPS {
            return Err(format!("a console takes at most {MAX_APPS} applications").into());
        }
        Ok(Self { apps: apps.into(), started_at: now })
    }

    pub(crate) fn take(&self, app: &str, report: Report, runtime: Runtime, now: f64) -> Result {
        report::check(app, &report)?;
        let Report { instance: id, sent_at, mut sample, .. } = report;
        let mut apps = lock(&self.apps);
        if !apps.get(app).is_some_and(|known| known.instances.contains_key(&id)) {
            make_room(&mut apps, app, now)?;
        }
        report::fit(&mut sample, REPORTS_BYTES / (count_instances(&apps) + 1));
        let room = MAX_RESOURCES.saturating_sub(apps.values().map(|app| app.resources.len()).sum());
        let app = apps.entry(app.to_owned()).or_default();
        app.admit_resources(&mut sample, room, now as u64);
        let instance = app.instances.entry(id).or_insert_with(|| Instance::new(runtime, now));
        if let Some(sample) = instance.take(sample, sent_at, now) {
            // A start that is still to come was read from a clock that was ahead.
            let started_at = if self.started_at <= now as u64 { self.started_at } else { 0 };
            app.add_to_seconds(&sample, (now as u64).saturating_sub(LATEST_ARRIVAL).max(started_at));
        }
        Ok(())
    }

    /// Each application with its instances.
    pub(crate) fn all(&self) -> Vec<(String, BTreeMap<String, Instance>)> {
        lock(&self.apps).iter().map(|(name, app)| (name.clone(), app.instances.clone())).collect()
    }

    pub(crate) fn instances(&self, app: &str) -> Result<BTreeMap<String, Instance>> {
        let found = lock(&self.apps).get(app).map(|app| app.instances.clone());
        found.ok_or_else(|| Problem::not_found(format!("no application {app:?} is declared or reports")))
    }

    /// Forgets what is old, and gives the seconds that are over and have changed since they were last given.
    pub(crate) fn settle(&self, now: f64) -> Vec<SettledSecond> {
        let (this_second, mut changed) = (now as u64, Vec::new());
        lock(&self.apps).retain(|name, app| {
            for (time, second) in
                app.seconds.range_mut(..=this_second).filter(|(_, second)| !second.is_stored)
            {
                second.is_stored = true;
                let (whole, resources) = (second.whole.clone(), second.resources.clone());
                changed.push(SettledSecond { time: *time, app: name.clone(), whole, resources });
            }
            // In both directions, since the clock may have been set back.
            app.seconds.retain(|time, _| time.abs_diff(this_second) <= LATEST_ARRIVAL);
            app.resources.retain(|_, seen| seen.abs_diff(this_second) <= RESOURCE_MEMORY);
            app.instances.retain(|_, instance| (now - instance.heard_at).abs() < INSTANCE_MEMORY);
            app.instances.values_mut().filter(|it| !it.is_live(now)).for_each(Instance::forget_figures);
            app.is_declared || !app.instances.is_empty()
        });
        changed
    }
}

impl App {
    /// Leaves out the resources that are new and find no place, and counts them.
    fn admit_resources(&mut self, sample: &mut Sample, room: usize, now: u64) {
        let most = MAX_RESOURCES_IN_APP.min(self.resources.len() + room);
        let reported = sample.resources.len();
        sample.resources.retain(|resource| match self.resources.get_mut(resource.name.as_str()) {
            Some(seen) => {
                *seen = now;
                true
            }
            None => {
                let fits = self.resources.len() < most && resource.name.len() <= LONGEST_RESOURCE;
                self.resources.extend(fits.then(|| (resource.name.as_str().into(), now)));
                fits
            }
        });
        sample.omitted = sample.omitted.saturating_add(reported - sample.resources.len());
    }

    fn add_to_seconds(&mut self, sample: &Sample, after: u64) {
        let seconds = whole_seconds(sample);
        for time in sample.time.saturating_sub(seconds as u64).max(after) + 1..=sample.time {
            let second = self.seconds.entry(time).or_default();
            second.is_stored = false;
            for resource in &sample.resources {
                let Some((name, _)) = self.resources.get_key_value(resource.name.as_str()) else { continue };
                for figures in [&mut second.whole, second.resources.entry(Arc::clone(name)).or_default()] {
                    figures.add_calls(resource, seconds);
                    figures.add_state(resource);
                }
            }
        }
    }
}

fn count_instances(apps: &BTreeMap<String, App>) -> usize {
    apps.values().map(|app| app.instances.len()).sum()
}

/// For one more instance of `name`. What is gone gives way to what is live.
fn make_room(apps: &mut BTreeMap<String, App>, name: &str, now: f64) -> Result {
    let lacks_app = |apps: &BTreeMap<String, App>| apps.len() >= MAX_APPS && !apps.contains_key(name);
    let lacks_instance = |apps: &BTreeMap<String, App>| count_instances(apps) >= MAX_INSTANCES;
    if lacks_app(apps) || lacks_instance(apps) {
        apps.retain(|_, app| {
            app.instances.retain(|_, instance| instance.is_live(now));
            app.is_declared || !app.instances.is_empty()
        });
    }
    match (lacks_app(apps), lacks_instance(apps)) {
        (true, _) => Err(Problem::full(format!("the console has {MAX_APPS} applications already"))),
        (_, true) => Err(Problem::full(format!("the console has {MAX_INSTANCES} instances already"))),
        _ => Ok(()),
    }
}
