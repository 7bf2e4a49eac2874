//! `linda serve`.

use std::env;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};
use std::process::Command;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use humantime::parse_duration;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tuplespace::{Credentials, Error};
use tuplespace_core::Printable;
use tuplespace_node::admin::memory_limit;
use tuplespace_node::{Node, NodeBuilder};
use tuplespace_quic::socket_address;

use super::hosting::{Hosting, prepare, until_stopped};
use super::listening;
use crate::output::{Exit, Outcome};
use crate::process::Signals;

#[derive(Args)]
pub struct Options {
    /// The UDP address to listen on [default: this node's among --peers, or 127.0.0.1:7401]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Also listen on this Unix socket, which this user's clients name as unix:PATH; for a lone node
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The folder to keep the spaces in [default: ./linda-data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Keep the spaces in memory, so that they end with the node
    #[arg(long, conflicts_with_all = ["data", "id", "peers", "join", "advertise", "election_timeout", "snapshot_after"])]
    memory: bool,
    /// How much log there may be before a snapshot replaces it [default: 16MiB]
    #[arg(long, value_name = "SIZE")]
    snapshot_after: Option<ByteSize>,
    /// Serve /metrics, /healthz and /readyz at this TCP address, to anybody
    #[arg(long, value_name = "ADDR")]
    metrics: Option<SocketAddr>,
    #[command(flatten)]
    hosting: Hosting,
    /// How much memory the node as a whole may use; allow it half as much again [default: two thirds of the machine's or container's]
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    max_memory: Option<ByteSize>,
    /// This node's number [default: the one in its folder, or 1]
    #[arg(long, value_name = "N", help_heading = "Cluster")]
    id: Option<u32>,
    /// The founders of a new cluster, this node included; the same list for each
    #[arg(long, value_name = "N=ADDR,...", value_delimiter = ',', value_parser = peer, requires = "id", help_heading = "Cluster")]
    peers: Vec<(u32, String)>,
    /// With a new folder, wait for `linda cluster add`
    #[arg(long, requires = "id", conflicts_with = "peers", help_heading = "Cluster")]
    join: bool,
    /// The address at which nodes that are added will reach a lone one [default: --listen]
    #[arg(long, value_name = "ADDR", help_heading = "Cluster")]
    advertise: Option<String>,
    /// How long a leader may be silent; between distant regions, five times the round trip [default: 650ms]
    #[arg(long, value_name = "D", value_parser = parse_duration, help_heading = "Cluster")]
    election_timeout: Option<Duration>,
}

fn peer(text: &str) -> Result<(u32, String), &'static str> {
    let peer =
        text.split_once('=').and_then(|(id, at)| Some((id.trim().parse().ok()?, at.trim().into())));
    peer.ok_or("expected a number and an address, such as 1=host:7401")
}

pub const DEFAULT_DATA: &str = "linda-data";

/// With this much, the pages that the allocator keeps do not matter. Faulting them in again slows large tuples.
const AMPLE_MEMORY: u64 = 4 << 30;

pub async fn run(mut options: Options) -> Outcome {
    if memory_limit(options.max_memory.map(|size| size.as_u64())) < AMPLE_MEMORY {
        purge_sooner();
    }
    let hang_ups = signal(SignalKind::hangup()).map_err(Exit::not_applied)?;
    let (credentials, limits) = prepare(&options.hosting)?;
    // With huge pages, a few bytes in use keep megabytes resident, far past the limit on memory.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_thp_disable(true).unwrap_or_default();
    // Each chunk of the log has a file open, and the soft limit is often only 1,024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
    if let (None, Some(id)) = (options.listen, options.id) {
        options.listen = listening::address_for(id, &options.peers).await;
    }
    let data = options.data.clone().unwrap_or(DEFAULT_DATA.into());
    let is_new = std::fs::read_dir(&data).ok().is_none_or(|mut entries| entries.next().is_none());
    let data = (!options.memory).then(|| path::absolute(&data).unwrap_or(data));
    let socket = options.socket.as_deref().map(socket_address).transpose()?;
    let node = configure(options, credentials).limits(limits).owns_process();
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let node = node.start()?;
    match data {
        Some(data) if is_new => tracing::info!(
            "made a new, empty data folder {data:?}; to go on with an earlier one, give --data"
        ),
        Some(data) => tracing::info!("using the data folder {data:?}"),
        None => {}
    }
    tracing::info!("listening on {}", node.address());
    if let Some(socket) = socket {
        tracing::info!("the local socket is {}", Printable(&socket));
    }
    if let Some(address) = node.metrics_address() {
        tracing::info!("metrics on http://{address}/metrics");
    }
    let signal = until_stopped(&mut signals, reload_until_failed(&node, hang_ups)).await?;
    drop(node);
    tracing::info!(signal, "stopped");
    Ok(())
}

/// mimalloc keeps freed pages for a second, in which large requests take a small node far past its limit
/// on memory. Only a variable changes that without `unsafe`, so the program starts again with it set.
fn purge_sooner() {
    const DELAY_MS: (&str, &str) = ("MIMALLOC_PURGE_DELAY", "25");
    let mut arguments = env::args_os();
    if let (None, Ok(program), Some(name)) =
        (env::var_os(DELAY_MS.0), env::current_exe(), arguments.next())
    {
        _ = Command::new(program).arg0(name).args(arguments).envs([DELAY_MS]).exec();
    }
}

async fn reload_until_failed(node: &Node, mut hang_ups: Signal) -> Error {
    loop {
        tokio::select! {
            error = node.failed() => return error,
            Some(()) = hang_ups.recv() => {}
        }
        match node.reload_credentials() {
            Ok(true) => {}
            Ok(false) => tracing::info!("the credentials have not changed"),
            Err(_) => tracing::warn!("the credentials have not been reloaded"),
        }
    }
}

fn configure(options: Options, credentials: Credentials) -> NodeBuilder {
    let mut node = if options.memory {
        Node::in_memory(credentials)
    } else {
        Node::on_disk(credentials, options.data.unwrap_or(PathBuf::from(DEFAULT_DATA)))
    };
    if let Some(address) = options.listen {
        node = node.listen(address);
    }
    if let Some(path) = options.socket {
        node = node.socket(path);
    }
    if let Some(id) = options.id {
        node = node.id(id);
    }
    for (id, address) in options.peers {
        node = node.peer(id, address);
    }
    if options.join {
        node = node.join();
    }
    if let Some(address) = options.advertise {
        node = node.advertise(address);
    }
    if let Some(timeout) = options.election_timeout {
        node = node.election_timeout(timeout);
    }
    if let Some(size) = options.snapshot_after {
        node = node.snapshot_after(size.as_u64());
    }
    if let Some(size) = options.max_memory {
        node = node.max_memory(size.as_u64());
    }
    if let Some(address) = options.metrics {
        node = node.metrics(address);
    }
    node
}
