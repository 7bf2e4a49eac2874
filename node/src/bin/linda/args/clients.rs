//! The arguments of the commands that use a space.

use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use humantime::parse_duration;

/// A client command's own arguments, and those that all of them have.
#[derive(Args)]
pub struct With<A: Args> {
    #[command(flatten)]
    pub own: A,
    #[command(flatten)]
    pub client: Client,
}

#[derive(Args)]
#[command(next_help_heading = "Client options")]
pub struct Client {
    /// The nodes to try, as host:port
    #[arg(long, env = "LINDA_NODES", value_name = "A,B,C", default_value = "127.0.0.1:7401")]
    pub nodes: String,
    /// The credentials [default: those that `linda serve` made for this user]
    #[arg(long, env = "LINDA_CREDS", value_name = "FILE")]
    pub creds: Option<PathBuf>,
    /// The space, which is made on first use
    #[arg(long, env = "LINDA_SPACE", value_name = "NAME", default_value = "default")]
    pub space: String,
    /// How long the node waits for this client before it gives back what it holds
    #[arg(long, env = "LINDA_LEASE", value_name = "D", default_value = "10s", value_parser = parse_duration)]
    pub lease: Duration,
    /// The name of this party in `linda waiters`
    #[arg(long, env = "LINDA_LABEL", value_name = "TEXT")]
    label: Option<String>,
    /// Print each tuple as a JSON array
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Out {
    /// The tuple, as text or JSON
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    pub tuple: Option<String>,
    /// Read one tuple a line from this file, or with - from standard input
    #[arg(long, value_name = "PATH")]
    pub file: Option<PathBuf>,
    /// Let it vanish this long after it became visible, such as 500ms, 2s or 1h
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub ttl: Option<Duration>,
    /// Keep it hidden for this long
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub delay: Option<Duration>,
}

#[derive(Args)]
pub struct Wanted {
    /// What to match
    pub template: String,
}

#[derive(Args)]
pub struct Waiting {
    /// What to match
    pub template: String,
    /// Give up after this long, such as 500ms, 2s or 1h
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub timeout: Option<Duration>,
}

#[derive(Args)]
pub struct Optional {
    /// What to match
    #[arg(default_value = "?tuple")]
    pub template: String,
}

#[derive(Args)]
pub struct Eval {
    /// The function
    pub name: String,
    /// Its arguments
    pub tuple: String,
}

#[derive(Args)]
pub struct Nothing {}

#[derive(Args)]
pub struct Work {
    /// The jobs
    #[arg(required_unless_present = "eval", conflicts_with = "eval")]
    pub template: Option<String>,
    /// Serve the calls of `linda eval NAME` instead
    #[arg(long, value_name = "NAME")]
    pub eval: Option<String>,
    /// How often a job is tried before it is left as ("dead", JOB, REASON)
    #[arg(long, value_name = "N", default_value = "3")]
    pub attempts: NonZeroU32,
    /// How long a job rests after its first failure; it doubles with each, up to 5m
    #[arg(long, value_name = "D", default_value = "1s", value_parser = parse_duration)]
    pub backoff: Duration,
    /// How many commands run at once
    #[arg(long, value_name = "N", default_value = "1")]
    pub jobs: NonZeroUsize,
    /// End once no job has come for this long, and none is claimed by anybody
    #[arg(long, value_name = "D", num_args = 0..=1, default_missing_value = "0s", value_parser = parse_duration)]
    pub idle_exit: Option<Duration>,
    /// It gets a job as one line of JSON on standard input, and prints one tuple a line
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct Lock {
    /// The lock, which is made on first use
    pub name: String,
    /// Let this many hold it at once; all who use the name must give the same
    #[arg(long, value_name = "N", conflicts_with = "shared")]
    pub permits: Option<usize>,
    /// Hold it beside others who give --shared
    #[arg(long)]
    pub shared: bool,
    /// Give up after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub timeout: Option<Duration>,
    /// It gets the fencing number as LINDA_FENCE, and is killed if the lock is lost
    #[arg(last = true, required = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

#[derive(Args)]
pub struct Barrier {
    /// The barrier, which is made on first use
    pub name: String,
    /// How many make a round; all who use the name must give the same
    #[arg(long, value_name = "N")]
    pub parties: usize,
    /// Withdraw after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub timeout: Option<Duration>,
}

#[derive(Args)]
pub struct Remove {
    /// The name, as it was given to `lock` or `barrier`
    pub name: String,
    /// Stop waiting for holders after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    pub timeout: Option<Duration>,
}

impl Client {
    /// An empty one is none.
    pub fn label(&self) -> Option<&str> {
        self.label.as_deref().filter(|label| !label.is_empty())
    }
}
