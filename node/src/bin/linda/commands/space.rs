//! `linda space`.

use std::io::{self, IsTerminal};

use clap::{Args, Subcommand};
use tuplespace::{FromValue, Map, Tuple};

use crate::client::{Client, With, session, show};
use crate::output::{Exit, Outcome, counted, say};

#[derive(Subcommand)]
pub enum Space {
    /// Print each space that has tuples or clients; only an admin sees other than --space
    #[command(after_help = "Example:\n  linda space list")]
    List(Client),
    /// Discard all of a space's tuples, delayed ones too, unless a client holds any
    #[command(after_help = "Example:\n  linda space drop scratch --yes")]
    Drop(With<Dropping>),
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
    let own = client.space.clone();
    // This command's session is all that keeps such a space.
    let is_own_doing = |line: &Tuple| {
        line.get::<&str>(1) == Ok(&own) && count(line, "bytes") == 0 && count(line, "sessions") == 1
    };
    show(client, async |space| {
        let mut lines = space.status().await?;
        lines.retain(|line| line.tag() == Some("space") && !is_own_doing(line));
        Ok(lines)
    })
    .await
}

async fn drop_space(client: Client, Dropping { name, yes }: &Dropping) -> Outcome {
    session(client, async |space, _| {
        let status = space.status().await?;
        let own = status.iter().find(|line| line.tag() == Some("space") && line.get::<&str>(1) == Ok(name));
        let tuples = own.map_or(0, |own| ["tuples", "delayed", "claims"].map(|what| count(own, what)).iter().sum());
        if tuples == 0 {
            let message = format!("there is no space {name:?}, or it is empty; `linda space list` shows those that exist");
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
