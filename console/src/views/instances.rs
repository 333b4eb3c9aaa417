//! An application's instances, and which rules each runs.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use sluicegate_metrics::sample::Source;

use crate::fleet::{Figures, Instance, Rates, Runtime};
use crate::rules::RuleDocument;
use crate::store::Revision;

/// An instance that has not taken up a change after this many seconds lags.
const TIME_TO_ARRIVE: f64 = 10.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Health {
    Gone,
    /// It has refused a document.
    Refused,
    /// It cannot reach a source.
    CutOff,
    /// Another process reports under the same name.
    NameTaken,
    Lagging,
    Updating,
    Healthy,
}

impl Health {
    pub(super) fn is_trouble(self) -> bool {
        !matches!(self, Self::Updating | Self::Healthy)
    }
}

#[derive(Serialize)]
pub(super) struct InstanceRow {
    id: String,
    runtime: Runtime,
    pub(super) health: Health,
    heard_at: f64,
    /// For each of the application's documents, unless it runs none that the console knows.
    revisions: Vec<Option<u64>>,
    errors: Vec<String>,
    warnings: Vec<String>,
    #[serde(flatten)]
    rates: Rates,
}

pub(super) struct Roster<'a> {
    instances: BTreeMap<String, Instance>,
    documents: &'a [Arc<RuleDocument>],
    now: f64,
}

fn sources(instance: &Instance) -> &[Source] {
    instance.latest().map_or(&[], |sample| &sample.sources)
}

pub(super) fn runs(instance: &Instance, revision: &Revision) -> bool {
    sources(instance).iter().any(|source| source.digest.as_ref() == Some(&revision.digest))
}

impl<'a> Roster<'a> {
    pub(super) fn new(
        instances: BTreeMap<String, Instance>,
        documents: &'a [Arc<RuleDocument>],
        now: f64,
    ) -> Self {
        Self { instances, documents, now }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (&String, &Instance)> {
        self.instances.iter()
    }

    pub(super) fn live(&self) -> impl Iterator<Item = (&String, &Instance)> {
        self.all().filter(|(_, instance)| instance.is_live(self.now))
    }

    pub(super) fn health(&self, instance: &Instance) -> Health {
        let latest = self.documents.iter().filter_map(|document| document.state().revision().cloned());
        let missing_since = latest.filter(|it| !runs(instance, it)).map(|it| it.time).reduce(f64::min);
        match missing_since {
            _ if !instance.is_live(self.now) => Health::Gone,
            _ if sources(instance).iter().any(|it| it.error.is_some()) => Health::Refused,
            _ if sources(instance).iter().any(|it| it.connection_error.is_some()) => Health::CutOff,
            _ if instance.is_name_shared(self.now) => Health::NameTaken,
            Some(since) if self.now - since > TIME_TO_ARRIVE => Health::Lagging,
            Some(_) => Health::Updating,
            None => Health::Healthy,
        }
    }

    /// `revisions` are the newest first.
    pub(super) fn row(&self, id: &str, instance: &Instance, revisions: &[Revision]) -> InstanceRow {
        let revision_of = |document: &Arc<RuleDocument>| {
            let state = document.state();
            let mut known = state
                .revision()
                .into_iter()
                .chain(revisions.iter().filter(|it| it.source == document.name()));
            known.find(|revision| runs(instance, revision)).map(|revision| revision.number)
        };
        let mut figures = Figures::default();
        instance.visit(|_, add| add(&mut figures));
        let omitted = instance.latest().map(|sample| sample.omitted).filter(|omitted| *omitted > 0);
        let omitted = omitted
            .map(|count| format!("{count} of its resources are past the console's limits, and not shown"));
        InstanceRow {
            id: id.to_owned(),
            runtime: instance.runtime,
            health: self.health(instance),
            heard_at: instance.heard_at,
            revisions: self.documents.iter().map(revision_of).collect(),
            errors: sources(instance)
                .iter()
                .flat_map(|it| it.error.iter().chain(&it.connection_error))
                .cloned()
                .collect(),
            warnings: sources(instance).iter().flat_map(|it| &it.warnings).cloned().chain(omitted).collect(),
            rates: figures.rates(),
        }
    }
}
