//! The arguments of the commands that run, change or equip nodes.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Subcommand, ValueEnum};
use humantime::parse_duration;

use super::With;

#[derive(Args)]
pub struct Serve {
    /// The UDP address to listen on [default: this node's among --peers, or 127.0.0.1:7401]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// The folder to keep the spaces in [default: ./linda-data]
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Keep the spaces in memory, so that they end with the node
    #[arg(long, conflicts_with_all = ["data", "id", "peers", "join", "advertise", "snapshot_after"])]
    pub memory: bool,
    /// How much log there may be before a snapshot replaces it [default: 16MiB]
    #[arg(long, value_name = "SIZE")]
    pub snapshot_after: Option<ByteSize>,
    /// Serve /metrics, /healthz and /readyz at this TCP address, to anybody
    #[arg(long, value_name = "ADDR")]
    pub metrics: Option<SocketAddr>,
    #[command(flatten)]
    pub hosting: Hosting,
    /// This node's number [default: the one in its folder, or 1]
    #[arg(long, value_name = "N", help_heading = "Cluster")]
    pub id: Option<u32>,
    /// The founders of a new cluster, this node included; the same list for each
    #[arg(long, value_name = "N=ADDR,...", value_delimiter = ',', value_parser = peer, requires = "id", help_heading = "Cluster")]
    pub peers: Vec<(u32, String)>,
    /// With a new folder, wait for `linda cluster add`
    #[arg(long, requires = "id", conflicts_with = "peers", help_heading = "Cluster")]
    pub join: bool,
    /// The address at which nodes that are added will reach a lone one [default: --listen]
    #[arg(long, value_name = "ADDR", help_heading = "Cluster")]
    pub advertise: Option<String>,
}

fn peer(text: &str) -> Result<(u32, String), &'static str> {
    let peer =
        text.split_once('=').and_then(|(id, at)| Some((id.trim().parse().ok()?, at.trim().into())));
    peer.ok_or("expected a number and an address, such as 1=host:7401")
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub nodes: u16,
    /// The first node's address; the others take the next ports
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7401")]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub hosting: Hosting,
}

#[derive(Subcommand)]
pub enum Cluster {
    /// Add a node that was started with --join, or note a member's new address
    #[command(after_help = "Example:\n  linda cluster add 4 10.0.0.4:7401")]
    Add(With<NewMember>),
    /// Remove a member, running or not
    #[command(after_help = "Example:\n  linda cluster remove 2")]
    Remove(With<Member>),
    /// Make another member the leader
    #[command(after_help = "Example:\n  linda cluster transfer 3")]
    Transfer(With<Heir>),
}

#[derive(Args)]
pub struct NewMember {
    /// Its --id
    pub id: u32,
    /// Where members and clients will reach it, as host:port
    pub address: String,
}

#[derive(Args)]
pub struct Member {
    /// Its --id
    pub id: u32,
}

#[derive(Args)]
pub struct Heir {
    /// Its --id [default: any that has caught up]
    pub id: Option<u32>,
}

#[derive(Args)]
pub struct Backup {
    /// The file; an earlier backup is replaced
    pub file: PathBuf,
    /// Read this stopped node's folder, and not a running cluster
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,
}

#[derive(Args)]
pub struct Restore {
    /// The backup
    pub file: PathBuf,
    /// The folder, which must be empty or missing
    #[arg(long, value_name = "DIR", default_value = crate::serve::DEFAULT_DATA)]
    pub data: PathBuf,
    /// The number of the node that will serve it
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub id: u32,
}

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

#[derive(Subcommand)]
pub enum Creds {
    /// Write a new authority, DIR/authority.pem, with DIR/node.pem and DIR/admin.pem
    #[command(after_help = "Example:\n  linda creds init creds")]
    Init {
        /// The folder, which is made if it is missing
        dir: PathBuf,
    },
    /// Write DIR/NAME.pem, signed by the authority in DIR
    #[command(after_help = "Example:\n  linda creds issue creds worker --role write --space jobs")]
    Issue {
        /// The folder that `linda creds init` wrote
        dir: PathBuf,
        /// Whom they are for
        name: String,
        /// What they allow
        #[arg(long)]
        role: Role,
        /// Limit them to this space; may be repeated
        #[arg(long = "space", value_name = "S")]
        spaces: Vec<String>,
        /// How long they last [default: 10 years]
        #[arg(long, value_name = "D", value_parser = parse_duration)]
        valid_for: Option<Duration>,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    /// Read, count, watch and inspect
    Read,
    /// Also put, take and claim
    Write,
    /// Also see all permitted spaces in `linda status`; with all spaces, change and back up the cluster
    Admin,
    /// Be a node
    Node,
}
