//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand, ValueEnum};
use humantime::parse_duration;

const AFTER_HELP: &str = r#"Examples:
  linda serve --memory                  in one terminal; then, in another:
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
        after_help = "Examples:\n  linda serve --memory\n  linda serve --memory --listen 0.0.0.0:7401 --creds creds/node.pem"
    )]
    Serve(Serve),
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
    /// Print the node, its spaces, and the number of tuples with each tag in this space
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
    /// The UDP address to listen on
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7401")]
    pub listen: SocketAddr,
    /// Keep the spaces in memory, so that they end with the node
    #[arg(long, required = true)]
    pub memory: bool,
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
    /// Also see all permitted spaces in `linda status`
    Admin,
    /// Be a node
    Node,
}
