//! The subcommands. Each has a file with its arguments and what it does.
//!
//! They parse their arguments before they connect, so that bad input is named whether or not a node is up.

mod backup;
mod barrier;
mod cluster;
mod creds;
mod dev;
mod drain;
mod eval;
mod group;
mod hosting;
mod listening;
mod lock;
mod manual;
mod moving;
mod out;
mod read;
mod release;
mod remove;
mod restore;
mod revive;
mod serve;
mod space;
mod status;
mod tags;
mod take;
mod top;
mod waiters;
mod watch;
mod work;

use std::path::PathBuf;

use clap::{CommandFactory, Parser};

use crate::client::{Client, Optional, Waiting, Wanted, With};
use crate::output::Outcome;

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
    /// Make, show and revoke credentials for nodes and clients
    #[command(subcommand)]
    Creds(creds::Creds),
    /// Run a node
    #[command(
        after_help = "Examples:\n  linda serve\n  linda serve --id 1 --peers 1=10.0.0.1:7401,2=10.0.0.2:7401,3=10.0.0.3:7401 --creds node.pem"
    )]
    Serve(serve::Options),
    /// Run a throwaway cluster on this machine
    #[command(after_help = "Examples:\n  linda dev --nodes 3\n  linda dev --nodes 1 --groups 4")]
    Dev(dev::Options),
    /// Change a running cluster's members or leader
    #[command(subcommand)]
    Cluster(cluster::Cluster),
    /// Add, remove and list the groups of a deployment, each of which is a cluster
    #[command(subcommand)]
    Group(group::Group),
    /// Write every space, as it is at one instant, to a file
    #[command(
        after_help = "Examples:\n  linda backup today.linda\n  linda backup rescued.linda --data linda-data"
    )]
    Backup(With<backup::Options>),
    /// Make a new data folder from a backup
    #[command(
        after_help = "Example:\n  linda restore today.linda --data new && linda serve --data new"
    )]
    Restore(restore::Options),
    /// Put a tuple, or a file of tuples or jobs
    #[command(
        after_help = "Examples:\n  linda out '(\"job\", 1)' --ttl 1h\n  linda out --tag mail ann@example.org --unique mail-ann\n  find . -name '*.log' | linda out --tag zip --file -\n  linda out --tag order --file orders.csv"
    )]
    Out(With<out::Options>),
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
    List(With<read::Matches>),
    /// Print the number of matches
    #[command(after_help = "Example:\n  linda count '(\"job\", ?)'")]
    Count(With<read::Matches>),
    /// Take and print matches until there are none
    #[command(after_help = "Example:\n  linda drain '(\"result\", ?, ?)' >> results.txt")]
    Drain(With<drain::Options>),
    /// Print each match and each change, as ("existing" | "put" | "taken" | "expired", TUPLE)
    #[command(after_help = "Example:\n  linda watch '(\"job\", ?)'")]
    Watch(With<Optional>),
    /// Put a call for whoever has registered the function NAME
    #[command(
        after_help = "Example:\n  linda eval square '(12)' && linda in '(\"square\", 12, ?)'"
    )]
    Eval(With<eval::Options>),
    /// Run a command for each match, again if it fails, and put the tuples that it prints
    #[command(
        after_help = "Examples:\n  linda work '(\"zip\", ?)' --args --passthrough --jobs 4 --idle-exit -- gzip -kf --\n  linda work '(\"job\", ?int)' --jobs 4 -- ./resize.py\n  linda work --eval square -- jq -c '[\"square\", .[0], .[0] * .[0]]'"
    )]
    Work(With<work::Options>),
    /// Put back the jobs that `work` gave up on, and print how many
    #[command(after_help = "Example:\n  linda revive '(\"job\", ?int)'")]
    Revive(With<Optional>),
    /// Print how many jobs of each tag are ready, claimed, delayed and dead
    #[command(after_help = "Example:\n  linda tags --space jobs")]
    Tags(Client),
    /// Run a command while holding a lock
    #[command(
        after_help = "Examples:\n  linda lock nightly --timeout 0s -- ./backup.sh\n  linda lock uploads --permits 3 -- ./upload.sh"
    )]
    Lock(With<lock::Options>),
    /// End the sessions of a lock's holders, which needs an admin; or mend a broken lock
    #[command(after_help = "Example:\n  linda release nightly")]
    Release(With<release::Options>),
    /// Wait until so many parties have arrived
    #[command(after_help = "Example:\n  linda barrier deploy --parties 3 --timeout 5m")]
    Barrier(With<barrier::Options>),
    /// Remove the locks and the barrier of a name, once nobody holds them
    #[command(
        after_help = "Example:\n  linda remove uploads && linda lock uploads --permits 5 -- ./upload.sh"
    )]
    Remove(With<remove::Options>),
    /// List, partition, move and drop spaces
    #[command(subcommand)]
    Space(space::Space),
    /// Show the members, the load, the tuples and who waits, live
    #[command(after_help = "Example:\n  linda top --space jobs")]
    Top(Client),
    /// Print the node, its spaces, this space's tags, and the members of its cluster or of each group
    #[command(after_help = "Example:\n  linda status --json")]
    Status(Client),
    /// Print who waits for what, who holds what, and who wait for each other
    #[command(after_help = "Example:\n  linda waiters --space jobs")]
    Waiters(Client),
    /// Print a script that completes linda's arguments in a shell
    #[command(
        after_help = "Example:\n  linda completions bash > ~/.local/share/bash-completion/completions/linda"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write one for each command
    #[command(
        after_help = "Examples:\n  linda man | man -l -\n  linda man ~/.local/share/man/man1"
    )]
    Man {
        /// The folder to write them to
        dir: Option<PathBuf>,
    },
}

impl Command {
    pub async fn run(self) -> Outcome {
        match self {
            Self::Creds(options) => creds::run(options).await,
            Self::Restore(options) => restore::run(options),
            Self::Serve(options) => serve::run(options).await,
            Self::Dev(options) => dev::run(options).await,
            Self::Cluster(options) => cluster::run(options).await,
            Self::Group(options) => group::run(options).await,
            Self::Backup(options) => backup::run(options).await,
            Self::Out(options) => out::run(options).await,
            Self::In(options) => take::in_(options).await,
            Self::Inp(options) => take::inp(options).await,
            Self::Drain(options) => drain::run(options).await,
            Self::Rd(options) => read::rd(options).await,
            Self::Rdp(options) => read::rdp(options).await,
            Self::List(options) => read::list(options).await,
            Self::Count(options) => read::count(options).await,
            Self::Watch(options) => watch::run(options).await,
            Self::Eval(options) => eval::run(options).await,
            Self::Work(options) => work::run(options).await,
            Self::Revive(options) => revive::run(options).await,
            Self::Lock(options) => lock::run(options).await,
            Self::Release(options) => release::run(options).await,
            Self::Tags(options) => tags::run(options).await,
            Self::Space(options) => space::run(options).await,
            Self::Barrier(options) => barrier::run(options).await,
            Self::Remove(options) => remove::run(options).await,
            Self::Top(options) => top::run(options).await,
            Self::Status(options) => status::run(options).await,
            Self::Waiters(options) => waiters::run(options).await,
            Self::Completions { shell } => manual::completions(Self::command(), shell).await,
            Self::Man { dir } => manual::man(Self::command(), dir).await,
        }
    }
}
