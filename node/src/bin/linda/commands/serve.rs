//! `linda serve`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use bytesize::ByteSize;
use clap::Args;
use tuplespace::Credentials;
use tuplespace_core::wire::with_port;
use tuplespace_node::{Node, NodeBuilder};

use super::hosting::{Hosting, prepare, until_stopped};
use crate::output::{Exit, Outcome};
use crate::process::Signals;

#[derive(Args)]
pub struct Options {
    /// The UDP address to listen on [default: this node's among --peers, or 127.0.0.1:7401]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The folder to keep the spaces in [default: ./linda-data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Keep the spaces in memory, so that they end with the node
    #[arg(long, conflicts_with_all = ["data", "id", "peers", "join", "advertise", "snapshot_after"])]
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
}

fn peer(text: &str) -> Result<(u32, String), &'static str> {
    let peer =
        text.split_once('=').and_then(|(id, at)| Some((id.trim().parse().ok()?, at.trim().into())));
    peer.ok_or("expected a number and an address, such as 1=host:7401")
}

pub const DEFAULT_DATA: &str = "linda-data";

pub async fn run(options: Options) -> Outcome {
    let (credentials, limits) = prepare(&options.hosting)?;
    // With huge pages, a few bytes in use keep megabytes resident, far past the limit on memory.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_thp_disable(true).unwrap_or_default();
    let node = configure(options, credentials).limits(limits).owns_process();
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let node = node.start()?;
    tracing::info!("listening on {}", node.address());
    if let Some(address) = node.metrics_address() {
        tracing::info!("metrics on http://{address}/metrics");
    }
    let signal = until_stopped(&mut signals, node.failed()).await?;
    drop(node);
    tracing::info!(signal, "stopped");
    Ok(())
}

fn configure(options: Options, credentials: Credentials) -> NodeBuilder {
    let mut node = if options.memory {
        Node::in_memory(credentials)
    } else {
        Node::on_disk(credentials, options.data.unwrap_or(PathBuf::from(DEFAULT_DATA)))
    };
    // Unless told otherwise, a founder listens where its peers will look for it.
    let listed = options.peers.iter().find(|(id, _)| Some(*id) == options.id);
    let listed =
        listed.and_then(|(_, address)| with_port(address).ok()?.to_socket_addrs().ok()?.next());
    if let Some(address) = options.listen.or(listed) {
        node = node.listen(address);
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
