//! The `linda` command.

mod args;
mod barrier;
mod client;
mod cluster;
mod creds;
mod exit;
mod foreground;
mod group;
mod input;
mod job;
mod load;
mod lock;
mod manual;
mod remove;
mod serve;
mod take;
mod terminal;
mod top;
mod waiters;
mod work;

use std::env;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Error, Parser};

use self::args::Command;
use self::exit::{Exit, Outcome};

/// A busy node spends a fifth of its time in the system's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    if env::args_os().nth(1).is_some_and(|first| first == group::KEEPER) {
        group::keep();
        return ExitCode::FAILURE;
    }
    let Err(Exit { status, message }) = run(parse()) else { return ExitCode::SUCCESS };
    message.into_iter().for_each(|message| _ = writeln!(io::stderr(), "linda: {message}"));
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
    let outcome = match command {
        Command::Creds(command) => creds::run(command),
        Command::Serve(options) => runtime.block_on(serve::run(options)),
        Command::Dev(options) => runtime.block_on(serve::dev(options)),
        Command::Cluster(command) => runtime.block_on(cluster::change(command)),
        Command::Backup(options) => runtime.block_on(cluster::backup(options)),
        Command::Restore(options) => cluster::restore(options),
        Command::Completions { shell } => runtime.block_on(manual::completions(shell)),
        Command::Man { dir } => runtime.block_on(manual::man(dir)),
        Command::Client(command) => runtime.block_on(client::run(command)),
    };
    // A write to a pipe that nobody reads may still be blocked.
    runtime.shutdown_background();
    outcome
}
