//! What a Java service answers, in the terms of a report.

use std::cmp::Reverse;
use std::collections::HashMap;

use sluicegate_datasource::{RuleChange, SentinelKind};
use sluicegate_metrics::sample::{MAX_RESOURCES, MAX_RULES, Resource, Rule};
use sluicegate_slots::RuleSet;

pub(super) const RULE_COMMANDS: [(SentinelKind, &str); 7] = [
    (SentinelKind::Flow, "getRules?type=flow"),
    (SentinelKind::Degrade, "getRules?type=degrade"),
    (SentinelKind::System, "getRules?type=system"),
    (SentinelKind::Authority, "getRules?type=authority"),
    (SentinelKind::Param, "getParamFlowRules"),
    (SentinelKind::GatewayFlow, "gateway/getRules"),
    (SentinelKind::GatewayApiGroup, "gateway/getApiDefinitions"),
];
const NOT_RESOURCES: [&str; 3] = ["__total_inbound_traffic__", "__system_load__", "__cpu_usage__"];

/// The resources of each second in an answer to `metric`. A line that cannot be read is passed over.
pub(super) fn seconds(lines: &str) -> HashMap<u64, Vec<Resource>> {
    let mut seconds = HashMap::<_, Vec<_>>::new();
    for (second, resource) in lines.lines().filter_map(line) {
        seconds.entry(second).or_default().push(resource);
    }
    seconds
}

fn line(line: &str) -> Option<(u64, Resource)> {
    let mut fields = line.split('|');
    let (time, name) =
        (fields.next()?.parse::<u64>().ok()?, fields.next().filter(|it| !NOT_RESOURCES.contains(it))?);
    let mut number = || fields.next()?.parse::<u64>().ok();
    let (passed, blocked, ended, failed, mean_ms) = (number()?, number()?, number()?, number()?, number()?);
    let latency_ms = mean_ms as f64 * ended as f64;
    Some((
        time / 1000,
        Resource { name: name.to_owned(), passed, blocked, failed, ended, latency_ms, ..Resource::default() },
    ))
}

/// The busiest resources with their rules, and how many were left out.
pub(super) fn with_rules(
    mut resources: Vec<Resource>,
    rules: &HashMap<String, Vec<Rule>>,
) -> (Vec<Resource>, usize) {
    resources.sort_by_key(|it| Reverse(it.passed.saturating_add(it.blocked)));
    let omitted = resources.drain(MAX_RESOURCES.min(resources.len())..).count();
    for resource in &mut resources {
        resource.rules = rules.get(&resource.name).cloned().unwrap_or_default();
    }
    (resources, omitted)
}

/// Files each rule that names one resource under that name, as `metric` spells it.
pub(super) fn add_rules(set: &RuleSet, rules: &mut HashMap<String, Vec<Rule>>) {
    let mut add = |resource: &str, kind: &str, description: String, limit, shared| {
        let known = rules.entry(resource.replace('|', "_")).or_default();
        let rule = Rule {
            rule: kind.to_owned(),
            kind: kind.to_owned(),
            description,
            limit,
            shared,
            ..Rule::default()
        };
        known.extend((known.len() < MAX_RULES).then_some(rule));
    };
    for rule in set.flow.iter().filter(|rule| !rule.regex) {
        add(
            &rule.resource,
            "flow",
            rule.to_string(),
            (!rule.is_scoped()).then(|| rule.limit / rule.per.as_secs_f64()),
            rule.shared,
        );
    }
    for rule in set.concurrency.iter().filter(|rule| !rule.regex) {
        add(
            &rule.resource,
            "concurrency",
            rule.to_string(),
            (!rule.is_scoped()).then_some(rule.limit),
            false,
        );
    }
    for rule in set.breaker.iter().filter(|rule| !rule.regex) {
        add(&rule.resource, "breaker", rule.to_string(), None, false);
    }
}

/// Java keeps neither the order of rules nor all of their ids.
pub(super) fn are_alike(one: &RuleSet, other: &RuleSet) -> bool {
    let [one, other] = [one, other].map(|set| {
        let mut set = set.clone();
        set.flow.iter_mut().for_each(|rule| rule.id = None);
        set.concurrency.iter_mut().for_each(|rule| rule.id = None);
        set.breaker.iter_mut().for_each(|rule| rule.id = None);
        set.access.iter_mut().for_each(|rule| rule.id = None);
        set.system.iter_mut().for_each(|rule| rule.id = None);
        set
    });
    RuleChange::between(&one, &other).is_empty()
}
