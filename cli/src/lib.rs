//! The code of the `sluicegate` command. It is a library only so that it can be fuzzed, and has no public API.

mod address;
mod args;
mod check;
mod console;
mod convert;
mod demo;
mod description;
mod json;
mod millis;
mod open_files;
mod options;
mod output;
mod push;
#[doc(hidden)]
pub mod replay;
mod serve;
mod stop;
mod table;
mod tls;
mod token;
mod verdict;

use std::process::ExitCode;

use args::Command;
#[doc(hidden)]
pub use serve::sentinel::frame;

/// What a command ends with. An error is a complete message that names its subject.
type Result<T = (), E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// Runs the command that the process's arguments name.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let ended = match args::parse() {
        Err(status) => return status,
        Ok(Command::Demo(arguments)) => demo::run(&arguments),
        Ok(Command::Console(arguments)) => console::run(&arguments),
        Ok(Command::ConsoleUser(arguments)) => console::user::run(&arguments),
        Ok(Command::Check(arguments)) => check::run(&arguments),
        Ok(Command::Convert(arguments)) => convert::run(&arguments),
        Ok(Command::Replay(arguments)) => replay::run(&arguments),
        Ok(Command::Push(arguments)) => push::run(&arguments),
        Ok(Command::Serve(arguments)) => serve::run(&arguments),
    };
    ended.inspect_err(|error| output::tell(error)).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
