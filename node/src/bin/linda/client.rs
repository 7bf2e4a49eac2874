//! What the commands that talk to a node share: their options, and a connection.

use std::env;
use std::ffi::OsString;
use std::path::{self, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use humantime::parse_duration;
use tokio::time::sleep;
use tuplespace::{Blocking, Connect, Credentials, Error, Space, Tuple};
use tuplespace_node::admin::Admin;
use tuplespace_quic::{addresses, default_credentials, need_credentials, socket_path};

use crate::output::{Exit, Outcome, Printer, quoted, say};
use crate::process::Signals;

const DEFAULT_NODES: &str = "127.0.0.1:7401";
const DEFAULT_SPACE: &str = "default";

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
    /// The nodes to try, as host:port or unix:PATH
    #[arg(long, env = "LINDA_NODES", value_name = "A,B,C", default_value = DEFAULT_NODES)]
    pub nodes: String,
    /// The credentials [default: those that `linda serve` made for this user]
    #[arg(long, env = "LINDA_CREDS", value_name = "FILE")]
    pub creds: Option<PathBuf>,
    /// The space, which is made on first use
    #[arg(long, env = "LINDA_SPACE", value_name = "NAME", default_value = DEFAULT_SPACE)]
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

    fn needs_credentials(&self) -> bool {
        addresses(&self.nodes).is_ok_and(|nodes| need_credentials(&nodes))
    }

    /// Lets a command's timeout cover the wait for a node too, and returns when it ends.
    pub fn wait_up_to(&mut self, timeout: Option<Duration>) -> Option<Instant> {
        self.patience = timeout;
        Instant::now().checked_add(timeout?)
    }

    /// The variables that lead another `linda` to this space, from any folder.
    pub fn environment(&self) -> impl Iterator<Item = (&'static str, OsString)> {
        let creds =
            self.creds.as_ref().map(|file| path::absolute(file).unwrap_or_else(|_| file.clone()));
        let nodes = match addresses(&self.nodes) {
            Ok(nodes) if nodes.iter().any(|node| socket_path(node).is_some()) => nodes.join(","),
            _ => self.nodes.clone(),
        };
        let place = [("LINDA_NODES", nodes.into()), ("LINDA_SPACE", self.space.clone().into())];
        place.into_iter().chain(creds.map(|file| ("LINDA_CREDS", file.into())))
    }

    /// The flags that do so from the user's shell, each after a space.
    pub fn flags(&self) -> String {
        let creds =
            self.creds.as_ref().map(|file| file.to_string_lossy().into_owned()).unwrap_or_default();
        let settings = [
            ("nodes", &self.nodes, DEFAULT_NODES),
            ("space", &self.space, DEFAULT_SPACE),
            ("creds", &creds, ""),
        ];
        let flags = settings.into_iter().filter(|(flag, value, default)| {
            **value
                != env::var(format!("LINDA_{}", flag.to_uppercase())).as_deref().unwrap_or(default)
        });
        flags.map(|(flag, value, _)| format!(" --{flag} {}", quoted(value))).collect()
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
    if let Some(patience) = options.patience.filter(|patience| *patience < Duration::MAX) {
        connect = connect.timeout(patience.max(OVERTIME));
    }
    if let Some(path) = options.creds.as_ref().filter(|_| options.needs_credentials()) {
        connect = connect.credentials(Credentials::from_file(path)?);
    }
    Ok(connect)
}

pub fn admin(options: &Client) -> Outcome<Admin> {
    let read = || options.creds.as_ref().map_or_else(default_credentials, Credentials::from_file);
    let credentials = options.needs_credentials().then(read).transpose()?;
    Ok(Admin::new(&options.nodes, credentials.as_ref())?)
}

/// A client that is patient for ever says so once, and goes on trying.
async fn open(options: &Client) -> Outcome<Space> {
    let (connect, began, mut has_said) = (connect(options)?, Instant::now(), false);
    let patience = options.patience.unwrap_or_default();
    loop {
        let error = match connect.clone().await {
            Ok(space) => return Ok(space),
            Err(error) => error,
        };
        let may_pass = match error {
            Error::Unavailable(_) => patience == Duration::MAX,
            // The first node of this user's makes them.
            Error::Denied(_) => {
                options.needs_credentials()
                    && options.creds.is_none()
                    && default_credentials().is_err()
            }
            _ => false,
        };
        if !may_pass || began.elapsed() >= patience {
            return Err(error.into());
        }
        if patience == Duration::MAX && !std::mem::replace(&mut has_said, true) {
            say(format_args!("linda: {error}; waiting for a node"));
        }
        sleep(Duration::from_millis(250)).await;
    }
}

/// Runs `work` on a connection. From then on a signal ends the command in good order.
pub async fn connected(
    options: Client,
    work: impl AsyncFnOnce(&mut Connected) -> Outcome,
) -> Outcome {
    let printer = Printer::new(options.json).map_err(|error| Exit::cannot_print(&error))?;
    let catch = || Signals::catch().map_err(Exit::not_applied);
    // A container's first process gets only the signals that it catches.
    let mut signals = (options.patience == Some(Duration::MAX)).then(catch).transpose()?;
    let mut space = match &mut signals {
        Some(signals) => signals.interrupt(open(&options)).await?,
        None => open(&options).await?,
    };
    if let Some(label) = options.label() {
        space = space.labelled(label);
    }
    let signals = signals.map_or_else(catch, Ok)?;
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

/// The node keeps the timeout, so if it falls silent the command must keep one of its own.
pub async fn within<T>(
    deadline: Option<Instant>,
    operation: impl IntoFuture<Output = tuplespace::Result<T>>,
) -> tuplespace::Result<T> {
    let Some(deadline) = deadline else { return operation.await };
    let left = deadline.saturating_duration_since(Instant::now());
    let outcome = tokio::time::timeout(left.saturating_add(OVERTIME), operation).await;
    outcome.unwrap_or(Err(Error::LeaseLost))
}

pub async fn timed<T>(
    deadline: Option<Instant>,
    operation: Blocking<'_, T>,
) -> tuplespace::Result<T> {
    within(deadline, operation.deadline(deadline)).await
}

/// Prints the tuples that `fetch` returns.
pub async fn show(
    options: Client,
    fetch: impl AsyncFnOnce(&Space) -> Outcome<Vec<Tuple>>,
) -> Outcome {
    session(options, async |space, printer| printer.tuples(&fetch(space).await?).await).await
}
