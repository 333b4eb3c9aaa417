//! Changes one rule in the text of a document, and leaves every other byte alone.

mod change;
mod find;
mod plan;
mod splice;
#[cfg(test)]
mod tests;
mod toml;

use change::{BYTE_ORDER_MARK, apply_to_json, means, parse, refusal, to_json};
pub(crate) use find::written_rules;
pub(super) use plan::{Edit, undoes_a_change};
use sluicegate_datasource::{Document, Format};

use crate::problem::{Problem, Result};

/// Each takes a reading of the whole document. No kind of rule has as many fields.
const MOST_CHANGES: usize = 64;

pub(super) fn apply(base: &str, document: &Document, edit: &Edit) -> Result<String> {
    if edit.fields.as_ref().is_some_and(|fields| fields.len() > MOST_CHANGES) {
        return Err(Problem::bad_request(format!("an edit may have at most {MOST_CHANGES} fields")));
    }
    try_to_apply(base, document, edit, true).or_else(|_| try_to_apply(base, document, edit, false))
}

fn try_to_apply(base: &str, document: &Document, edit: &Edit, by_entry: bool) -> Result<String> {
    let (format, body) = (document.format(), base.trim_start_matches(BYTE_ORDER_MARK));
    let has_returns = body.contains("\r\n") && body.matches("\r\n").count() == body.matches('\n').count();
    let mut text = if has_returns { body.replace("\r\n", "\n") } else { body.to_owned() };
    let mut expected = to_json(&parse(&text, format)?);
    let changes = plan::changes(&expected, edit, by_entry)?;
    if changes.len() > MOST_CHANGES {
        return Err(refusal());
    }
    for (path, change) in changes {
        let changed = match format {
            Format::Toml => toml::apply(&text, &path, &change),
            _ => splice::apply(&text, format, &parse(&text, format)?, &path, &change),
        };
        text = changed.ok_or_else(refusal)?;
        apply_to_json(&mut expected, &path, &change).ok_or_else(refusal)?;
    }
    // The proof that nothing else has changed, as it would through an anchor.
    if !means(&to_json(&parse(&text, format)?), &expected) {
        return Err(refusal());
    }
    Ok(base[..base.len() - body.len()].to_owned()
        + &if has_returns { text.replace('\n', "\r\n") } else { text })
}
