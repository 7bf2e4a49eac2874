//! `linda creds`, and the credentials that `linda serve` makes when it is given none.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use clap::{Args, Subcommand, ValueEnum};
use humantime::parse_duration;
use tempfile::NamedTempFile;
use tuplespace::Tuple;
use tuplespace_node::admin::{self, Revocation};
use tuplespace_node::{Authority, Identity, Role};
use tuplespace_quic::default_credentials_folder;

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

const AUTHORITY: &str = "authority";
const FIRST_SET: [(&str, Role); 2] = [("node", Role::Node), ("admin", Role::Admin)];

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
            admin(&client)?.revoke(revocation.clone()).await?;
            say(format_args!("revoked {revocation}"));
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
    write(&dir, &name, &pem, renew).map_err(|exit| match exit.message {
        Some(cause) if !renew && file(&dir, &name).exists() => {
            Exit::bad_input(format!("{cause}; --renew replaces it"))
        }
        _ => exit,
    })
}

/// The node's credentials in the user's config folder. Whatever is missing of the set is made.
pub fn for_this_user() -> Outcome<PathBuf> {
    let no_folder = || Exit::bad_input("this user has no config folder, so give --creds");
    let dir = default_credentials_folder().ok_or_else(no_folder)?;
    // Two nodes may start at once. Whichever writes a file first wins, and the other uses that.
    let ensure = |name: &str, make: &dyn Fn() -> Outcome<String>| {
        if !file(&dir, name).exists() {
            match write(&dir, name, &make()?, false) {
                Ok(path) => tracing::info!("wrote {path:?}"),
                Err(exit) if !file(&dir, name).exists() => return Err(exit),
                Err(_) => {}
            }
        }
        Ok(())
    };
    // A new authority beside old credentials would sign ones that do not fit them.
    if !file(&dir, "node").exists() {
        ensure(AUTHORITY, &|| Ok(Authority::generate()?.to_pem()))?;
    }
    for (name, role) in FIRST_SET {
        ensure(name, &|| Ok(read_authority(&dir)?.issue_pem(&Identity::new(name, role))?))?;
    }
    Ok(file(&dir, "node"))
}

fn init(dir: &Path) -> Outcome<Vec<PathBuf>> {
    let authority = Authority::generate()?;
    let mut files = vec![(AUTHORITY, authority.to_pem())];
    for (name, role) in FIRST_SET {
        files.push((name, authority.issue_pem(&Identity::new(name, role))?));
    }
    if let Some(taken) = files.iter().map(|(name, _)| file(dir, name)).find(|path| path.exists()) {
        return Err(Exit::bad_input(format!("{taken:?} exists already")));
    }
    files.iter().map(|(name, pem)| write(dir, name, pem, false)).collect()
}

fn file(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.pem"))
}

fn read_authority(dir: &Path) -> Outcome<Authority> {
    let path = file(dir, AUTHORITY);
    let pem = fs::read_to_string(&path).map_err(|error| format!("cannot read {path:?}: {error}"));
    pem.and_then(|pem| Authority::from_pem(&pem).map_err(|error| format!("{path:?}: {error}")))
        .map_err(Exit::bad_input)
}

/// The file appears whole or not at all, and only its owner can read it.
fn write(dir: &Path, name: &str, pem: &str, may_replace: bool) -> Outcome<PathBuf> {
    let path = file(dir, name);
    let write = || -> io::Result<()> {
        fs::create_dir_all(dir)?;
        let mut temporary = NamedTempFile::new_in(dir)?;
        temporary.write_all(pem.as_bytes())?;
        temporary.as_file().sync_all()?;
        let stored =
            if may_replace { temporary.persist(&path) } else { temporary.persist_noclobber(&path) };
        Ok(stored.map(drop)?)
    };
    write().map_err(|error| {
        let cause = format!("cannot write {path:?}: {error}");
        match error.kind() {
            io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::StorageFull => {
                Exit::not_applied(cause)
            }
            _ => Exit::bad_input(cause),
        }
    })?;
    Ok(path)
}
