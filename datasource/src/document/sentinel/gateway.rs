//! The rules of Sentinel's gateway adapters, as native rules over the `http.*` keys.

use std::collections::BTreeMap;

use regex_syntax::escape;
use sluicegate_slots::{Algorithm, ApiGroup, By, ConcurrencyRule, Condition, FlowRule, Rule};

use super::hot_param::stepped_bucket;
use super::input::{Input, JAVA_COMMON, MILLISECOND, SECOND};
use super::{ant, pattern};
use crate::document::diagnostic::{Fault, Read, shown};
use crate::document::fields::{Field, Fields};
use crate::document::tree::Node;

const FLOW: &[&str] = &[
    "resourceMode",
    "grade",
    "count",
    "intervalSec",
    "interval",
    "intervalUnit",
    "controlBehavior",
    "burst",
    "maxQueueingTimeoutMs",
    "paramItem",
];
/// Second, minute, hour and day, as the dashboard numbers them.
const UNIT_SECONDS: [u32; 4] = [1, 60, 3600, 86_400];
const PACING: u32 = 2;

pub(super) fn flow(input: &mut Input<'_, '_>) -> Read<Rule> {
    input.expect(&[JAVA_COMMON, FLOW])?;
    let name = input.fields.required("resource", "it")?.text()?;
    input.forbid(name.trim().is_empty(), "resource", "must not be blank")?;
    let (mode, grade) = (input.whole("resourceMode", 0)?, input.whole("grade", 1)?);
    input.forbid(mode > 1, "resourceMode", "must be 0 (route) or 1 (API group)")?;
    input.forbid(grade > 1, "grade", "must be 0 (requests in flight) or 1 (rate)")?;
    let (behaviour, headroom) = (input.whole("controlBehavior", 0)?, input.whole("burst", 0)?);
    let per = period(input)?;
    let count = input.threshold("count")?;
    let limit = count.trunc();
    if limit != count {
        input.warn(
            "count",
            &format!("counts as {limit}, as in Sentinel; for less than 1 a second, raise `intervalSec`"),
        );
    }

    let item = input.fields.optional("paramItem", |item| Fields::loose(item.node, "`paramItem`"))?;
    let parameter = item.map(|fields| parameter(&mut input.within(fields))).transpose()?;
    let by = parameter.as_ref().map(|(key, _)| By::Key(key.clone()));
    let mut when: BTreeMap<_, _> =
        parameter.and_then(|(key, values)| Some((key, values?))).into_iter().collect();
    // A group has one allowance across all routes.
    let is_group = mode == 1;
    let resource = if is_group { ".*" } else { name };
    when.extend(is_group.then(|| ("http.path".to_owned(), Condition::group(name))));

    let rule: Rule = if grade == 0 {
        let mut rule = ConcurrencyRule::new(resource, limit).regex(is_group).pooled(is_group);
        (rule.by, rule.when) = (by, when);
        rule.into()
    } else {
        let mut rule = FlowRule::new(resource, limit).per(per).regex(is_group).pooled(is_group);
        (rule.by, rule.when) = (by, when);
        if behaviour == PACING {
            rule.algorithm(Algorithm::LeakyBucket).max_wait(input.span(
                "maxQueueingTimeoutMs",
                500,
                MILLISECOND,
            )?)
        } else {
            if behaviour != 0 {
                input.warn_once("controlBehavior", "does not warm up in a gateway rule, in Sentinel as here");
            }
            stepped_bucket(rule, headroom)
        }
        .into()
    };
    input.identity = item.is_none().then(|| format!("{rule:?}"));
    Ok(rule)
}

fn period(input: &mut Input<'_, '_>) -> Read<std::time::Duration> {
    if input.fields.has("intervalSec") || !input.fields.has("interval") {
        return input.period("intervalSec", 1, SECOND);
    }
    let unit = UNIT_SECONDS.get(input.whole("intervalUnit", 0)? as usize).copied();
    input.forbid(unit.is_none(), "intervalUnit", "must be 0 (second), 1 (minute), 2 (hour) or 3 (day)")?;
    let per = input.period("interval", 1, SECOND * unit.unwrap_or(1))?;
    if per != SECOND {
        input.warn_once(
            "interval",
            "is the dashboard's field: it applies here, but Java reads only `intervalSec`",
        );
    }
    Ok(per)
}

/// The key that a `paramItem` reads, and the values that the rule is limited to.
fn parameter(input: &mut Input<'_, '_>) -> Read<(String, Option<Condition>)> {
    input.expect(&[&["parseStrategy", "fieldName", "pattern", "matchStrategy", "index"]])?;
    input.fields.warn_of_unseen_characters(&["fieldName", "pattern"], input.warnings);
    let field = || {
        let missing = || Fault::new(input.fields.position("fieldName"), "`fieldName` is missing or blank");
        input.name("fieldName")?.ok_or_else(missing)
    };
    let key = match input.whole("parseStrategy", 0)? {
        0 => "http.ip".to_owned(),
        // Unlike `http.host`, this is as it was sent.
        1 => "http.header.host".to_owned(),
        2 => format!("http.header.{}", field()?.to_ascii_lowercase()),
        3 => format!("http.query.{}", field()?),
        4 => format!("http.cookie.{}", field()?),
        _ => {
            return Err(Fault::new(
                input.fields.position("parseStrategy"),
                "`parseStrategy` must be from 0 to 4",
            ));
        }
    };
    let Some(text) = input.fields.optional("pattern", Field::text)?.filter(|text| !text.is_empty()) else {
        return Ok((key, None));
    };
    let values = match input.whole("matchStrategy", 0)? {
        0 => text.into(),
        1 => {
            input.warn_once(
                "matchStrategy",
                "1 matches a prefix here; Sentinel ignores the pattern and limits every value",
            );
            Condition::regex(format!("(?s){}.*", escape(text)))
        }
        2 => Condition::regex(pattern::from_java_with_ascii_classes(text)),
        3 => Condition::regex(format!("(?s).*{}.*", escape(text))),
        _ => {
            return Err(Fault::new(
                input.fields.position("matchStrategy"),
                "`matchStrategy` must be from 0 to 3",
            ));
        }
    };
    Ok((key, Some(values)))
}

/// One entry for each item that can match.
pub(super) fn api_group(input: &mut Input<'_, '_>) -> Read<Vec<ApiGroup>> {
    input.expect(&[JAVA_COMMON, &["apiName", "predicateItems"]])?;
    let name = input.fields.required("apiName", "it")?.text()?;
    input.forbid(name.trim().is_empty(), "apiName", "must not be blank")?;
    input.fields.warn_of_unseen_characters(&["apiName"], input.warnings);
    let mut groups = Vec::new();
    add_items(
        input,
        name,
        input.fields.optional("predicateItems", Field::list)?.unwrap_or_default(),
        &mut groups,
    );
    if groups.is_empty() {
        input.warn("apiName", &format!("{} has no item that can match a path", shown(name)));
    }
    Ok(groups)
}

fn add_items<'a>(input: &mut Input<'a, '_>, name: &str, items: &'a [Node<'a>], groups: &mut Vec<ApiGroup>) {
    for item in items {
        let added = Fields::loose(item, "an item").and_then(|fields| {
            let input = &mut input.within(fields);
            if let Some(nested) = fields.optional("items", Field::list)? {
                input.warn_once("items", "within an item match here; in Sentinel they never do");
                add_items(input, name, nested, groups);
                return Ok(());
            }
            let group = ApiGroup::new(name, paths(input)?);
            group.validate().map_err(|invalid| Fault::new(fields.position("pattern"), invalid.cause()))?;
            groups.push(group);
            Ok(())
        });
        if let Err(fault) = added {
            input
                .warnings
                .push(fault.at, format!("skipped an item of the group {}: {}", shown(name), fault.cause));
        }
    }
}

fn paths(input: &mut Input<'_, '_>) -> Read<Condition> {
    input.expect(&[&["pattern", "matchStrategy"]])?;
    input.fields.warn_of_unseen_characters(&["pattern"], input.warnings);
    let at = input.fields.position("pattern");
    let text = input.name("pattern")?.ok_or_else(|| Fault::new(at, "`pattern` is missing or blank"))?;
    Ok(match input.fields.optional("matchStrategy", Field::count::<i32>)?.unwrap_or(0) {
        0 => text.into(),
        1 if !ant::has_wildcard(text) => {
            let advice =
                format!("write {} for all below it", shown(&format!("{}/**", text.trim_end_matches('/'))));
            return Err(Fault::new(at, format!("an Ant pattern with no wildcard matches nothing; {advice}")));
        }
        1 => Condition::regex(ant::to_regex(text).map_err(|cause| Fault::new(at, cause))?),
        2 => Condition::regex(pattern::from_java_with_ascii_classes(text)),
        _ => {
            input.warn("matchStrategy", "is neither 0, 1 nor 2, and counts as 0 (exact), as in Sentinel");
            text.into()
        }
    })
}
