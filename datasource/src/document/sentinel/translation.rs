//! Gathers translated rules into a set, as Sentinel's rule managers would.

use std::collections::HashSet;

use sluicegate_slots::{InvalidRule, Rule, RuleSet, SystemRule};

use super::detect::Listed;
use super::input::Input;
use super::{gateway, java, pattern, ports};
use crate::document::diagnostic::{Fault, Read, SKIPPED_RULE, Warnings, shown};
use crate::document::write::drop_defaults;
use crate::document::{Dialect, SentinelKind};

pub(super) struct Translation<'w> {
    warnings: &'w mut Warnings,
    rules: RuleSet,
    ids: HashSet<String>,
    identities: HashSet<String>,
    access_resources: HashSet<String>,
    any_read: bool,
    first_skipped: Option<Fault>,
}

impl<'w> Translation<'w> {
    pub(super) fn new(warnings: &'w mut Warnings) -> Self {
        Self {
            warnings,
            rules: RuleSet::new(),
            ids: HashSet::new(),
            identities: HashSet::new(),
            access_resources: HashSet::new(),
            any_read: false,
            first_skipped: None,
        }
    }

    /// Adds the rule, or a warning that says why not.
    pub(super) fn add(&mut self, listed: Read<Listed<'_>>, kind: SentinelKind, dialect: Dialect) {
        let resource = listed.as_ref().ok().and_then(|listed| listed.fields.get("resource")?.node.text());
        match listed.and_then(|listed| self.translate(listed, kind, dialect)) {
            Ok(()) if kind == SentinelKind::GatewayApiGroup && self.rules.api_groups.is_empty() => {}
            Ok(()) => self.any_read = true,
            Err(fault) => {
                let of = resource.map(|resource| format!(" for {}", shown(resource))).unwrap_or_default();
                self.warnings.push(fault.at, format!("{SKIPPED_RULE}{of}: {}", fault.cause));
                self.first_skipped.get_or_insert(fault);
            }
        }
    }

    pub(super) fn into_rules(self) -> RuleSet {
        self.rules
    }

    /// A list of nothing but unusable rules is a mistake, not a wish to clear the rules in force.
    pub(super) fn into_rules_unless_all_skipped(self) -> Read<RuleSet> {
        match self.first_skipped {
            Some(first) if !self.any_read => Err(Fault::new(
                first.at,
                format!("no rule of the list can be used; the first: {}", first.cause),
            )),
            _ => Ok(self.rules),
        }
    }

    fn translate(&mut self, listed: Listed<'_>, kind: SentinelKind, dialect: Dialect) -> Read<()> {
        let mut input = Input { fields: listed.fields, warnings: self.warnings, identity: None };
        if kind == SentinelKind::GatewayApiGroup {
            let groups = gateway::api_group(&mut input)?;
            if groups.first().is_some_and(|group| !self.identities.insert(group.name.clone())) {
                input.warn(
                    "apiName",
                    "is that of an earlier group; it has the paths of both, where Sentinel keeps either",
                );
            }
            if groups.is_empty()
                && listed
                    .fields
                    .get("predicateItems")
                    .is_some_and(|it| it.list().is_ok_and(|items| !items.is_empty()))
            {
                self.first_skipped
                    .get_or_insert(Fault::new(listed.fields.at, "none of its items can match a path"));
            }
            self.rules.api_groups.extend(groups);
            return Ok(());
        }
        let mut rule = if listed.is_from_port(dialect) {
            ports::translate(&mut input, kind, dialect)?
        } else {
            java::translate(&mut input, kind)?
        };
        let identity = input.identity;
        if let Some(text) = pattern_of(&mut rule) {
            *text =
                if listed.is_from_port(dialect) { pattern::from_go(text) } else { pattern::from_java(text) };
        }
        validate(&rule)
            .map_err(|invalid| Fault::new(listed.fields.position(invalid.field()), invalid.cause()))?;
        listed.fields.warn_of_unseen_characters(&["resource", "refResource"], self.warnings);
        if identity.is_some_and(|identity| !self.identities.insert(identity)) {
            self.warnings.push(listed.fields.at, "this rule repeats an earlier one; the two count as one");
            return Ok(());
        }
        match rule {
            Rule::Flow(mut rule) => {
                drop_defaults(&mut rule);
                rule.id = self.claim_id(listed);
                self.rules.push(rule);
            }
            Rule::Concurrency(mut rule) => {
                rule.id = self.claim_id(listed);
                self.rules.push(rule);
            }
            Rule::Breaker(mut rule) => {
                rule.id = self.claim_id(listed);
                self.rules.push(rule);
            }
            Rule::Access(mut rule) => {
                if !self.access_resources.insert(rule.resource.clone()) {
                    let cause = "Sentinel keeps only the first authority rule of a resource";
                    return Err(Fault::new(listed.fields.at, cause));
                }
                rule.id = self.claim_id(listed);
                self.rules.push(rule);
            }
            Rule::System(rule) => self.merge_system(&rule, listed),
            other => self.rules.push(other),
        }
        Ok(())
    }

    /// The lowest value of each limit applies. The merged rule has the first one's id.
    fn merge_system(&mut self, rule: &SystemRule, listed: Listed<'_>) {
        fn lower<T: PartialOrd + Copy>(kept: &mut Option<T>, other: Option<T>) {
            if other.is_some_and(|other| kept.is_none_or(|kept| other < kept)) {
                *kept = other;
            }
        }
        if *rule == SystemRule::new() {
            self.warnings.push(listed.fields.at, "this system rule sets no limit");
            return;
        }
        let mut merged = self.rules.system.take().unwrap_or_else(|| {
            self.claim_id(listed).map_or_else(SystemRule::new, |id| SystemRule::new().id(id))
        });
        lower(&mut merged.max_qps, rule.max_qps);
        lower(&mut merged.max_concurrency, rule.max_concurrency);
        lower(&mut merged.max_avg_latency, rule.max_avg_latency);
        lower(&mut merged.max_load, rule.max_load);
        lower(&mut merged.max_cpu, rule.max_cpu);
        self.rules.push(merged);
    }

    /// Sentinel does not mind a repeated id, so only the id goes and the rule stays.
    fn claim_id(&mut self, listed: Listed<'_>) -> Option<String> {
        let field = listed.entity.get("id").or_else(|| listed.fields.get("id"))?;
        let id = field.node.text().filter(|id| !id.trim().is_empty())?;
        if self.ids.insert(id.to_owned()) {
            return Some(id.to_owned());
        }
        self.warnings.push(field.at, format!("duplicate `id` {}: this rule is kept without it", shown(id)));
        None
    }
}

fn pattern_of(rule: &mut Rule) -> Option<&mut String> {
    match rule {
        Rule::Flow(rule) if rule.regex => Some(&mut rule.resource),
        Rule::Concurrency(rule) if rule.regex => Some(&mut rule.resource),
        Rule::Breaker(rule) if rule.regex => Some(&mut rule.resource),
        Rule::Access(rule) if rule.regex => Some(&mut rule.resource),
        _ => None,
    }
}

fn validate(rule: &Rule) -> Result<(), InvalidRule> {
    match rule {
        Rule::Flow(rule) => rule.validate(),
        Rule::Concurrency(rule) => rule.validate(),
        Rule::Breaker(rule) => rule.validate(),
        Rule::Access(rule) => rule.validate(),
        Rule::System(rule) => rule.validate(),
        _ => Ok(()),
    }
}
