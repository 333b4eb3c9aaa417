//! The options that several commands share.

use std::io::{self, Read};

use clap::Args;
use sluicegate_core::Engine;
use sluicegate_datasource::{Document, Encoding, ReadOptions, SentinelKind, Source};
use sluicegate_metrics::Reporter;

use crate::{Result, output};

/// The path that stands for standard input, and its name in messages.
pub(crate) const STDIN: (&str, &str) = ("-", "<stdin>");

/// What a document cannot always say of itself.
#[derive(Args)]
pub(crate) struct Reading {
    /// What a Sentinel list holds, where its fields leave that open: flow, degrade, system, authority, param,
    /// isolation, default-breaker, gw-flow or gw-api-group
    #[arg(long)]
    kind: Option<SentinelKind>,
    /// The code page of a document that is not Unicode, such as gbk or windows-1252
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
}

impl Reading {
    pub(crate) fn apply_to(&self, source: Source) -> Source {
        source.kind(self.kind).encoding(self.encoding)
    }

    pub(crate) fn source(&self, text: &str) -> Result<Source> {
        Ok(self.apply_to(Source::parse(text)?))
    }

    /// Reads a source once. For standard input, the source that is returned only names and parses the bytes.
    pub(crate) fn bytes(&self, text: &str) -> Result<(Source, Vec<u8>)> {
        if text != STDIN.0 {
            let source = self.source(text)?;
            let bytes = source.fetch_bytes()?;
            return Ok((source, bytes));
        }
        let mut bytes = Vec::new();
        let one_too_many = ReadOptions::new().byte_limit() as u64 + 1;
        io::stdin()
            .take(one_too_many)
            .read_to_end(&mut bytes)
            .map_err(|error| format!("{}: {error}", STDIN.1))?;
        Ok((self.apply_to(Source::file(STDIN.1)), bytes))
    }

    /// Reads a document once, and shows its warnings.
    pub(crate) fn document(&self, text: &str) -> Result<(Source, Document)> {
        let (source, bytes) = self.bytes(text)?;
        let document = source.read_document(&bytes)?;
        document.warnings().iter().for_each(output::warn);
        Ok((source, document))
    }
}

/// Where a command that runs an engine reports to.
#[derive(Args)]
pub(crate) struct Reporting {
    /// Report to the console at this URL, with the token in $SLUICEGATE_CONSOLE_TOKEN if that is set
    #[arg(long, value_name = "URL", requires = "app")]
    console: Option<String>,
    /// The application that this is an instance of
    #[arg(long, value_name = "NAME", requires = "console")]
    app: Option<String>,
    /// What the console calls this instance [default: the host's name and the process's number]
    #[arg(long, value_name = "ID", requires = "console")]
    instance: Option<String>,
}

impl Reporting {
    pub(crate) fn start(
        &self,
        engine: &Engine,
        show_keys: bool,
    ) -> Result<Option<sluicegate_metrics::Reporting>> {
        let Some((url, app)) = self.console.as_ref().zip(self.app.as_ref()) else { return Ok(None) };
        let reporter = self.instance.iter().fold(Reporter::new(url, app), Reporter::instance);
        Ok(Some(reporter.show_keys(show_keys).start(engine).map_err(|error| format!("--console: {error}"))?))
    }
}
