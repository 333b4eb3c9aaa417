//! The JSON that the page shows. `page/data.d.ts` has the same shapes.

mod documents;
mod instances;
mod resources;

pub(crate) use documents::written;
use documents::{DocumentSummary, RevisionRow};
use instances::{Health, InstanceRow, Roster};
use resources::{ResourceDetail, ResourceRow};
use serde::Serialize;

use crate::Console;
use crate::access::{Caller, Right};
use crate::fleet::{Figures, Rates, Runtime};
use crate::problem::{Problem, Result};
use crate::store::Span;

const DEFAULT_SPAN: u64 = 300;
const REVISIONS_ON_A_PAGE: usize = 50;
/// How far back an instance's rules are recognised, and changes are marked on a chart.
const RECENT_REVISIONS: usize = 200;
/// A chart ends at the last second that all instances have reported. Java's come later, being polled from a log.
const CHART_LAG: u64 = 2;
const JAVA_CHART_LAG: u64 = 5;

/// What every view begins with.
#[derive(Serialize)]
struct Session {
    now: f64,
    user: Option<String>,
    can_edit: bool,
    fault: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct Apps {
    #[serde(flatten)]
    session: Session,
    apps: Vec<AppRow>,
}

#[derive(Serialize)]
struct AppRow {
    name: String,
    instances: usize,
    /// Instances whose health is a trouble, and documents that have a fault or are invalid.
    troubles: usize,
    #[serde(flatten)]
    rates: Rates,
}

#[derive(Serialize)]
pub(crate) struct App {
    #[serde(flatten)]
    session: Session,
    name: String,
    total: Rates,
    instances: Vec<InstanceRow>,
    gone_instances: Vec<InstanceRow>,
    resources: Vec<ResourceRow>,
    documents: Vec<DocumentSummary>,
}

#[derive(Serialize)]
struct Chart<H> {
    #[serde(flatten)]
    history: H,
    changes: Vec<RevisionRow>,
}

impl Console {
    fn session(&self, caller: &Caller) -> Session {
        let user = matches!(caller, Caller::User(..)).then(|| caller.name().to_owned());
        Session { now: self.now(), user, can_edit: caller.has(Right::Edit), fault: self.store.fault() }
    }

    fn roster(&self, app: &str) -> Result<Roster<'_>> {
        Ok(Roster::new(self.fleet.instances(app)?, self.documents_of(app), self.now()))
    }

    pub(crate) fn apps(&self, caller: &Caller) -> Apps {
        let row = |(name, instances): (String, _)| {
            let roster = Roster::new(instances, self.documents_of(&name), self.now());
            let unwell = roster.all().filter(|(_, instance)| roster.health(instance).is_trouble()).count();
            let unread = self
                .documents_of(&name)
                .iter()
                .filter(|it| it.fault().is_some() || it.state().reading.is_err());
            AppRow {
                instances: roster.live().count(),
                troubles: unwell + unread.count(),
                rates: total(&roster),
                name,
            }
        };
        Apps { session: self.session(caller), apps: self.fleet.all().into_iter().map(row).collect() }
    }

    pub(crate) fn app(&self, name: &str, caller: &Caller) -> Result<App> {
        let roster = self.roster(name)?;
        let revisions = self.store.revisions(name, u32::MAX, RECENT_REVISIONS)?;
        let rows = roster.all().map(|(id, instance)| roster.row(id, instance, &revisions));
        let (gone_instances, instances) = rows.partition(|row| row.health == Health::Gone);
        Ok(App {
            session: self.session(caller),
            name: name.to_owned(),
            total: total(&roster),
            instances,
            gone_instances,
            resources: resources::rows(&roster),
            documents: self.documents_of(name).iter().map(|it| documents::summary(it, &roster)).collect(),
        })
    }

    pub(crate) fn resource(&self, app: &str, name: &str) -> Result<ResourceDetail> {
        Ok(resources::detail(&self.roster(app)?, name))
    }

    pub(crate) fn history(
        &self,
        app: &str,
        resource: Option<&str>,
        seconds: Option<u64>,
    ) -> Result<impl Serialize + use<>> {
        let seconds = seconds.unwrap_or(DEFAULT_SPAN);
        if !(1..=Span::LONGEST).contains(&seconds) {
            return Err(Problem::bad_request(format!("`seconds` must be from 1 to {}", Span::LONGEST)));
        }
        let has_java =
            self.fleet.instances(app).is_ok_and(|all| all.values().any(|it| it.runtime == Runtime::Sentinel));
        let end = (self.now() as u64).saturating_sub(if has_java { JAVA_CHART_LAG } else { CHART_LAG });
        let mut changes = self.store.revisions(app, u32::MAX, RECENT_REVISIONS)?;
        changes.retain(|it| it.time >= end.saturating_sub(seconds) as f64);
        let changes =
            changes.into_iter().rev().map(|it| RevisionRow::new(it, self.documents_of(app))).collect();
        Ok(Chart { history: self.store.history(app, resource, Span { end, seconds })?, changes })
    }

    pub(crate) fn revisions(&self, app: &str, before: Option<u32>) -> Result<Vec<RevisionRow>> {
        let revisions = self.store.revisions(app, before.unwrap_or(u32::MAX), REVISIONS_ON_A_PAGE)?;
        Ok(revisions.into_iter().map(|it| RevisionRow::new(it, self.documents_of(app))).collect())
    }
}

fn total(roster: &Roster<'_>) -> Rates {
    let mut total = Figures::default();
    roster.live().for_each(|(_, instance)| instance.visit(|_, add| add(&mut total)));
    total.rates()
}
