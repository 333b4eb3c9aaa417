//! Why a valid document may still not replace the present one.

use sluicegate_datasource::Document;

use super::state::{State, is_for_java};
use crate::problem::{Problem, Result};

pub(super) fn stays_readable_by_java(present: &State, next: &Document) -> Result {
    if present.is_read_by_java() && !is_for_java(next) {
        let cause = "this source holds Sentinel's JSON, and Java services could not read anything else; to change the \
                     format, push to the source itself";
        return Err(Problem::invalid(cause).at(1, 1));
    }
    Ok(())
}

/// Sentinel's readers skip an invalid rule, which would then be saved and do nothing.
pub(super) fn adds_no_skipped_rule(present: &State, next: &Document) -> Result {
    let known = present.reading.as_ref().map_or(&[][..], Document::warnings);
    let mut skipped = next.warnings().iter().filter_map(|it| Some((it, it.skipped_rule()?)));
    match skipped.find(|(new, _)| known.iter().all(|old| old.message() != new.message())) {
        Some((new, why)) => {
            Err(Problem::invalid(format!("Sentinel would skip the rule{why}")).at(new.line(), new.column()))
        }
        None => Ok(()),
    }
}
