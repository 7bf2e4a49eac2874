//! The `linda` command.

mod client;
mod commands;
mod input;
mod locks;
mod output;
mod process;

use std::env;
use std::process::ExitCode;

use clap::{Error, Parser};

use self::commands::Command;
use self::output::{Exit, Outcome, say};
use self::process::watchdog;

/// A busy node spends a fifth of its time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    if env::args_os().nth(1).is_some_and(|first| first == watchdog::FLAG) {
        watchdog::run(env::args_os().nth(2).map(Into::into));
        return ExitCode::FAILURE;
    }
    let Err(Exit { status, message }) = run(parse()) else { return ExitCode::SUCCESS };
    if let Some(message) = message {
        say(format_args!("linda: {message}"));
    }
    status.into()
}

/// clap quotes a bad argument as it is, so one with control characters is quoted here instead.
fn parse() -> Command {
    Command::try_parse().unwrap_or_else(|error| {
        let mut arguments = env::args_os().map(|argument| argument.to_string_lossy().into_owned());
        match arguments.find(|argument| argument.contains(char::is_control)) {
            Some(odd) if error.use_stderr() => {
                Error::raw(error.kind(), format!("{} (in or beside {odd:?})\n", error.kind()))
                    .exit()
            }
            _ => error.exit(),
        }
    })
}

fn run(command: Command) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Exit::not_applied)?;
    let outcome = runtime.block_on(command.run());
    // A write to a pipe that nobody reads may still be blocked.
    runtime.shutdown_background();
    outcome
}
