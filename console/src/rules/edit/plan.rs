//! From an edit of a rule to the fewest changes that make it.

use serde::Deserialize;
use serde_json::{Map, Value};
use sluicegate_datasource::Document;

use super::change::{BYTE_ORDER_MARK, Change, Ordered, Step, means, parse, to_json};
use super::find::{SYSTEM, WRAPPER, WrittenRule, locate, spelling};
use crate::problem::{Problem, Result};

/// Past this, a field's list or mapping is replaced whole.
const MOST_ENTRY_CHANGES: usize = 32;

#[derive(Debug, Deserialize)]
pub(crate) struct Edit {
    pub(super) section: String,
    /// The rule as the editor saw it. Without it, one is added.
    pub(super) rule: Option<WrittenRule>,
    /// The fields to set, in order, with null for those to take out. Without them the rule is removed.
    pub(super) fields: Option<Vec<(String, Value)>>,
}

/// Whether the edit replaces or removes something that is no longer as the editor saw it.
pub(crate) fn undoes_a_change(base: &str, document: &Document, edit: &Edit) -> bool {
    let root = parse(base.trim_start_matches(BYTE_ORDER_MARK), document.format()).map(|root| to_json(&root));
    let Some((seen, (now, _))) =
        edit.rule.as_ref().and_then(|seen| Some((seen, locate(&root.ok()?, seen).ok()?)))
    else {
        return false;
    };
    let value = |rule: &WrittenRule, name| rule.fields.get(&spelling(Some(&rule.fields), name)).cloned();
    match &edit.fields {
        Some(fields) => fields.iter().any(|(name, _)| value(seen, name) != value(&now, name)),
        None => seen.fields != now.fields,
    }
}

/// What turns a list or a mapping into another and leaves the entries of both alone, with their comments.
fn entry_changes(old: &Value, new: &Value) -> Option<Vec<(Step, Change)>> {
    let put = |value: &Value| Change::Put(Ordered::Value(value.clone()));
    match (old, new) {
        (Value::Object(old), Value::Object(new)) if !old.is_empty() && !new.is_empty() => {
            let set = new.iter().filter(|(key, value)| !old.get(*key).is_some_and(|old| means(old, value)));
            let gone = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key, Change::Remove));
            Some(
                set.map(|(key, it)| (key, put(it)))
                    .chain(gone)
                    .map(|(key, it)| (Step::Key(key.clone()), it))
                    .collect(),
            )
        }
        (Value::Array(old), Value::Array(new)) if !old.is_empty() && !new.is_empty() => {
            item_changes(old, new)
        }
        _ => None,
    }
}

/// Removals come last and from the end, so that no change moves the place of a later one.
fn item_changes(mut old: &[Value], mut new: &[Value]) -> Option<Vec<(Step, Change)>> {
    let (mut changes, mut removed, mut place) = (Vec::new(), Vec::new(), 0);
    while !(old.is_empty() && new.is_empty()) {
        // The fewest items to pass over in each list until they agree again, or both end.
        let mut gaps =
            (0..=2 * MOST_ENTRY_CHANGES).flat_map(|sum| (0..=sum).map(move |gone| (gone, sum - gone)));
        let (gone, added) = gaps.find(|&(gone, added)| match (old.get(gone), new.get(added)) {
            (Some(old), Some(new)) => means(old, new),
            _ => (gone, added) == (old.len(), new.len()),
        })?;
        for (offset, item) in new[..added].iter().cloned().enumerate() {
            let is_in_between = offset >= gone && gone < old.len();
            let change = if is_in_between { Change::Insert(item) } else { Change::Put(Ordered::Value(item)) };
            changes.push((Step::Index(place + offset), change));
        }
        removed.extend(place + added..place + gone);
        if changes.len() + removed.len() > MOST_ENTRY_CHANGES {
            return None;
        }
        place += gone.max(added) + 1;
        (old, new) = (old.get(gone + 1..).unwrap_or_default(), new.get(added + 1..).unwrap_or_default());
    }
    changes.extend(removed.into_iter().rev().map(|index| (Step::Index(index), Change::Remove)));
    Some(changes)
}

/// Without `by_entry`, a field's list or mapping is replaced whole.
pub(super) fn changes(
    root: &Value,
    Edit { section, rule, fields }: &Edit,
    by_entry: bool,
) -> Result<Vec<(Vec<Step>, Change)>> {
    let key = spelling(root.as_object(), section);
    Ok(match (rule.as_ref().map(|rule| locate(root, rule)).transpose()?, fields) {
        (Some((rule, path)), Some(fields)) => {
            let change = |(name, value): &(String, Value)| {
                let name = spelling(Some(&rule.fields), name);
                let (old, path) = (rule.fields.get(&name), [&path[..], &[Step::Key(name)]].concat());
                let within = old.filter(|_| by_entry).and_then(|old| entry_changes(old, value));
                match (within.filter(|it| it.len() <= MOST_ENTRY_CHANGES), value) {
                    (Some(within), _) => {
                        within.into_iter().map(|(step, it)| ([&path[..], &[step]].concat(), it)).collect()
                    }
                    (None, Value::Null) => Vec::from_iter(old.map(|_| (path, Change::Remove))),
                    (None, value) => vec![(path, Change::Put(Ordered::Value(value.clone())))],
                }
            };
            let mut changes: Vec<_> = fields.iter().flat_map(change).collect();
            // So that a mapping is never empty in between.
            changes.sort_by_key(|(_, change)| *change == Change::Remove);
            changes
        }
        (Some((_, path)), None) if section == SYSTEM => vec![(path, Change::Put(Ordered::Rule(Vec::new())))],
        (Some((rule, mut path)), None) => {
            path.truncate(if rule.section.is_empty() { 1 } else { 2 });
            vec![(path, Change::Remove)]
        }
        (None, Some(fields)) => {
            let fields: Vec<_> = fields.iter().filter(|(_, value)| !value.is_null()).cloned().collect();
            let (path, value) = match (root.as_array(), root[&key].as_array()) {
                (Some(list), _) if let Some(sibling) = list.iter().find(|it| it.get(WRAPPER).is_some()) => {
                    let app = sibling.get("app").map(|app| ("app".to_owned(), app.clone()));
                    let wrapped = app.into_iter().chain([(WRAPPER.to_owned(), Value::from_iter(fields))]);
                    (vec![Step::Index(list.len())], Ordered::Rule(wrapped.collect()))
                }
                (Some(list), _) => (vec![Step::Index(list.len())], Ordered::Rule(fields)),
                (_, Some(list)) => (vec![Step::Key(key), Step::Index(list.len())], Ordered::Rule(fields)),
                _ if section != SYSTEM => (vec![Step::Key(key)], Ordered::Section(fields)),
                _ if root[&key].as_object().is_none_or(Map::is_empty) => {
                    (vec![Step::Key(key)], Ordered::Rule(fields))
                }
                _ => return Err(Problem::invalid("the document has a system rule already; change that one")),
            };
            vec![(path, Change::Put(value))]
        }
        (None, None) => return Err(Problem::bad_request("an edit needs `rule`, `fields` or both")),
    })
}
