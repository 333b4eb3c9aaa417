//! The rules that a Java service lists, and which documents it therefore runs.

use std::collections::HashMap;
use std::sync::Arc;

use sluicegate_datasource::{Document, ReadOptions, SentinelKind};
use sluicegate_metrics::sample::{Rule, Source};
use sluicegate_slots::RuleSet;

use super::answers;
use crate::rules::State;

/// The last good answer for each kind, so that one failed call changes nothing.
#[derive(Default)]
pub(crate) struct ListedRules(Vec<(SentinelKind, RuleSet)>);

impl ListedRules {
    pub(crate) fn note(&mut self, kind: SentinelKind, answer: Option<String>) {
        let Some(listed) = answer.and_then(|it| Document::parse(it, &ReadOptions::new().kind(kind)).ok())
        else {
            return;
        };
        match self.0.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, rules)) => *rules = listed.into_rules(),
            None => self.0.push((kind, listed.into_rules())),
        }
    }

    pub(crate) fn forget(&mut self, kind: SentinelKind) {
        self.0.retain(|(known, _)| *known != kind);
    }

    pub(crate) fn by_resource(&self) -> HashMap<String, Vec<Rule>> {
        let mut rules = HashMap::new();
        self.0.iter().for_each(|(_, set)| answers::add_rules(set, &mut rules));
        rules
    }

    /// Java knows no revision, so it counts as running a document if it has the same rules.
    pub(crate) fn sources(&self, states: &[Arc<State>]) -> Vec<Source> {
        let is_held = |kind| states.iter().any(|state| state.sentinel_kind() == Some(kind));
        let source = |state: &Arc<State>| {
            let (rules, kind) = (state.document()?.rules(), state.sentinel_kind());
            let runs = match kind {
                Some(kind) => {
                    self.0.iter().any(|(listed, own)| *listed == kind && answers::are_alike(rules, own))
                }
                // An empty list of no known kind stands for all kinds that have no document.
                None => {
                    rules.is_empty()
                        && !self.0.is_empty()
                        && self.0.iter().all(|(listed, own)| own.is_empty() || is_held(*listed))
                }
            };
            let name = kind.map(|kind| kind.to_string()).unwrap_or_default();
            let digest = Some(state.revision()?.digest.clone());
            runs.then(|| Source { name, digest, ..Source::default() })
        };
        states.iter().filter_map(source).collect()
    }
}
