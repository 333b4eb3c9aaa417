//! A document as plain values, and a change at one place in it.

use serde_json::Value;
use sluicegate_datasource::tree::{self, Node};
use sluicegate_datasource::{Document, Format};

use crate::problem::{Problem, Result};

pub(super) const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Step {
    Key(String),
    Index(usize),
}

/// What to do at the end of a path.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Change {
    /// Replaces the value, or adds it as the last of its list or mapping.
    Put(Ordered),
    /// Adds an item to a list, before the one that is there.
    Insert(Value),
    Remove,
}

/// A value to write. A new rule keeps the order of its fields, which a JSON object would not.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Ordered {
    Value(Value),
    Rule(Vec<(String, Value)>),
    Section(Vec<(String, Value)>),
}

pub(super) fn refusal() -> Problem {
    Problem::invalid(
        "this rule is written in a way that the form cannot change alone, as with a YAML alias; edit the text",
    )
}

pub(super) fn parse(text: &str, format: Format) -> Result<Node<'_>> {
    Document::tree(text, format).map_err(|_| refusal())
}

pub(super) fn to_json(node: &Node<'_>) -> Value {
    match &node.value {
        tree::Value::Blank | tree::Value::Null => Value::Null,
        tree::Value::Text(text) => text.as_ref().into(),
        tree::Value::List(items) => items.iter().map(to_json).collect(),
        tree::Value::Map(entries) => entries.iter().map(|it| (it.key.as_ref(), to_json(&it.node))).collect(),
    }
}

pub(super) fn apply_to_json(root: &mut Value, path: &[Step], change: &Change) -> Option<()> {
    let (last, parents) = path.split_last()?;
    let parent = parents.iter().try_fold(root, |value, step| match step {
        Step::Key(key) => value.get_mut(key),
        Step::Index(index) => value.get_mut(index),
    })?;
    let value = |ordered: &Ordered| match ordered.clone() {
        Ordered::Value(value) => value,
        Ordered::Rule(fields) => fields.into_iter().collect(),
        Ordered::Section(fields) => vec![Value::from_iter(fields)].into(),
    };
    match (last, change) {
        (Step::Key(key), Change::Put(put)) => drop(parent.as_object_mut()?.insert(key.clone(), value(put))),
        (Step::Key(key), Change::Remove) => drop(parent.as_object_mut()?.remove(key)),
        (Step::Key(_), Change::Insert(_)) => return None,
        (Step::Index(index), Change::Put(put)) => match parent.get_mut(index) {
            Some(item) => *item = value(put),
            None => parent.as_array_mut()?.push(value(put)),
        },
        (Step::Index(index), Change::Insert(item)) => parent.as_array_mut()?.insert(*index, item.clone()),
        (Step::Index(index), Change::Remove) => drop(parent.as_array_mut()?.remove(*index)),
    }
    Some(())
}

/// Whether what was read, whose scalars are all text, is what was meant.
pub(super) fn means(read: &Value, meant: &Value) -> bool {
    match (read, meant) {
        (Value::Array(read), Value::Array(meant)) => {
            read.len() == meant.len() && read.iter().zip(meant).all(|(read, meant)| means(read, meant))
        }
        (Value::Object(read), Value::Object(meant)) => {
            read.len() == meant.len()
                && meant.iter().all(|(key, meant)| read.get(key).is_some_and(|it| means(it, meant)))
        }
        (Value::String(read), Value::Number(meant)) => read.parse().ok() == meant.as_f64(),
        (Value::String(read), Value::Bool(meant)) => read.parse() == Ok(*meant),
        _ => read == meant,
    }
}
