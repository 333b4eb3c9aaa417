//! `sluicegate push`.

use sluicegate_datasource::{Dialect, Document, RuleChange, Source, SourceError, SourceErrorKind, Version};
use sluicegate_slots::RuleSet;

use crate::options::Reading;
use crate::output::{self, counted};
use crate::{Result, check};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The document: a path, a URL, or - for standard input
    file: String,
    /// Where to write it, such as etcd://127.0.0.1:2379/shop/rules
    url: String,
    #[command(flatten)]
    reading: Reading,
    /// Show what would change, and write nothing
    #[arg(long)]
    dry_run: bool,
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    let as_given = Source::parse(&arguments.url)?;
    // With the arguments swapped, the user's own file would be overwritten.
    if as_given.path().is_some() {
        return Err("push writes to a config centre: give the file first, and then the centre's URL".into());
    }
    let target = arguments.reading.apply_to(as_given.clone());
    let (file, bytes) = arguments.reading.bytes(&arguments.file)?;
    let document = target.clone().named(file.name()).read_document(&bytes)?;
    document.warnings().iter().for_each(output::warn);
    if !as_given.read_document(&bytes).is_ok_and(|read| read.rules() == document.rules()) {
        output::warn("readers need the same `kind` or `encoding` in their URL to get these rules");
    }

    let (present, version) = read_present(&target)?;
    let changes = RuleChange::between(&rules_in(present, &target, &document), document.rules());
    output::print(changes.iter().map(|change| format!("{change}\n")).collect::<String>())?;
    let outcome = if arguments.dry_run {
        "would write"
    } else {
        // As it is: Sentinel's own readers may share the key, and comments are worth keeping.
        write(&target, &bytes, version.as_ref())?;
        "wrote"
    };
    let changes = counted(changes.len(), "change");
    output::print(format_args!("{target}: {outcome} {}; {changes}\n", check::summary(&document)))?;
    Ok(())
}

/// The document that is there now, if there is one, or why it is invalid.
type Present = Option<std::result::Result<Document, SourceError>>;

/// There is no version of what cannot be read, such as a document that is too large.
fn read_present(target: &Source) -> Result<(Present, Option<Version>)> {
    match target.fetch_versioned() {
        Ok(read) => Ok((read.bytes().map(|bytes| target.read_document(bytes)), Some(read.version().clone()))),
        Err(error) if error.kind() == SourceErrorKind::Invalid => Ok((Some(Err(error)), None)),
        Err(error) if error.kind() == SourceErrorKind::Unsupported => {
            let present = target.fetch_bytes()?;
            warn_of_no_condition(&error);
            Ok((Some(target.read_document(&present)), None))
        }
        Err(error) => Err(error.into()),
    }
}

fn rules_in(present: Present, target: &Source, next: &Document) -> RuleSet {
    match present {
        Some(Ok(present)) => {
            if present.envoy_domain().is_none()
                && present.dialect() != Dialect::Native
                && next.dialect() == Dialect::Native
            {
                output::warn(format_args!(
                    "{target} holds Sentinel's rules, and Sentinel cannot read the native document that replaces them"
                ));
            }
            present.into_rules()
        }
        Some(Err(error)) => {
            output::warn(format_args!("what is there now is invalid, so every rule shows as new: {error}"));
            RuleSet::new()
        }
        None => RuleSet::new(),
    }
}

fn write(target: &Source, bytes: &[u8], version: Option<&Version>) -> Result {
    let Some(version) = version else { return Ok(target.write(bytes)?) };
    let Err(error) = target.write_if(bytes, version) else { return Ok(()) };
    match error.kind() {
        SourceErrorKind::Conflict => {
            Err(format!("{error}, and is left as it is; see with --dry-run what a new push would undo")
                .into())
        }
        // A Redis user may have the right to write, and not to compare.
        SourceErrorKind::Unsupported | SourceErrorKind::Denied => {
            target.write(bytes)?;
            warn_of_no_condition(&error);
            Ok(())
        }
        _ => Err(error.into()),
    }
}

fn warn_of_no_condition(cause: &SourceError) {
    output::warn(format_args!("another push at the same time would go unnoticed: {cause}"));
}
