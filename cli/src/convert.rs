//! `sluicegate convert`.

use sluicegate_datasource::Format;

use crate::options::Reading;
use crate::{Result, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A path, a URL, or - for standard input
    source: String,
    #[command(flatten)]
    reading: Reading,
    /// The syntax to print: yaml, json or toml
    #[arg(long, value_name = "FORMAT", default_value_t)]
    to: Format,
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    let (_, document) = arguments.reading.document(&arguments.source)?;
    if document.envoy_domain().is_some() {
        output::warn("these rules show the limits, and cannot replace the file: they match no descriptor");
    }
    output::print(arguments.to.write(document.rules()))?;
    Ok(())
}
