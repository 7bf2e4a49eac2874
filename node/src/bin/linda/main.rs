//! The `linda` command.

mod args;
mod client;
mod creds;
mod exit;
mod input;
mod load;
mod serve;
mod take;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use self::args::Command;
use self::exit::{Exit, Outcome};

fn main() -> ExitCode {
    let Err(Exit { status, message }) = run(Command::parse()) else { return ExitCode::SUCCESS };
    message.into_iter().for_each(|message| _ = writeln!(io::stderr(), "linda: {message}"));
    status.into()
}

fn run(command: Command) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Exit::not_applied)?;
    let outcome = match command {
        Command::Creds(command) => creds::run(command),
        Command::Serve(options) => runtime.block_on(serve::run(options)),
        Command::Client(command) => runtime.block_on(client::run(command)),
    };
    // A write to a pipe that nobody reads may still be blocked.
    runtime.shutdown_background();
    outcome
}
