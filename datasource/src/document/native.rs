//! Sluicegate's own document. Any fault refuses it whole.

use sluicegate_slots::{
    AccessRule, Algorithm, ApiGroup, BreakerRule, ConcurrencyRule, Fallback, FlowRule, Force, InvalidRule,
    OTHER_ORIGINS, Refill, RuleSet, SystemRule, Trigger,
};

use super::diagnostic::{Fault, Read, Warnings, one_of, shown};
use super::fields::{Field, Fields, Names};
use super::selectors::{amount, by, condition, overrides, when};
use super::tree::{Node, Value};
use super::write::drop_defaults;
use super::{Dialect, Reading, scalar, slips};

pub(super) const SECTIONS: &[&str] = &["flow", "concurrency", "breaker", "access", "system", "api_groups"];
const TARGET: &[&str] = &["id", "resource", "regex", "dry_run"];
const SELECTORS: &[&str] = &["by", "when", "pooled"];
const SCOPE: &[&str] = &["limit", "overrides", "origin", "related", "entrance"];
const RATE: &[&str] = &[
    "per",
    "time_zone",
    "algorithm",
    "max_wait",
    "warm_up",
    "cold_factor",
    "buckets",
    "burst",
    "refill",
    "count_blocked",
];
const SHARING: &[&str] = &["shared", "lease", "fallback", "fallback_limit"];
const TRIGGERS: &[&str] = &["max_error_ratio", "max_errors", "max_slow_ratio", "max_consecutive_errors"];
const BREAKING: &[&str] = &[
    "slow_after",
    "min_calls",
    "window",
    "buckets",
    "open_for",
    "probes",
    "probe_timeout",
    "recover_over",
    "force",
    "default",
];
const SYSTEM_LIMITS: &[&str] = &[
    "max_qps",
    "max_concurrency",
    "max_avg_latency",
    "max_queue_delay",
    "max_load",
    "max_cpu",
    "max_memory",
];

/// Every field of a flow or system rule that Sentinel's rules of those names do not have.
pub(super) const NATIVE_ONLY: Names = &[&["dry_run"], SELECTORS, SCOPE, RATE, SHARING, SYSTEM_LIMITS];

/// What stands for the trigger of a breaker that has only `force`.
pub(super) const NO_TRIGGER: Trigger = Trigger::Errors(u64::MAX);

pub(super) const REFILLS: [(&str, Refill); 2] = [("smooth", Refill::Smooth), ("stepped", Refill::Stepped)];
pub(super) const FALLBACKS: [(&str, Fallback); 3] =
    [("local", Fallback::Local), ("allow", Fallback::Allow), ("deny", Fallback::Deny)];

pub(super) const FORCES: [(&str, Force); 2] = [("open", Force::Open), ("closed", Force::Closed)];

pub(super) fn read(roots: &[Node<'_>], warnings: &mut Warnings) -> Read<Reading> {
    let document = document(roots)?;
    let mut rules = RuleSet::new();
    rules.flow = section(document, "flow", warnings, flow)?;
    rules.concurrency = section(document, "concurrency", warnings, concurrency)?;
    rules.breaker = section(document, "breaker", warnings, breaker)?;
    rules.access = section(document, "access", warnings, access)?;
    rules.system = document.optional("system", system)?.flatten();
    rules.api_groups = document
        .optional("api_groups", Field::list)?
        .unwrap_or_default()
        .iter()
        .map(api_group)
        .collect::<Read<_>>()?;
    rules.validate().map_err(|invalid| locate(document, &invalid))?;
    let position = |section: &str, index: usize, field: &str| {
        let rule = document.get(section).and_then(|section| section.node.items()?.get(index));
        rule.and_then(|rule| Fields::loose(rule, "a rule").ok())
            .map_or(document.at, |rule| rule.position(field))
    };
    slips::warn_of_rules(&rules, position, warnings);
    rules.flow.iter_mut().for_each(drop_defaults);
    Ok(Reading { rules, dialect: Dialect::Native, kind: None })
}

fn document<'a>(roots: &'a [Node<'a>]) -> Read<Fields<'a>> {
    let [root] = roots else {
        let at = roots.get(1).map_or(0, |second| second.at);
        return Err(Fault::new(at, "a second YAML document starts here; put all rules in one"));
    };
    let top = Fields::loose(root, "the document")?;
    // First, since a later version may well have fields that this one does not know.
    if let Some(version) = top.get("version").filter(|version| version.number().ok() != Some(1.0)) {
        return Err(version.fault("must be 1, the only version that this release reads"));
    }
    if let Some(resource) = top.get("resource") {
        let cause =
            "a rule cannot stand alone: list it in a section such as `flow`, or in `[ ]` if it is Sentinel's";
        return Err(Fault::new(resource.at, cause));
    }
    let sections =
        top.entries.iter().filter(|entry| SECTIONS.iter().any(|name| name.eq_ignore_ascii_case(&entry.key)));
    for entry in sections.clone() {
        if matches!(entry.node.value, Value::Blank | Value::Null) {
            let nothing = if entry.key.eq_ignore_ascii_case("system") { "{}" } else { "[]" };
            let cause = format!("`{0}` has no value; for no rules, write `{0}: {nothing}`", entry.key);
            return Err(Fault::new(entry.at, cause));
        }
    }
    let document = Fields::strict(root, "the document", &[&["version"], SECTIONS, &["$schema"]])?;
    if sections.count() == 0 {
        return Err(Fault::new(root.at, "the document has no section; to clear all rules, write `flow: []`"));
    }
    Ok(document)
}

fn section<R>(
    document: Fields<'_>,
    name: &str,
    warnings: &mut Warnings,
    read: fn(&Node<'_>) -> Read<R>,
) -> Read<Vec<R>> {
    let nodes = document.optional(name, Field::list)?.unwrap_or_default();
    let mut rules = Vec::with_capacity(nodes.len());
    for node in nodes {
        rules.push(read(node)?);
        warn_of_names(Fields::loose(node, "a rule")?, warnings);
    }
    Ok(rules)
}

fn locate(document: Fields<'_>, invalid: &InvalidRule) -> Fault {
    let rule = document.get(invalid.section()).and_then(|section| match invalid.index() {
        Some(index) => section.node.items()?.get(index),
        None => Some(section.node),
    });
    let rule = rule.and_then(|rule| Fields::loose(rule, "a rule").ok());
    Fault::new(rule.map_or(document.at, |rule| rule.position(invalid.field())), invalid.to_string())
}

/// The rule types have these fields in common by name only.
macro_rules! read_target {
    ($rule:ident, $fields:ident) => {
        $rule.id = $fields.optional("id", Field::string)?;
        $fields.update("regex", &mut $rule.regex, Field::flag)?;
        $fields.update("dry_run", &mut $rule.dry_run, Field::flag)?;
    };
}

macro_rules! read_selectors {
    ($rule:ident, $fields:ident) => {
        $rule.by = $fields.optional("by", by)?;
        $fields.update("when", &mut $rule.when, when)?;
        $fields.update("pooled", &mut $rule.pooled, Field::flag)?;
    };
}

macro_rules! read_scope {
    ($rule:ident, $fields:ident) => {
        read_selectors!($rule, $fields);
        $fields.update("overrides", &mut $rule.overrides, overrides)?;
        $rule.origin = $fields.optional("origin", Field::string)?;
        $rule.related = $fields.optional("related", Field::string)?;
        $rule.entrance = $fields.optional("entrance", Field::string)?;
    };
}

fn flow(node: &Node<'_>) -> Read<FlowRule> {
    const WHAT: &str = "a flow rule";
    let fields = Fields::strict(node, WHAT, &[TARGET, SELECTORS, SCOPE, RATE, SHARING])?;
    let mut rule =
        FlowRule::new(fields.required("resource", WHAT)?.text()?, fields.required("limit", WHAT)?.number()?);
    read_target!(rule, fields);
    read_scope!(rule, fields);
    match fields.optional("per", Field::months)?.flatten() {
        Some(months) => rule = rule.per_months(months),
        None => fields.update("per", &mut rule.per, Field::duration)?,
    }
    rule.time_zone = fields.optional("time_zone", Field::string)?;
    let algorithms = Algorithm::ALL.iter().map(|algorithm| (algorithm.as_str(), *algorithm));
    fields.update("algorithm", &mut rule.algorithm, |field| field.keyword(algorithms))?;
    fields.update("max_wait", &mut rule.max_wait, Field::duration)?;
    rule.warm_up = fields.optional("warm_up", Field::duration)?;
    rule.cold_factor = fields.optional("cold_factor", Field::number)?;
    rule.buckets = fields.optional("buckets", Field::count)?;
    rule.burst = fields.optional("burst", Field::number)?;
    rule.refill = fields.optional("refill", |field| field.keyword(REFILLS))?;
    fields.update("count_blocked", &mut rule.count_blocked, Field::flag)?;
    fields.update("shared", &mut rule.shared, Field::flag)?;
    fields.update("lease", &mut rule.lease, Field::flag)?;
    rule.fallback_limit = fields.optional("fallback_limit", Field::number)?;
    match fields.get("fallback") {
        Some(field) if field.node.text().and_then(scalar::number).is_some() => {
            if rule.fallback_limit.replace(amount(field)?).is_some() {
                return Err(field.fault("must be `local` beside `fallback_limit`"));
            }
            rule.fallback = Some(Fallback::Local);
        }
        field => rule.fallback = field.map(|field| field.keyword(FALLBACKS)).transpose()?,
    }
    Ok(rule)
}

fn concurrency(node: &Node<'_>) -> Read<ConcurrencyRule> {
    const WHAT: &str = "a concurrency rule";
    let fields =
        Fields::strict(node, WHAT, &[TARGET, SELECTORS, SCOPE, &["adaptive", "max_wait", "max_queue"]])?;
    let mut rule = ConcurrencyRule::new(
        fields.required("resource", WHAT)?.text()?,
        fields.required("limit", WHAT)?.number()?,
    );
    read_target!(rule, fields);
    read_scope!(rule, fields);
    fields.update("max_wait", &mut rule.max_wait, Field::duration)?;
    rule.max_queue = fields.optional("max_queue", Field::count)?;
    let Some(adaptive) = fields.get("adaptive") else { return Ok(rule) };
    let range = Fields::strict(adaptive.node, "`adaptive`", &[&["min", "max"]])?;
    Ok(rule.adaptive(
        range.required("min", "`adaptive`")?.count()?,
        range.required("max", "`adaptive`")?.count()?,
    ))
}

fn breaker(node: &Node<'_>) -> Read<BreakerRule> {
    const WHAT: &str = "a breaker rule";
    let fields = Fields::strict(node, WHAT, &[TARGET, SELECTORS, TRIGGERS, BREAKING])?;
    let resource = fields.required("resource", WHAT)?.text()?;
    let force = fields.optional("force", |field| field.keyword(FORCES))?;
    // A forced breaker never looks at its trigger, so it needs none.
    let is_only_forced = force.is_some() && !TRIGGERS.iter().any(|name| fields.has(name));
    let trigger = if is_only_forced { NO_TRIGGER } else { trigger(fields, WHAT)? };
    if let Some(field) = fields.get("slow_after").filter(|_| !fields.has("max_slow_ratio")) {
        return Err(Fault::new(field.at, "`slow_after` needs `max_slow_ratio`"));
    }
    let mut rule = BreakerRule::new(resource, trigger);
    read_target!(rule, fields);
    read_selectors!(rule, fields);
    rule.force = force;
    fields.update("default", &mut rule.default, Field::flag)?;
    fields.update("min_calls", &mut rule.min_calls, Field::count)?;
    fields.update("window", &mut rule.window, Field::duration)?;
    fields.update("buckets", &mut rule.buckets, Field::count)?;
    fields.update("open_for", &mut rule.open_for, Field::duration)?;
    fields.update("probes", &mut rule.probes, Field::count)?;
    rule.probe_timeout = fields.optional("probe_timeout", Field::duration)?;
    rule.recover_over = fields.optional("recover_over", Field::duration)?;
    Ok(rule)
}

fn trigger(fields: Fields<'_>, what: &str) -> Read<Trigger> {
    if !TRIGGERS.iter().any(|name| fields.has(name)) {
        let triggers = one_of(&TRIGGERS[..3]);
        return Err(Fault::new(
            fields.at,
            format!("{what} needs {triggers}, or else `max_consecutive_errors`"),
        ));
    }
    Ok(match fields.exactly_one(what, TRIGGERS)? {
        ("max_consecutive_errors", field) => Trigger::ConsecutiveErrors(field.count()?),
        ("max_error_ratio", field) => Trigger::ErrorRatio(field.ratio()?),
        ("max_errors", field) => Trigger::Errors(field.count()?),
        (_, field) => Trigger::SlowRatio {
            ratio: field.ratio()?,
            slow_after: fields.required("slow_after", "`max_slow_ratio`")?.duration()?,
        },
    })
}

fn access(node: &Node<'_>) -> Read<AccessRule> {
    const WHAT: &str = "an access rule";
    const LISTS: &[&str] = &["allow", "deny"];
    let fields = Fields::strict(node, WHAT, &[TARGET, LISTS])?;
    let resource = fields.required("resource", WHAT)?.text()?;
    let (name, list) = fields.exactly_one(WHAT, LISTS)?;
    let origin = |node: &'_ Node<'_>| match node.text() {
        Some(origin) => Ok(origin.to_owned()),
        None => Err(Fault::new(node.at, format!("an origin must be text, but is {}", node.describe()))),
    };
    let origins = list.list()?.iter().map(origin).collect::<Read<Vec<_>>>()?;
    let mut rule = if name == "allow" {
        AccessRule::allow(resource, origins)
    } else {
        AccessRule::deny(resource, origins)
    };
    read_target!(rule, fields);
    Ok(rule)
}

fn system(section: Field<'_>) -> Read<Option<SystemRule>> {
    if section.node.items().is_some_and(<[_]>::is_empty) || section.entries()?.is_empty() {
        return Ok(None);
    }
    let fields = Fields::strict(section.node, "`system`", &[&["id", "dry_run"], SYSTEM_LIMITS])?;
    if !SYSTEM_LIMITS.iter().any(|name| fields.has(name)) {
        return Err(Fault::new(section.at, format!("`system` needs {}", one_of(SYSTEM_LIMITS))));
    }
    let mut rule = SystemRule::new();
    rule.id = fields.optional("id", Field::string)?;
    fields.update("dry_run", &mut rule.dry_run, Field::flag)?;
    rule.max_qps = fields.optional("max_qps", Field::number)?;
    rule.max_concurrency = fields.optional("max_concurrency", Field::number)?;
    rule.max_avg_latency = fields.optional("max_avg_latency", Field::duration)?;
    rule.max_queue_delay = fields.optional("max_queue_delay", Field::duration)?;
    rule.max_load = fields.optional("max_load", Field::number)?;
    rule.max_cpu = fields.optional("max_cpu", Field::ratio)?;
    rule.max_memory = fields.optional("max_memory", Field::ratio)?;
    Ok(Some(rule))
}

fn warn_of_names(rule: Fields<'_>, warnings: &mut Warnings) {
    slips::warn_of_text(rule, warnings);
    super::key_slips::warn_of_keys(rule, warnings);
    rule.warn_of_unseen_characters(
        &["resource", "by", "origin", "related", "entrance", "allow", "deny"],
        warnings,
    );
    let origin = rule.get("origin").and_then(|field| field.node.text()).unwrap_or_default();
    if origin != OTHER_ORIGINS && origin.eq_ignore_ascii_case(OTHER_ORIGINS) {
        let message =
            format!("{} is the name of one origin; for all other origins, write `other`", shown(origin));
        warnings.push(rule.position("origin"), message);
    }
}

fn api_group(node: &Node<'_>) -> Read<ApiGroup> {
    const WHAT: &str = "an API group";
    let fields = Fields::strict(node, WHAT, &[&["name", "paths"]])?;
    Ok(ApiGroup::new(fields.required("name", WHAT)?.text()?, condition(fields.required("paths", WHAT)?)?))
}
