//! What a change would do.

use serde::{Deserialize, Serialize};
use sluicegate_datasource::{Document, RuleChange};
use sluicegate_slots::{By, RuleSet};

use super::document::RuleDocument;
use super::edit::{self, Edit};
use crate::problem::{Problem, Result};

const MOST_WARNINGS: usize = 50;
/// A change to more rules has none of its limits drawn. So no rule has moved further, unless they were reordered.
const MOST_CHANGES_DRAWN: usize = 50;
/// Comparing lines takes time in proportion to the square of those that differ.
const MOST_LINES_COMPARED: usize = 5000;

/// A change to `base`, which is the text as the editor has seen it.
#[derive(Debug, Deserialize)]
pub(crate) struct Proposal {
    base: String,
    edit: Option<Edit>,
    text: Option<String>,
    /// What `text` was made from, if somebody else has since changed that into `base`.
    ancestor: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Preview {
    text: String,
    /// False if it would undo what somebody else has changed.
    is_merged: bool,
    /// The lines of a unified diff.
    difference: Vec<String>,
    changed_rules: usize,
    warnings: Vec<Warning>,
    limits: Vec<Limit>,
}

#[derive(Debug, Serialize)]
struct Warning {
    message: String,
    line: usize,
}

/// A limit that is new or changed, to draw over its resource's traffic.
#[derive(Debug, Serialize)]
struct Limit {
    resource: String,
    kind: &'static str,
    /// In calls a second, or in flight.
    limit: f64,
    shared: bool,
    by: Option<String>,
    /// Whether it counts other calls than all those of the resource together.
    is_scoped: bool,
}

pub(crate) fn preview(
    document: &RuleDocument,
    Proposal { base, edit, text, ancestor }: Proposal,
) -> Result<Preview> {
    let before = document.parse(base.as_bytes());
    let (text, is_merged) = match (edit, text, ancestor) {
        (Some(edit), None, _) => {
            let before = before.as_ref().map_err(Clone::clone)?;
            (edit::apply(&base, before, &edit)?, !edit::undoes_a_change(&base, before, &edit))
        }
        (None, Some(text), Some(ancestor))
            if is_comparable(&ancestor, &text) && is_comparable(&ancestor, &base) =>
        {
            diffy::merge(&ancestor, &text, &base).map_or((text, false), |merged| (merged, true))
        }
        (None, Some(text), ancestor) => (text, ancestor.is_none()),
        _ => return Err(Problem::bad_request("give either `edit` or `text`")),
    };
    let after = document.validate(&document.state(), text.as_bytes())?;
    let before = before.map(Document::into_rules).unwrap_or_default();
    let changes = RuleChange::between(&before, after.rules());
    let difference = if is_comparable(&base, &text) {
        let patch = diffy::DiffOptions::new().set_context_len(2).create_patch(&base, &text).to_string();
        patch.lines().skip(2).filter(|line| !line.starts_with('\\')).map(str::to_owned).collect()
    } else {
        changes
            .iter()
            .map(|change| format!("{change}\n"))
            .collect::<String>()
            .lines()
            .map(str::to_owned)
            .collect()
    };
    let warnings = after.warnings().iter().take(MOST_WARNINGS);
    let warnings = warnings.map(|it| Warning { message: it.message().to_owned(), line: it.line() });
    let limits =
        if changes.len() <= MOST_CHANGES_DRAWN { new_limits(&before, after.rules()) } else { Vec::new() };
    Ok(Preview {
        text,
        is_merged,
        difference,
        changed_rules: changes.len(),
        warnings: warnings.collect(),
        limits,
    })
}

/// Counts the lines between the first and the last that differ. Their endings count, as they do in a diff.
fn is_comparable(old: &str, new: &str) -> bool {
    let [old, new] = [old, new].map(|text| text.split_inclusive('\n'));
    let same =
        |pairs: &mut dyn Iterator<Item = (&str, &str)>| pairs.take_while(|(old, new)| old == new).count();
    let shared =
        same(&mut old.clone().zip(new.clone())) + same(&mut old.clone().rev().zip(new.clone().rev()));
    old.count().max(new.count()).saturating_sub(shared) <= MOST_LINES_COMPARED
}

fn new_limits(before: &RuleSet, after: &RuleSet) -> Vec<Limit> {
    // Most rules stay where they were, which saves a search.
    fn added<'a, R: PartialEq>(before: &'a [R], after: &'a [R]) -> impl Iterator<Item = &'a R> {
        let is_known = move |index: usize, rule| {
            before.iter().skip(index.saturating_sub(MOST_CHANGES_DRAWN)).chain(before).any(|old| old == rule)
        };
        after.iter().enumerate().filter(move |(index, rule)| !is_known(*index, *rule)).map(|(_, rule)| rule)
    }
    let flow = added(&before.flow, &after.flow).filter(|rule| !rule.regex).map(|rule| Limit {
        resource: rule.resource.clone(),
        kind: "flow",
        limit: rule.limit / rule.per.as_secs_f64(),
        shared: rule.shared,
        by: rule.by.as_ref().map(By::to_string),
        is_scoped: rule.is_scoped(),
    });
    let concurrency =
        added(&before.concurrency, &after.concurrency).filter(|rule| !rule.regex).map(|rule| Limit {
            resource: rule.resource.clone(),
            kind: "concurrency",
            limit: rule.limit,
            shared: false,
            by: rule.by.as_ref().map(By::to_string),
            is_scoped: rule.is_scoped(),
        });
    flow.chain(concurrency).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_differ_only_in_their_endings_count_towards_the_bound() {
        let [unix, windows] = ["a\n", "a\r\n"].map(|line| line.repeat(MOST_LINES_COMPARED + 1));
        assert!(!is_comparable(&unix, &windows));
        assert!(is_comparable(&windows, &format!("{windows}b")));
    }
}
