//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand, ValueEnum};
use humantime::parse_duration;

const AFTER_HELP: &str = r#"Examples:
  linda serve                           in one terminal; then, in another:
  linda out '("job", 1, "resize")'
  linda in '("job", ?int, ?)' --timeout 5s

A template has values, ? for anything, formals (?bool ?int ?float ?str ?bytes ?tuple ?map ?floats),
ranges (1..10, 0.5..), choices ("a" | "b") and regexes (/^job/). JSON arrays work too.

Exit status: 0 done; 1 no match or timed out; 2 bad usage or input; 3 refused or unreachable, and
not applied; 4 outcome unknown, or partly done; 128+n stopped by signal n."#;

/// Coordinates programs through a shared space of tuples.
#[derive(Parser)]
#[command(name = "linda", version, after_help = AFTER_HELP)]
pub enum Command {
    /// Make credentials for nodes and clients
    #[command(subcommand)]
    Creds(Creds),
    /// Run a node
    #[command(
        after_help = "Examples:\n  linda serve\n  linda serve --id 1 --peers 1=10.0.0.1:7401,2=10.0.0.2:7401,3=10.0.0.3:7401 --creds node.pem"
    )]
    Serve(Serve),
    /// Run a throwaway cluster on this machine
    #[command(after_help = "Example:\n  linda dev --nodes 3")]
    Dev(Dev),
    /// Change a running cluster's members or leader
    #[command(subcommand)]
    Cluster(Cluster),
    /// Write every space, as it is at one instant, to a file
    #[command(
        after_help = "Examples:\n  linda backup today.linda\n  linda backup rescued.linda --data linda-data"
    )]
    Backup(With<Backup>),
    /// Make a new data folder from a backup
    #[command(
        after_help = "Example:\n  linda restore today.linda --data new && linda serve --data new"
    )]
    Restore(Restore),
    #[command(flatten)]
    Client(ClientCommand),
}

#[derive(Subcommand)]
pub enum ClientCommand {
    /// Put a tuple, or every tuple in a file
    #[command(
        after_help = "Examples:\n  linda out '(\"job\", 1)' --ttl 1h\n  linda list --space old | linda out --file - --space new"
    )]
    Out(With<Out>),
    /// Take a match, waiting until there is one
    #[command(after_help = "Example:\n  linda in '(\"job\", ?int)' --timeout 5s")]
    In(With<Waiting>),
    /// Read a match, waiting until there is one
    #[command(after_help = "Example:\n  linda rd '(\"ready\")' --timeout 1m")]
    Rd(With<Waiting>),
    /// Take a match if there is one
    #[command(after_help = "Example:\n  linda inp '(\"job\", 1..10)' || echo none")]
    Inp(With<Wanted>),
    /// Read a match if there is one
    #[command(after_help = "Example:\n  linda rdp '(\"config\", ?map)' --json")]
    Rdp(With<Wanted>),
    /// Print every match, in a form that `out --file` loads
    #[command(after_help = "Example:\n  linda list '(\"job\", ?)' > jobs.txt")]
    List(With<Optional>),
    /// Print the number of matches
    #[command(after_help = "Example:\n  linda count '(\"job\", ?)'")]
    Count(With<Optional>),
    /// Take and print matches until there are none
    #[command(after_help = "Example:\n  linda drain '(\"result\", ?, ?)' >> results.txt")]
    Drain(With<Wanted>),
    /// Print each match and each change, as ("existing" | "put" | "taken" | "expired", TUPLE)
    #[command(after_help = "Example:\n  linda watch '(\"job\", ?)'")]
    Watch(With<Optional>),
    /// Put a call for whoever has registered the function NAME
    #[command(
        after_help = "Example:\n  linda eval square '(12)' && linda in '(\"square\", 12, ?)'"
    )]
    Eval(With<Eval>),
    /// Print the node, its spaces, this space's tags, and the members of its cluster
    #[command(after_help = "Example:\n  linda status --json")]
    Status(With<Nothing>),
    /// Print who waits for what, and who holds which claim
    #[command(after_help = "Example:\n  linda waiters --space jobs")]
    Waiters(With<Nothing>),
}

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
    /// The least important messages to log: error, warn, info or debug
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
