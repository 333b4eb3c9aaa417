//! The rules of a document as they are written, and which of them an editor means.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use sluicegate_datasource::{Dialect, Document};

use super::change::{BYTE_ORDER_MARK, Step, parse, to_json};
use crate::problem::{Problem, Result};

pub(super) const SYSTEM: &str = "system";
const LISTS: [&str; 5] = ["flow", "concurrency", "breaker", "access", "api_groups"];
/// What Sentinel's dashboard keeps some kinds of rule under.
pub(super) const WRAPPER: &str = "rule";

/// A rule with its fields as they are spelled. Every scalar is text.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct WrittenRule {
    /// Empty in Sentinel's bare list.
    pub(super) section: String,
    index: usize,
    /// How many other rules of its section name the same resource.
    #[serde(default)]
    others_on_resource: usize,
    pub(super) fields: Map<String, Value>,
}

/// Field names are read in any letter case.
pub(super) fn spelling(fields: Option<&Map<String, Value>>, name: &str) -> String {
    let found = fields.and_then(|fields| fields.keys().find(|key| key.eq_ignore_ascii_case(name)));
    found.map_or(name, String::as_str).to_owned()
}

/// Each rule, with the path to its fields.
fn find_rules(root: &Value) -> Vec<(WrittenRule, Vec<Step>)> {
    let mut rules = Vec::new();
    let mut add = |section: &str, index, fields: &Value, path: Vec<Step>| {
        let fields = fields.as_object().filter(|fields| !fields.is_empty());
        rules.extend(fields.map(|it| {
            (
                WrittenRule { section: section.to_owned(), index, others_on_resource: 0, fields: it.clone() },
                path,
            )
        }));
    };
    for (index, item) in root.as_array().into_iter().flatten().enumerate() {
        match item.get(WRAPPER) {
            Some(inner) => add("", index, inner, vec![Step::Index(index), Step::Key(WRAPPER.to_owned())]),
            None => add("", index, item, vec![Step::Index(index)]),
        }
    }
    for section in LISTS {
        let key = spelling(root.as_object(), section);
        for (index, item) in root[&key].as_array().into_iter().flatten().enumerate() {
            add(section, index, item, vec![Step::Key(key.clone()), Step::Index(index)]);
        }
    }
    let key = spelling(root.as_object(), SYSTEM);
    add(SYSTEM, 0, &root[&key], vec![Step::Key(key.clone())]);

    let name = |rule: &WrittenRule| (rule.section.clone(), rule.fields.get("resource").map(Value::to_string));
    let mut counts = HashMap::<_, usize>::new();
    rules.iter().for_each(|(rule, _)| *counts.entry(name(rule)).or_default() += 1);
    rules.iter_mut().for_each(|(rule, _)| rule.others_on_resource = counts[&name(rule)] - 1);
    rules
}

/// `None` for a dialect that has no forms.
pub(crate) fn written_rules(text: &str, document: &Document) -> Option<Vec<WrittenRule>> {
    let has_forms =
        matches!(document.dialect(), Dialect::Native | Dialect::SentinelJava | Dialect::SentinelDashboard);
    let root =
        parse(text.trim_start_matches(BYTE_ORDER_MARK), document.format()).ok().filter(|_| has_forms)?;
    Some(find_rules(&to_json(&root)).into_iter().map(|(rule, _)| rule).collect())
}

/// Somebody else may have moved or changed the rule since the editor saw it.
pub(super) fn locate(root: &Value, seen: &WrittenRule) -> Result<(WrittenRule, Vec<Step>)> {
    let mut rules = find_rules(root);
    rules.retain(|(rule, _)| rule.section == seen.section);
    let only = |is_alike: &dyn Fn(&WrittenRule) -> bool| {
        let mut alike = rules.iter().filter(|(rule, _)| is_alike(rule));
        alike.next().filter(|_| alike.next().is_none())
    };
    let shares = |rule: &WrittenRule, field| rule.fields.get(field) == seen.fields.get(field);
    let found =
        only(&|rule| rule == seen).or_else(|| only(&|rule| rule.fields == seen.fields)).or_else(|| {
            only(&|rule| {
                shares(rule, "id")
                    && (seen.fields.contains_key("id")
                        || (seen.others_on_resource == 0 && shares(rule, "resource")))
            })
        });
    found.cloned().ok_or_else(|| Problem::invalid("somebody else has removed or rewritten this rule"))
}
