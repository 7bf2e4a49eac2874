//! `linda creds`.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand, ValueEnum};
use humantime::parse_duration;
use tuplespace::{Error, Tuple};
use tuplespace_node::admin::folder::{AUTHORITY, file, init, read_authority, write};
use tuplespace_node::admin::{self, Revocation};
use tuplespace_node::{Identity, Role};

use crate::client::{Client, With, admin};
use crate::output::{Exit, Outcome, Printer, say};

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
    Issue(Issue),
    /// Print whom the credentials in each file are for, their serial number and when they expire
    #[command(after_help = "Example:\n  linda creds show creds/*.pem")]
    Show {
        /// The files
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// Print each tuple as a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Shut credentials out of a running node or cluster; it cannot be undone
    #[command(
        after_help = "Examples:\n  linda creds revoke creds/worker.pem --creds creds/admin.pem\n  linda creds revoke --name worker --creds creds/admin.pem"
    )]
    Revoke(With<Revoke>),
    /// Print what a running node or cluster has revoked
    #[command(after_help = "Example:\n  linda creds revoked --creds creds/admin.pem")]
    Revoked(Client),
}

#[derive(Args)]
pub struct Issue {
    /// The folder that `linda creds init` wrote
    dir: PathBuf,
    /// Whom they are for
    name: String,
    /// What they allow
    #[arg(long)]
    role: RoleName,
    /// Limit them to this space; may be repeated
    #[arg(long = "space", value_name = "S")]
    spaces: Vec<String>,
    /// How long they last [default: 10 years]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    valid_for: Option<Duration>,
    /// For a node during a change of authority: also accept, and be accepted by, those of this folder's
    #[arg(long, value_name = "OLD_DIR")]
    bridge: Option<PathBuf>,
    /// Replace DIR/NAME.pem. The earlier credentials stay good until they expire or are revoked.
    #[arg(long)]
    renew: bool,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Revoke {
    /// The credentials in this file
    file: Option<PathBuf>,
    /// The credentials with this serial number
    #[arg(long, value_name = "HEX")]
    serial: Option<String>,
    /// All credentials of this name, also those that are issued later
    #[arg(long)]
    name: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum RoleName {
    /// Read, count, watch and inspect
    Read,
    /// Also put, take and claim
    Write,
    /// Also see all permitted spaces in `linda status`; with all spaces, change and back up the cluster
    Admin,
    /// Be a node
    Node,
}

pub async fn run(command: Creds) -> Outcome {
    match command {
        Creds::Init { dir } => {
            init(&dir)?.iter().for_each(|path| say(format_args!("wrote {path:?}")))
        }
        Creds::Issue(options) => say(format_args!("wrote {:?}", issue(options)?)),
        Creds::Show { files, json } => {
            let lines = files.iter().map(|file| admin::describe(file));
            print(&lines.collect::<Result<Vec<_>, _>>()?, json).await?;
        }
        Creds::Revoke(With { own, client }) => {
            let revocation = own.revocation()?;
            let silent = admin(&client)?.revoke(revocation.clone()).await?;
            say(format_args!("revoked {revocation}"));
            if !silent.is_empty() {
                let silent = silent.join(", ");
                say(format_args!(
                    "linda: no answer from {silent}, which will hear of it from the other groups"
                ));
            }
        }
        Creds::Revoked(client) => print(&admin(&client)?.revoked().await?, client.json).await?,
    }
    Ok(())
}

async fn print(lines: &[Tuple], json: bool) -> Outcome {
    Printer::new(json).map_err(|error| Exit::cannot_print(&error))?.tuples(lines).await
}

impl Revoke {
    fn revocation(self) -> tuplespace::Result<Revocation> {
        match (self.file, self.serial) {
            (Some(file), _) => admin::revocation_of(&file),
            (_, Some(serial)) => Revocation::serial(&serial),
            _ => Ok(Revocation::Name(self.name.unwrap_or_default())),
        }
    }
}

fn issue(Issue { dir, name, role, spaces, valid_for, bridge, renew }: Issue) -> Outcome<PathBuf> {
    let role = match role {
        RoleName::Read => Role::Read,
        RoleName::Write => Role::Write,
        RoleName::Admin => Role::Admin,
        RoleName::Node => Role::Node,
    };
    let mut identity = Identity::new(&name, role);
    for space in &spaces {
        identity = identity.space(space);
    }
    if let Some(time) = valid_for {
        let expires = SystemTime::now().checked_add(time);
        identity =
            identity.expires(expires.ok_or_else(|| Exit::bad_input("--valid-for is too long"))?);
    }
    let authority = read_authority(&dir)?;
    let pem = match bridge {
        Some(other) => authority.issue_bridge_pem(&identity, &read_authority(&other)?)?,
        None => authority.issue_pem(&identity)?,
    };
    if name.eq_ignore_ascii_case(AUTHORITY) {
        return Err(Exit::bad_input(format!("{:?} exists already", file(&dir, AUTHORITY))));
    }
    if let (true, Ok(earlier)) = (renew, admin::revocation_of(&file(&dir, &name))) {
        say(format_args!("replacing {earlier}, which stay good until they expire or are revoked"));
    }
    write(&dir, &name, &pem, renew).map_err(|error| match error {
        Error::Invalid(cause) if !renew && file(&dir, &name).exists() => {
            Exit::bad_input(format!("{cause}; --renew replaces it"))
        }
        _ => error.into(),
    })
}
