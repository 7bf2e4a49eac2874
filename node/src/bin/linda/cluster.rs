//! `linda status`, `cluster`, `backup` and `restore`.

use std::io::{self, Write};

use tuplespace::{Credentials, Error, Tuple};
use tuplespace_node::admin::{self, Admin, Summary};

use crate::args::{self, Backup, Cluster, Restore, With};
use crate::client;
use crate::exit::{Exit, Outcome};
use crate::terminal::{Printer, Signals};

pub fn admin(options: &args::Client) -> Outcome<Admin> {
    let credentials = options
        .creds
        .as_ref()
        .map_or_else(tuplespace_quic::default_credentials, Credentials::from_file);
    Ok(Admin::new(&options.nodes, &credentials?)?)
}

fn say(message: std::fmt::Arguments) -> Outcome {
    _ = writeln!(io::stderr(), "{message}");
    Ok(())
}

/// The members are shown even without a leader, which is when they are most wanted.
pub async fn status(options: args::Client) -> Outcome {
    let (admin, connect) = (admin(&options)?, client::connect(&options)?);
    let mut printer = Printer::new(options.json).map_err(|error| Exit::cannot_print(&error))?;
    let spaces = async { connect.await?.status().await };
    let (spaces, members) = match tokio::join!(spaces, admin.status(true)) {
        // A node from before there were clusters does not know the question.
        (Ok(spaces), Err(Error::Denied(_))) => (Ok(spaces), Ok(Vec::new())),
        both => both,
    };
    let lines: Vec<Tuple> = spaces.iter().chain(&members).flatten().cloned().collect();
    printer.tuples(&lines).await?;
    Ok(spaces.and(members).map(drop)?)
}

pub async fn change(command: Cluster) -> Outcome {
    match command {
        Cluster::Add(With { own, client }) => {
            admin(&client)?.add(own.id, &own.address).await?;
            say(format_args!("node {} is a member", own.id))
        }
        Cluster::Remove(With { own, client }) => {
            admin(&client)?.remove(own.id).await?;
            say(format_args!("node {} is no member now, and can be stopped", own.id))
        }
        Cluster::Transfer(With { own, client }) => {
            let leader = admin(&client)?.transfer(own.id).await?;
            say(format_args!("node {leader} leads"))
        }
    }
}

pub async fn backup(With { own: Backup { file, data }, client }: With<Backup>) -> Outcome {
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let Summary(origin) = match data {
        Some(data) => signals.interrupt(admin::salvage(&data, &file)).await?,
        None => signals.interrupt(admin(&client)?.backup(&file)).await?,
    };
    say(format_args!("wrote {file:?}: {origin}"))
}

pub fn restore(Restore { file, data, id }: Restore) -> Outcome {
    let (tuples, Summary(origin)) = admin::restore(&file, &data, id)?;
    say(format_args!(
        "restored {tuples} tuples to {data:?}, as node {id} of a new cluster, from {origin}"
    ))
}
