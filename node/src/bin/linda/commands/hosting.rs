//! What `linda serve` and `linda dev` share: logging, credentials and limits.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::{panic, process};

use bytesize::ByteSize;
use clap::Args;
use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tuplespace::{Credentials, Error, Limits};
use tuplespace_node::admin::folder::for_this_user;

use crate::output::{Exit, Outcome};
use crate::process::Signals;

/// What `serve` and `dev` share.
#[derive(Args)]
pub struct Hosting {
    /// The node's credentials [default: a set that is made in this user's config folder]
    #[arg(long, value_name = "FILE")]
    pub creds: Option<PathBuf>,
    /// The least important messages to log: error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log: tracing::Level,
    /// The size of the largest tuple [default: 8MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_tuple_bytes: Option<ByteSize>,
    /// How much each space may hold [default: 4GiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_space_bytes: Option<ByteSize>,
    /// How many calls of one client may be blocked [default: 100000]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub max_waiters: Option<usize>,
    /// How many watches one client may have [default: 1024]
    #[arg(long, value_name = "N", help_heading = "Limits")]
    pub max_watches: Option<usize>,
    /// How far a watcher may fall behind [default: 32MiB]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    pub max_watch_backlog_bytes: Option<ByteSize>,
}

pub async fn until_stopped(
    signals: &mut Signals,
    failed: impl Future<Output = Error>,
) -> Outcome<u8> {
    tokio::select! {
        signal = signals.next() => Ok(signal),
        error = failed => Err(Exit::not_applied(match error {
            Error::Unavailable(cause) => format!("the node has stopped: {cause}"),
            other => other.to_string(),
        })),
    }
}

pub fn prepare(options: &Hosting) -> Outcome<(Credentials, Limits)> {
    // Raft reports every retry as a warning. The node says once what an operator needs of that.
    let raft = if options.log == Level::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false);
    let levels = Targets::new().with_default(options.log).with_target("openraft", raft);
    tracing_subscriber::registry().with(lines).with(levels).init();
    // After a panic the node's state cannot be trusted, and a process that lingers hides that.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::exit(101);
    }));
    let path = options.creds.clone().map_or_else(for_this_user, Ok)?;
    Ok((Credentials::from_file(path)?, limits(options)))
}

fn limits(options: &Hosting) -> Limits {
    let mut limits = Limits::default();
    if let Some(size) = options.max_tuple_bytes {
        limits = limits.tuple_bytes(size.as_u64());
    }
    if let Some(size) = options.max_space_bytes {
        limits = limits.space_bytes(size.as_u64());
    }
    if let Some(count) = options.max_waiters {
        limits = limits.waiters(count);
    }
    if let Some(count) = options.max_watches {
        limits = limits.watches(count);
    }
    if let Some(size) = options.max_watch_backlog_bytes {
        limits = limits.watch_backlog_bytes(size.as_u64());
    }
    limits
}
