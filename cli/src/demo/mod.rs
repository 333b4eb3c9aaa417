//! `sluicegate demo`: guarded sample work under its own load, with live rules.

mod board;
mod reports;
mod screen;
pub(crate) mod traffic;

use std::net::SocketAddr;
use std::time::Duration;
use std::{fs, io};

use board::{BOLD, Board, FAINT};
use screen::Screen;
use sluicegate_core::Engine;
use sluicegate_datasource::Source;
use sluicegate_metrics::{Dashboard, Endpoint, Server};
use tempfile::TempDir;
use tokio::time::{self, MissedTickBehavior};

use crate::options::{Reading, Reporting};
use crate::output::{self, printable};
use crate::stop::Stop;
use crate::{Result, address};

const DEFAULT_PORT: u16 = 9180;
pub(crate) const SAMPLE_RULES: &str = include_str!("rules.yaml");
const REFRESH: Duration = Duration::from_secs(1);
/// A bucket of the default window.
const BUCKET: Duration = Duration::from_millis(500);
const LOOK_AHEAD_OF_TURN: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The rules to follow [default: a sample file in a temporary folder]
    #[arg(long, value_name = "SOURCE")]
    rules: Option<String>,
    #[command(flatten)]
    reading: Reading,
    /// Where to serve the dashboard and /metrics [default: 127.0.0.1:9180, or a free port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = address::parse)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    reporting: Reporting,
    /// End after this time, such as 30s, and not only on Ctrl-C
    #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

pub(crate) fn run(arguments: &Arguments) -> Result {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(demo(arguments))
}

async fn demo(arguments: &Arguments) -> Result {
    // First, so that no signal can leave the temporary folder behind.
    let mut stop = Stop::listen()?;
    stop.add_hangup()?;
    if !Screen::is_live() {
        output::start_log();
    }
    let (source, _folder) = match &arguments.rules {
        Some(source) => (arguments.reading.source(source)?, None),
        None => sample_rules().map_err(|error| format!("cannot write the sample rules: {error}"))?,
    };
    let engine = Engine::new();
    source.watch(&engine)?.detach();
    let followed = engine.source(source.name());
    let server = serve(&engine, arguments.listen)?;
    let _reporting = arguments.reporting.start(&engine, false)?;
    let mut screen = Screen::open(heading(&source, server.address()))?;

    let turn = next_turn(&engine);
    time::sleep_until(turn - LOOK_AHEAD_OF_TURN).await;
    let mut board = Board::new(&engine);
    traffic::start(&engine, turn);
    let mut refreshes = time::interval_at(time::Instant::now() + REFRESH, REFRESH);
    refreshes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut end = std::pin::pin!(time::sleep(arguments.duration.unwrap_or(Duration::MAX)));
    loop {
        tokio::select! {
            biased;
            () = stop.requested() => return Ok(()),
            _ = refreshes.tick() => {}
            () = &mut end => return Ok(()),
        }
        let notes = board::shedding(&engine) + &board::health(&followed.status());
        if !screen.show(board.look(screen.width()).to_string(), &notes)? {
            return Ok(());
        }
    }
}

/// When a window's next bucket begins. A second that straddled buckets could show up to twice the limit.
fn next_turn(engine: &Engine) -> time::Instant {
    let into_bucket = Duration::from_nanos_u128(engine.now().as_nanos() % BUCKET.as_nanos());
    time::Instant::now() + BUCKET - into_bucket
}

fn sample_rules() -> io::Result<(Source, Option<TempDir>)> {
    let folder = TempDir::with_prefix("sluicegate-demo-")?;
    let path = folder.path().join("rules.yaml");
    fs::write(&path, SAMPLE_RULES)?;
    Ok((Source::file(path), Some(folder)))
}

fn serve(engine: &Engine, listen: Option<SocketAddr>) -> io::Result<Server> {
    // The demo's keys are made up, so they are no one's personal data.
    let endpoint = Endpoint::new(engine).dashboard(Dashboard::start(engine)?.show_keys(true));
    match listen {
        Some(address) => endpoint.serve(address),
        None => endpoint.serve(&[DEFAULT_PORT, 0].map(address::loopback)[..]),
    }
}

fn heading(source: &Source, address: SocketAddr) -> String {
    let advice = if source.path().is_some() { "Edit the rule file and save it" } else { "Push other rules" };
    format!(
        "{BOLD}Sluicegate demo{BOLD:#}\n\
         {FAINT}rules{FAINT:#}      {}\n\
         {FAINT}dashboard{FAINT:#}  http://{address}/\n\
         {FAINT}metrics{FAINT:#}    http://{address}/metrics\n\
         {advice}: the rates follow at once. Ctrl-C ends the demo.\n",
        printable(source.name())
    )
}
