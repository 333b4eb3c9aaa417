//! `sluicegate replay`: recorded traffic through the real engine, on a manual clock.

mod event;
mod open_calls;
mod player;
mod progress;
mod request;
mod summary;
mod trace;

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};

use player::Player;
use progress::Progress;
use sluicegate_datasource::Format;
use sluicegate_slots::RuleSet;
use summary::Summary;
use trace::Trace;

use crate::options::{Reading, STDIN};
use crate::{Result, output};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The recorded traffic, one JSON object to a line; - for standard input
    trace: String,
    /// Rules to try in place of those in the trace's header
    #[arg(long, value_name = "SOURCE")]
    rules: Option<String>,
    #[command(flatten)]
    reading: Reading,
    /// Fail if a result differs from what the trace recorded
    #[arg(long)]
    strict: bool,
}

const NOT_A_TRACE: &str = "this looks like a rule document, not a trace; give the recorded traffic first, as in `replay TRACE --rules RULES`";

pub(crate) fn run(arguments: &Arguments) -> Result {
    if arguments.trace == STDIN.0 && arguments.rules.as_deref() == Some(STDIN.0) {
        return Err("the trace and the rules cannot both come from standard input".into());
    }
    if arguments.rules.is_none()
        && matches!(Format::from_path(&arguments.trace), Some(Format::Yaml | Format::Toml))
    {
        return Err(NOT_A_TRACE.into());
    }
    let tried = arguments.rules.as_deref().map(|source| arguments.reading.document(source)).transpose()?;
    let (name, input, size) = open(&arguments.trace)?;
    let mut progress = Progress::new(size);
    let played = play(
        Trace::new(name, input),
        tried.map(|(_, document)| document.into_rules()),
        &mut BufWriter::new(io::stdout().lock()),
        &mut progress,
    );
    progress.clear();
    let Some(summary) = played? else { return Ok(()) };
    output::tell(&summary);
    if arguments.strict && summary.differs() {
        return Err(format!("{name}: results differ from the recording, and --strict allows none").into());
    }
    Ok(())
}

/// Replays a trace under its own rules, and returns what the command would print, or its error.
pub fn replay(trace: &[u8]) -> Result<String> {
    struct Silent;
    impl Audience for Silent {
        fn warn(&mut self, _message: &str) {}
        fn advance(&mut self, _lines: u64, _bytes: u64) {}
    }
    let mut results = Vec::new();
    play(Trace::new("trace", trace), None, &mut results, &mut Silent)?;
    Ok(String::from_utf8(results)?)
}

/// Whoever watches a replay.
trait Audience {
    fn warn(&mut self, message: &str);
    fn advance(&mut self, lines: u64, bytes: u64);
}

/// The trace's name, its bytes, and their number if that is known.
fn open(path: &str) -> Result<(&str, Box<dyn Read>, Option<u64>)> {
    if path == STDIN.0 {
        return Ok((STDIN.1, Box::new(io::stdin()), None));
    }
    // The system's error would quote the URL, and any password in it.
    if path.contains("://") {
        return Err("the trace must be a file or standard input, not a URL".into());
    }
    let file = File::open(path).map_err(|error| format!("{path}: {error}"))?;
    let size = file.metadata().ok().map(|metadata| metadata.len()).filter(|size| *size > 0);
    Ok((path, Box::new(file), size))
}

/// Gives no summary if the reader of the results has left.
fn play(
    mut trace: Trace<'_, impl Read>,
    tried: Option<RuleSet>,
    results: &mut impl Write,
    audience: &mut dyn Audience,
) -> Result<Option<Summary>> {
    let mut player = Player::new(tried);
    let mut result = String::new();
    while let Some(line) = trace.next_line()? {
        if line.number == 1 && matches!(line.text.trim(), "{" | "[") {
            return Err(format!("{}: {NOT_A_TRACE}", line.place()).into());
        }
        result.clear();
        player.play(&line, &mut result, audience)?;
        audience.advance(line.number, line.bytes_read);
        let mut written = results.write_all(result.as_bytes());
        // Whoever feeds a pipe may be waiting for the results so far.
        if trace.may_block() {
            written = written.and_then(|()| results.flush());
        }
        if !output::is_read(written)? {
            return Ok(None);
        }
    }
    player.silent_rules().for_each(|notice| audience.warn(&notice));
    Ok(output::is_read(results.flush())?.then(|| player.into_summary()))
}
