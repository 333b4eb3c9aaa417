//! The domains that configurations of envoyproxy/ratelimit decide, as their sources change.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use sluicegate_core::Engine;
use sluicegate_core::status::SourceStatus;
use sluicegate_datasource::{Document, EnvoyDomain};
use sluicegate_slots::RuleSet;

use crate::Result;
use crate::output::quoted;
use crate::serve::rules::Setup;

const LEFT_OUT: &str = "this configuration is left out for as long as";

/// A source that holds a configuration.
struct Claim {
    source: String,
    domain: Arc<EnvoyDomain>,
    /// Its rules, while an earlier claim on the domain keeps them out of force.
    waiting: Option<RuleSet>,
}

pub(in crate::serve) struct Domains {
    engine: Engine,
    setup: Setup,
    /// The oldest first.
    claims: Mutex<Vec<Claim>>,
    /// One source's load may put another's rules in force, so they take turns.
    pub(super) loading: Arc<Mutex<()>>,
    in_force: ArcSwap<HashMap<Box<[u8]>, Arc<EnvoyDomain>>>,
}

impl Domains {
    pub(super) fn new(engine: &Engine, setup: Setup) -> Self {
        Self {
            engine: engine.clone(),
            setup,
            claims: Mutex::default(),
            loading: Arc::default(),
            in_force: ArcSwap::default(),
        }
    }

    fn claims(&self) -> MutexGuard<'_, Vec<Claim>> {
        self.claims.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn find(&self, name: &[u8]) -> Option<Arc<EnvoyDomain>> {
        self.in_force.load().get(name).cloned()
    }

    /// Notes what a source is about to put in force, and returns the warnings about it.
    pub(super) fn observe(&self, source: &str, document: &Document) -> Vec<String> {
        let mut claims = self.claims();
        let domain = document.envoy_domain();
        claims
            .retain(|claim| claim.source != source || domain.is_some_and(|it| it.name == claim.domain.name));
        let mut warnings = Vec::new();
        if let Some(domain) = domain {
            let holder = holder(&claims, &domain.name).filter(|holder| *holder != source);
            warnings.extend(holder.map(|holder| {
                let name = quoted(&domain.name);
                format!("{LEFT_OUT} {holder} has the domain {name} too")
            }));
            if !self.setup.has_grpc {
                warnings.push("a configuration of envoyproxy/ratelimit needs --grpc".to_owned());
            }
            let waiting = holder.map(|_| document.rules().clone());
            let claim = Claim { source: source.to_owned(), domain: Arc::clone(domain), waiting };
            match claims.iter_mut().find(|claim| claim.source == source) {
                Some(earlier) => *earlier = claim,
                None => claims.push(claim),
            }
        }
        self.publish(&mut claims);
        warnings
    }

    /// Gives each domain to its oldest claim, so a domain can move between sources in either order.
    fn publish(&self, claims: &mut [Claim]) {
        let mut in_force = HashMap::new();
        for claim in claims {
            in_force.entry(claim.domain.name.as_bytes().into()).or_insert_with(|| {
                if let Some(mut rules) = claim.waiting.take() {
                    self.share(&mut rules);
                    let source = self.engine.source(&claim.source);
                    let SourceStatus { mut warnings, digest, .. } = source.status();
                    warnings.retain(|warning| !warning.starts_with(LEFT_OUT));
                    // The engine itself reports rules that it refuses.
                    let _ = source.load_document(rules, warnings, digest);
                }
                Arc::clone(&claim.domain)
            });
        }
        self.in_force.store(Arc::new(in_force));
    }

    /// Fits the rules of the document that was last observed, if it is a configuration.
    pub(in crate::serve) fn adjust(&self, source: &str, rules: &mut RuleSet) {
        match self.claims().iter().find(|claim| claim.source == source) {
            // They would name the same resources as those in force, and charge a request twice.
            Some(Claim { waiting: Some(_), .. }) => *rules = RuleSet::new(),
            Some(_) => self.share(rules),
            None => {}
        }
    }

    /// The format has no word for it, since that service counts everything in its store.
    fn share(&self, rules: &mut RuleSet) {
        rules.flow.iter_mut().for_each(|rule| rule.shared = self.setup.has_store);
    }

    pub(in crate::serve) fn refuse_duplicates(&self) -> Result {
        let claims = self.claims();
        let Some(Claim { source, domain, .. }) = claims.iter().find(|claim| claim.waiting.is_some()) else {
            return Ok(());
        };
        let (holder, name) = (holder(&claims, &domain.name).unwrap_or_default(), quoted(&domain.name));
        Err(format!("{source}: {holder} has the domain {name} too; put its descriptors in one source").into())
    }
}

fn holder<'a>(claims: &'a [Claim], domain: &str) -> Option<&'a str> {
    claims.iter().find(|claim| claim.domain.name == domain).map(|claim| &*claim.source)
}

#[cfg(test)]
mod tests {
    use sluicegate_datasource::ReadOptions;

    use super::*;

    #[test]
    fn a_source_that_is_given_a_domain_keeps_its_digest_and_its_other_warnings() {
        let engine = Engine::new();
        let domains = Domains::new(&engine, Setup { has_store: false, has_grpc: false });
        let load = |source: &str, text: &str| {
            let document = Document::parse(text.as_bytes(), &ReadOptions::new()).unwrap();
            let (warnings, mut rules) = (domains.observe(source, &document), document.into_rules());
            domains.adjust(source, &mut rules);
            engine.source(source).load_document(rules, warnings, Some(source.to_owned())).unwrap();
        };
        let shop =
            "{ domain: shop, descriptors: [{ key: k, rate_limit: { unit: day, requests_per_unit: 1 } }] }";
        [("first", shop), ("second", shop), ("first", "flow: []")]
            .into_iter()
            .for_each(|(name, text)| load(name, text));
        let SourceStatus { rules, digest, warnings, .. } = engine.source("second").status();
        assert_eq!((rules, digest.as_deref()), (1, Some("second")));
        assert_eq!(warnings, ["a configuration of envoyproxy/ratelimit needs --grpc"]);
    }
}
