//! `linda space`.

use std::io::{self, IsTerminal};

use clap::{Args, Subcommand};
use tuplespace::{FromValue, Map, Tuple};
use tuplespace_core::wire::whole_of;

use super::moving;
use crate::client::{Client, With, admin, session, show};
use crate::output::{Exit, Outcome, Printer, counted, say};

#[derive(Subcommand)]
pub enum Space {
    /// Print each space that has tuples or clients; only an admin sees other than --space
    #[command(after_help = "Example:\n  linda space list")]
    List(Client),
    /// Discard all of a space's tuples, delayed ones too, unless a client holds any
    #[command(after_help = "Example:\n  linda space drop scratch --yes")]
    Drop(With<Dropping>),
    /// Make an empty space a partitioned one, for good, and spread it over the groups
    #[command(
        after_help = "Examples:\n  linda space create jobs --partitions 8\n  linda space create orders --partitions 8 --key 1"
    )]
    Create(With<Creating>),
    /// Move a space to another group, while it is in use
    #[command(after_help = "Example:\n  linda space move jobs east")]
    Move(With<moving::Move>),
    /// Move spaces until the groups' memory and load are about even
    #[command(after_help = "Example:\n  linda space balance --dry-run")]
    Balance(With<moving::Balance>),
}

#[derive(Args)]
pub struct Creating {
    /// The space
    name: String,
    /// How many partitions, from 1 to 256
    #[arg(long, value_name = "N")]
    partitions: u32,
    /// The field that chooses a tuple's partition, where the tag is field 0 [default: in rotation]
    #[arg(long, value_name = "FIELD")]
    key: Option<u32>,
}

#[derive(Args)]
pub struct Dropping {
    /// The space
    name: String,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

pub async fn run(command: Space) -> Outcome {
    match command {
        Space::List(client) => list(client).await,
        Space::Create(With { own: Creating { name, partitions, key }, client }) => {
            admin(&client)?.create_space(&name, partitions, key).await?;
            say(format_args!("the space {name} has {}", counted(partitions.into(), "partition")));
            Ok(())
        }
        Space::Move(options) => moving::move_space(options).await,
        Space::Balance(options) => moving::balance(options).await,
        Space::Drop(With { own, mut client }) => {
            client.space.clone_from(&own.name);
            drop_space(client, &own).await
        }
    }
}

fn count(line: &Tuple, what: &str) -> u64 {
    let count = line.get::<&Map>(2).ok().and_then(|counts| u64::from_value(counts.get(what)?).ok());
    count.unwrap_or(0)
}

async fn list(client: Client) -> Outcome {
    // If that fails, a session says why, or is all that a cluster by itself needs.
    let (of_groups, silent) = admin(&client)?.spaces().await.unwrap_or_default();
    if !silent.is_empty() {
        say(format_args!("linda: no answer from {}, whose spaces are left out", silent.join(", ")));
    }
    if of_groups.iter().any(|line| line.tag() == Some("space")) {
        let mut printer = Printer::new(client.json).map_err(|error| Exit::cannot_print(&error))?;
        return printer.tuples(&of_groups).await;
    }
    let own = client.space.clone();
    // This command's session is all that keeps such a space.
    let is_own_doing = |line: &Tuple| {
        is_part_of(line, &own) && count(line, "bytes") == 0 && count(line, "sessions") == 1
    };
    show(client, async |space| {
        let mut lines = space.status().await?;
        lines.retain(|line| line.tag() == Some("space") && !is_own_doing(line));
        Ok([lines, of_groups].concat())
    })
    .await
}

/// Whether `line` is that of the space `name`, or of a partition of it.
fn is_part_of(line: &Tuple, name: &str) -> bool {
    let is_part = |own: &str| own == name || whole_of(own) == name;
    line.tag() == Some("space") && line.get::<&str>(1).is_ok_and(is_part)
}

async fn drop_space(client: Client, Dropping { name, yes }: &Dropping) -> Outcome {
    session(client, async |space, _| {
        if space.partitions().is_some() {
            // Fails if a partition is down, which a status would leave out.
            space.tags().await?;
        }
        let status = space.status().await?;
        let own = status.iter().filter(|line| is_part_of(line, name));
        let tuples = own.flat_map(|own| ["tuples", "delayed", "claims"].map(|what| count(own, what))).sum();
        if tuples == 0 {
            let message = match space.partitions() {
                Some(_) => format!("the space {name:?} is empty, and stays partitioned"),
                None => format!("there is no space {name:?}, or it is empty; `linda space list` shows those that exist"),
            };
            return Err(Exit { message: Some(message), ..Exit::NO_MATCH });
        }
        if !yes {
            confirm(format!("the space {name:?} has {}", counted(tuples, "tuple"))).await?;
        }
        let dropped = space.purge().await?;
        if io::stderr().is_terminal() {
            say(format_args!("linda: discarded {}", counted(dropped as u64, "tuple")));
        }
        Ok(())
    })
    .await
}

async fn confirm(stakes: String) -> Outcome {
    if !io::stdin().is_terminal() {
        return Err(Exit::bad_input(format!("{stakes}; give --yes to discard them")));
    }
    say(format_args!("linda: {stakes}. Discard them for good? [y/N]"));
    match tokio::task::spawn_blocking(|| io::stdin().lines().next()).await {
        Ok(Some(Ok(answer))) if ["y", "yes"].contains(&&answer.trim().to_lowercase()[..]) => Ok(()),
        _ => Err(Exit::not_applied("nothing was discarded")),
    }
}
