//! What the commands that talk to a node share: their options, and a connection.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use humantime::parse_duration;
use tuplespace::{Blocking, Connect, Credentials, Error, Space, Tuple};
use tuplespace_node::admin::Admin;

use crate::output::{Exit, Outcome, Printer};
use crate::process::Signals;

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
    /// How long to wait for a node that serves, where that is longer than usual.
    #[arg(skip)]
    pub patience: Option<Duration>,
}

impl Client {
    /// An empty one is none.
    pub fn label(&self) -> Option<&str> {
        self.label.as_deref().filter(|label| !label.is_empty())
    }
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

pub struct Connected {
    pub space: Space,
    pub printer: Printer,
    pub signals: Signals,
}

/// How long a command waits for the node's word once it should have ended.
pub const OVERTIME: Duration = Duration::from_secs(3);

pub fn connect(options: &Client) -> Outcome<Connect> {
    let mut connect = Space::connect(&options.nodes).space(&options.space).lease(options.lease);
    if let Some(patience) = options.patience {
        connect = connect.timeout(patience.max(OVERTIME));
    }
    if let Some(path) = &options.creds {
        connect = connect.credentials(Credentials::from_file(path)?);
    }
    Ok(connect)
}

pub fn admin(options: &Client) -> Outcome<Admin> {
    let credentials = options
        .creds
        .as_ref()
        .map_or_else(tuplespace_quic::default_credentials, Credentials::from_file);
    Ok(Admin::new(&options.nodes, &credentials?)?)
}

/// Runs `work` on a connection. From then on a signal ends the command in good order.
pub async fn connected(
    options: Client,
    work: impl AsyncFnOnce(&mut Connected) -> Outcome,
) -> Outcome {
    let connect = connect(&options)?;
    let printer = Printer::new(options.json).map_err(|error| Exit::cannot_print(&error))?;
    let mut space = connect.await?;
    if let Some(label) = options.label() {
        space = space.labelled(label);
    }
    let signals = Signals::catch().map_err(Exit::not_applied)?;
    work(&mut Connected { space, printer, signals }).await.map_err(|mut exit| {
        if let Some(message) =
            exit.message.as_mut().filter(|message| **message == Error::LeaseLost.to_string())
        {
            *message = format!("lost contact with {}", options.nodes);
        }
        exit
    })
}

/// As [`connected`], for work that a signal may simply drop.
pub async fn session(
    options: Client,
    work: impl AsyncFnOnce(&Space, &mut Printer) -> Outcome,
) -> Outcome {
    connected(options, async |link| {
        link.signals.interrupt(work(&link.space, &mut link.printer)).await
    })
    .await
}

pub fn deadline(timeout: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(timeout?)
}

/// The node keeps the timeout, so if it falls silent the command must keep one of its own.
pub async fn within<T>(
    timeout: Option<Duration>,
    operation: impl IntoFuture<Output = tuplespace::Result<T>>,
) -> tuplespace::Result<T> {
    let Some(timeout) = timeout else { return operation.await };
    let outcome = tokio::time::timeout(timeout.saturating_add(OVERTIME), operation).await;
    outcome.unwrap_or(Err(Error::LeaseLost))
}

pub async fn timed<T>(
    timeout: Option<Duration>,
    operation: Blocking<'_, T>,
) -> tuplespace::Result<T> {
    match timeout {
        Some(time) => within(timeout, operation.timeout(time)).await,
        None => operation.await,
    }
}

/// Prints the tuples that `fetch` returns.
pub async fn show(
    options: Client,
    fetch: impl AsyncFnOnce(&Space) -> Outcome<Vec<Tuple>>,
) -> Outcome {
    session(options, async |space, printer| printer.tuples(&fetch(space).await?).await).await
}
