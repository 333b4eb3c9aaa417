//! `sluicegate check`.

use sluicegate_datasource::Document;

use crate::Result;
use crate::options::Reading;
use crate::output::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Paths, URLs, or - for standard input
    #[arg(required = true, value_name = "SOURCE")]
    sources: Vec<String>,
    #[command(flatten)]
    reading: Reading,
    /// Fail on warnings too, such as a Sentinel rule that is skipped
    #[arg(long)]
    strict: bool,
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    if let [only] = &arguments.sources[..] {
        return check(only, arguments);
    }
    let failures = arguments.sources.iter().filter_map(|source| check(source, arguments).err());
    match failures.inspect(|failure| output::tell(failure)).count() {
        0 => Ok(()),
        failed => {
            Err(format!("{} of {} failed", counted(failed, "document"), arguments.sources.len()).into())
        }
    }
}

fn check(source: &str, arguments: &Arguments) -> Result {
    let (source, document) = arguments.reading.document(source)?;
    let warnings = document.warnings().len();
    if arguments.strict && warnings > 0 {
        return Err(format!("{source}: {}, and --strict allows none", counted(warnings, "warning")).into());
    }
    output::print(format_args!("{source}: valid, {}\n", summary(&document)))?;
    Ok(())
}

/// Such as "3 rules (2 flow, 1 breaker), native YAML".
pub(crate) fn summary(document: &Document) -> String {
    let rules = document.rules();
    let sections = [
        (rules.flow.len(), "flow"),
        (rules.concurrency.len(), "concurrency"),
        (rules.breaker.len(), "breaker"),
        (rules.access.len(), "access"),
        (usize::from(rules.system.is_some()), "system"),
        (rules.api_groups.len(), "api_groups"),
    ];
    let sections: Vec<_> = sections
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, name)| format!("{count} {name}"))
        .collect();
    let mut summary = counted(rules.len(), "rule");
    if !sections.is_empty() {
        summary += &format!(" ({})", sections.join(", "));
    }
    summary += &format!(", {} {}", document.dialect(), document.format().as_str().to_uppercase());
    if let Some(kind) = document.kind() {
        summary += &format!(" of kind {kind}");
    }
    if !document.warnings().is_empty() {
        summary += &format!(", {}", counted(document.warnings().len(), "warning"));
    }
    summary
}
