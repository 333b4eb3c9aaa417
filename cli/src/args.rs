//! The command line.

use std::env;
use std::process::ExitCode;

use clap::Parser;

use crate::{check, console, convert, demo, output, push, replay, serve};

const WRONG_USAGE: u8 = 2;

/// Flow control with live rules: rate limits, concurrency limits and circuit breakers
#[derive(Parser)]
#[command(
    name = "sluicegate",
    version,
    after_help = "A SOURCE is a path, or a URL: etcd://, nacos://, redis://, zk://, http:// or https://.\n\
                  Exit status: 0 for success, 1 for bad input or a failed check, 2 for wrong usage."
)]
pub(crate) enum Command {
    /// Run the console, a page that shows a whole fleet and changes its rules
    Console(Box<console::Arguments>),
    /// Add a user to the console's file of users, or give one a new password and role
    ConsoleUser(console::user::Arguments),
    /// Run guarded sample work under load, with a live table, a dashboard and metrics
    Demo(demo::Arguments),
    /// Validate a rule document and sum it up
    Check(check::Arguments),
    /// Print a native or Sentinel document as a native one in canonical form
    Convert(convert::Arguments),
    /// Run recorded traffic through the engine on a manual clock
    Replay(replay::Arguments),
    /// Validate a document, show what it changes, and write it to a config centre
    Push(push::Arguments),
    /// Run the token server, which decides for nginx, Envoy and programs in any language
    Serve(Box<serve::Arguments>),
}

/// The command, or else the status to end with once help or an error has been shown.
pub(crate) fn parse() -> Result<Command, ExitCode> {
    Command::try_parse().map_err(|error| {
        let message = error.to_string();
        let hidden = hide_urls(&message);
        if hidden == message {
            // There is nowhere left to report a failure to print.
            let _ = error.print();
        } else {
            output::tell(hidden.trim_end());
        }
        if error.use_stderr() { ExitCode::from(WRONG_USAGE) } else { ExitCode::SUCCESS }
    })
}

/// clap quotes an argument that it cannot place, which may be a URL with a password.
fn hide_urls(message: &str) -> String {
    env::args_os().fold(message.to_owned(), |message, argument| {
        match argument.to_string_lossy().split_once("://") {
            Some((_, rest)) if !rest.is_empty() => message.replace(&format!("://{rest}"), "://..."),
            _ => message,
        }
    })
}
