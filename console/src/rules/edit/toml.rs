//! A change to TOML, through a library that keeps its layout.

use serde_json::Value as Json;
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table, Value};

use super::change::{Change, Ordered, Step};

pub(super) fn apply(text: &str, path: &[Step], change: &Change) -> Option<String> {
    let mut document: DocumentMut = text.parse().ok()?;
    let (last, parents) = path.split_last()?;
    let parent = parents.iter().try_fold(document.as_item_mut(), |item, step| match step {
        Step::Key(key) => item.get_mut(key),
        Step::Index(index) => item.get_mut(index),
    })?;
    match (last, change) {
        (Step::Key(key), Change::Remove) => drop(parent.as_table_like_mut()?.remove(key)),
        (Step::Key(key), Change::Put(put)) => {
            let mut new = match put {
                Ordered::Value(json) => Item::Value(value(json)?),
                Ordered::Rule(fields) => Item::Table(table(fields)?),
                Ordered::Section(fields) => Item::ArrayOfTables(ArrayOfTables::from_iter([table(fields)?])),
            };
            let parent = parent.as_table_like_mut()?;
            match parent.get_mut(key) {
                Some(old) => {
                    keep_comments(old, &mut new);
                    *old = new;
                }
                None => drop(parent.insert(key, new)),
            }
        }
        (Step::Index(_), Change::Put(Ordered::Rule(fields))) => match parent {
            Item::ArrayOfTables(tables) => tables.push(table(fields)?),
            _ => parent.as_array_mut()?.push(table(fields)?.into_inline_table()),
        },
        (Step::Index(index), Change::Remove) => match parent {
            Item::ArrayOfTables(tables) => {
                tables.remove(*index);
                if let ([Step::Key(section)], true) = (parents, tables.is_empty()) {
                    return Some(with_empty_section(
                        with_lost_comments(text, &document.to_string()),
                        section,
                    ));
                }
            }
            _ => remove(parent.as_array_mut()?, *index),
        },
        (Step::Index(index), Change::Put(Ordered::Value(json))) => match parent.as_array_mut()? {
            array if *index < array.len() => drop(array.replace(*index, value(json)?)),
            array => insert(array, array.len(), value(json)?),
        },
        (Step::Index(index), Change::Insert(json)) => insert(parent.as_array_mut()?, *index, value(json)?),
        (Step::Index(_), Change::Put(_)) | (Step::Key(_), Change::Insert(_)) => return None,
    }
    Some(with_lost_comments(text, &document.to_string()))
}

/// The blank lines and comments that a text begins with.
fn opening(text: &str) -> &str {
    let lines = text.split_inclusive('\n');
    let is_opening = |line: &&str| line.trim().is_empty() || line.trim_start().starts_with('#');
    &text[..lines.take_while(is_opening).map(str::len).sum()]
}

/// The library removes the comments above a table, field or item along with it, though they may be about much else.
fn with_lost_comments(before: &str, after: &str) -> String {
    // The library may have taken the carriage returns out.
    let before = &before.replace("\r\n", "\n");
    let lines = before.split_inclusive('\n').zip(after.split_inclusive('\n'));
    let same = lines.take_while(|(before, after)| before.trim_end() == after.trim_end());
    let (in_before, in_after) =
        same.fold((0, 0), |sums, lines| (sums.0 + lines.0.len(), sums.1 + lines.1.len()));
    let (comments, (head, tail)) = (opening(&before[in_before..]), after.split_at(in_after));
    let count_in = |text: &str| text.replace("\r\n", "\n").matches(comments.trim()).count();
    if !comments.contains('#') || count_in(after) >= count_in(before) {
        return after.to_owned();
    }
    [head, comments, if comments.ends_with("\n\n") { tail.trim_start_matches('\n') } else { tail }].concat()
}

/// No `[[table]]` can say that there is none. The line goes before all tables, and after the file's own comments.
fn with_empty_section(mut text: String, section: &str) -> String {
    let opening = opening(&text);
    let at = if opening == text { text.len() } else { opening.rfind("\n\n").map_or(0, |blank| blank + 2) };
    let ends_line = if text[..at].ends_with('\n') || at == 0 { "" } else { "\n" };
    text.insert_str(at, &format!("{ends_line}{section} = []\n"));
    text
}

/// What stands before an item or the closing bracket. The library counts the comment after an item to this of the next.
fn lead(array: &Array, index: usize) -> String {
    let raw = array.get(index).map_or(Some(array.trailing()), |item| item.decor().prefix());
    raw.and_then(|raw| raw.as_str()).unwrap_or_default().to_owned()
}

fn set_lead(array: &mut Array, index: usize, lead: String) {
    match array.get_mut(index) {
        Some(item) => item.decor_mut().set_prefix(lead),
        None => array.set_trailing(lead),
    }
}

fn insert(array: &mut Array, index: usize, item: Value) {
    let (old, neighbour) = (lead(array, index), lead(array, index.min(array.len().saturating_sub(1))));
    array.insert(index, item);
    match old.split_once('\n') {
        Some((comment, below)) => {
            let indent = neighbour.rsplit('\n').next().unwrap_or_default();
            set_lead(array, index, format!("{comment}\n{indent}"));
            set_lead(array, index + 1, format!("\n{below}"));
        }
        None if index == 0 && array.len() > 1 => {
            set_lead(array, 0, old);
            set_lead(array, 1, " ".to_owned());
        }
        None => {}
    }
}

fn remove(array: &mut Array, index: usize) {
    let (own, next) = (lead(array, index), lead(array, index + 1));
    array.remove(index);
    match (own.split_once('\n'), next.split_once('\n')) {
        (Some((comment, _)), Some((_, below))) => set_lead(array, index, format!("{comment}\n{below}")),
        (Some(_), None) => set_lead(array, index, own),
        (None, _) => {}
    }
}

fn keep_comments(old: &Item, new: &mut Item) {
    if let (Item::Value(_), Item::Table(table)) = (old, &*new) {
        *new = Item::Value(table.clone().into_inline_table().into());
    }
    match (old, new) {
        (Item::Value(old), Item::Value(new)) => *new.decor_mut() = old.decor().clone(),
        (Item::Table(old), Item::Table(new)) => *new.decor_mut() = old.decor().clone(),
        _ => {}
    }
}

fn table(fields: &[(String, Json)]) -> Option<Table> {
    fields.iter().map(|(name, json)| Some((name.as_str(), value(json)?))).collect()
}

fn value(json: &Json) -> Option<Value> {
    Some(match json {
        Json::Null => return None,
        Json::Bool(flag) => (*flag).into(),
        Json::Number(number) => number.as_i64().map(Value::from).or(number.as_f64().map(Value::from))?,
        Json::String(text) => text.into(),
        Json::Array(items) => items.iter().map(value).collect::<Option<Array>>()?.into(),
        Json::Object(fields) => fields
            .iter()
            .map(|(name, json)| Some((name.as_str(), value(json)?)))
            .collect::<Option<InlineTable>>()?
            .into(),
    })
}
