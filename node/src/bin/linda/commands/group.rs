//! `linda group`.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use tuplespace_node::admin::Replaced;

use super::moving::Display;
use crate::client::{Client, With, admin};
use crate::output::{Exit, Outcome, Printer, counted, say};

#[derive(Subcommand)]
pub enum Group {
    /// Make an empty, running cluster a group of this deployment
    #[command(after_help = "Example:\n  linda group add east 10.0.1.1,10.0.1.2,10.0.1.3")]
    Add(With<NewGroup>),
    /// Move a group's spaces to the others, and have it leave
    #[command(after_help = "Example:\n  linda group remove east")]
    Remove(With<Name>),
    /// Print each group, with its nodes and its memory
    #[command(after_help = "Example:\n  linda group list")]
    List(Client),
    /// Put an empty cluster in the place of a group that is lost for good
    #[command(after_help = "Example:\n  linda group replace east 10.0.2.1 --backup today.linda")]
    Replace(With<Replacement>),
}

#[derive(Args)]
pub struct Name {
    /// The group
    name: String,
}

#[derive(Args)]
pub struct NewGroup {
    /// The group's name
    name: String,
    /// One or more of the cluster's nodes, as host:port with commas between
    #[arg(value_name = "ADDRS")]
    addresses: String,
}

#[derive(Args)]
#[command(group = ArgGroup::new("contents").required(true))]
pub struct Replacement {
    #[command(flatten)]
    group: NewGroup,
    /// Fill its spaces from this backup, of the deployment or of the lost group's folder
    #[arg(long, value_name = "FILE", group = "contents")]
    backup: Option<PathBuf>,
    /// Let its spaces begin empty
    #[arg(long, group = "contents")]
    empty: bool,
    /// Give up another lost group too, which is to be replaced next
    #[arg(long, value_name = "GROUP")]
    also_lost: Vec<String>,
}

pub async fn run(command: Group) -> Outcome {
    match command {
        Group::Add(With { own: NewGroup { name, addresses }, client }) => {
            admin(&client)?.add_group(&name, &addresses).await?;
            say(format_args!("the group {name} has joined; `linda space balance` gives it spaces"));
        }
        Group::Remove(With { own: Name { name }, client }) => {
            let mut display = Display::default();
            let removed =
                admin(&client)?.remove_group(&name, &mut |event| display.show(event)).await;
            display.judge(removed)?;
            say(format_args!(
                "the group {name} has left; stop its nodes once every client names a node of another group"
            ));
        }
        Group::List(client) => {
            let mut printer =
                Printer::new(client.json).map_err(|error| Exit::cannot_print(&error))?;
            printer.tuples(&admin(&client)?.groups().await?).await?;
        }
        Group::Replace(With { own, client }) => replace(own, &client).await?,
    }
    Ok(())
}

async fn replace(own: Replacement, client: &Client) -> Outcome {
    let Replacement { group: NewGroup { name, addresses }, backup, also_lost, .. } = own;
    let Replaced { spaces, tuples, missing } =
        admin(client)?.replace_group(&name, &addresses, backup.as_deref(), &also_lost).await?;
    let (spaces, tuples) = (counted(spaces as u64, "space"), counted(tuples as u64, "tuple"));
    say(format_args!("the group {name} is replaced, and has been given {spaces} with {tuples}"));
    if backup.is_some() && !missing.is_empty() {
        say(format_args!(
            "linda: these are not in the backup, and begin empty: {}",
            missing.join(", ")
        ));
    }
    Ok(())
}
