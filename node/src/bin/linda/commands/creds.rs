//! `linda creds`, and the credentials that `linda serve` makes when it is given none.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use clap::{Subcommand, ValueEnum};
use humantime::parse_duration;
use tempfile::NamedTempFile;
use tuplespace_node::{Authority, Identity, Role};
use tuplespace_quic::default_credentials_folder;

use crate::output::{Exit, Outcome, say};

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
        role: RoleName,
        /// Limit them to this space; may be repeated
        #[arg(long = "space", value_name = "S")]
        spaces: Vec<String>,
        /// How long they last [default: 10 years]
        #[arg(long, value_name = "D", value_parser = parse_duration)]
        valid_for: Option<Duration>,
    },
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

pub fn run(command: Creds) -> Outcome {
    let written = match command {
        Creds::Init { dir } => init(&dir)?,
        Creds::Issue { dir, name, role, spaces, valid_for } => {
            let role = match role {
                RoleName::Read => Role::Read,
                RoleName::Write => Role::Write,
                RoleName::Admin => Role::Admin,
                RoleName::Node => Role::Node,
            };
            let mut identity = spaces
                .iter()
                .fold(Identity::new(&name, role), |identity, space| identity.space(space));
            if let Some(time) = valid_for {
                let expires = SystemTime::now().checked_add(time);
                identity = identity
                    .expires(expires.ok_or_else(|| Exit::bad_input("--valid-for is too long"))?);
            }
            vec![write_new(&dir, &name, &read_authority(&dir)?.issue_pem(&identity)?)?]
        }
    };
    for path in written {
        say(format_args!("wrote {path:?}"));
    }
    Ok(())
}

/// The node's credentials in the user's config folder. Whatever is missing of the set is made.
pub fn for_this_user() -> Outcome<PathBuf> {
    let no_folder = || Exit::bad_input("this user has no config folder, so give --creds");
    let dir = default_credentials_folder().ok_or_else(no_folder)?;
    // Two nodes may start at once. Whichever writes a file first wins, and the other uses that.
    let ensure = |name: &str, make: &dyn Fn() -> Outcome<String>| {
        if !file(&dir, name).exists() {
            match write_new(&dir, name, &make()?) {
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
    files.iter().map(|(name, pem)| write_new(dir, name, pem)).collect()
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

/// The file appears whole or not at all, only its owner can read it, and it replaces none.
fn write_new(dir: &Path, name: &str, pem: &str) -> Outcome<PathBuf> {
    let path = file(dir, name);
    let write = || -> io::Result<()> {
        fs::create_dir_all(dir)?;
        let mut temporary = NamedTempFile::new_in(dir)?;
        temporary.write_all(pem.as_bytes())?;
        temporary.as_file().sync_all()?;
        Ok(temporary.persist_noclobber(&path).map(drop)?)
    };
    write().map_err(|error| Exit::bad_input(format!("cannot write {path:?}: {error}")))?;
    Ok(path)
}
