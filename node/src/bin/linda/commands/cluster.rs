//! `linda cluster`.

use clap::{Args, Subcommand};

use crate::client::{With, admin};
use crate::output::{Outcome, say};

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
    Transfer(With<NewLeader>),
}

#[derive(Args)]
pub struct NewMember {
    /// Its --id
    id: u32,
    /// Where members and clients will reach it, as host:port
    address: String,
}

#[derive(Args)]
pub struct Member {
    /// Its --id
    id: u32,
}

#[derive(Args)]
pub struct NewLeader {
    /// Its --id [default: any that has caught up]
    id: Option<u32>,
}

pub async fn run(command: Cluster) -> Outcome {
    match command {
        Cluster::Add(With { own, client }) => {
            admin(&client)?.add(own.id, &own.address).await?;
            say(format_args!("node {} is a member", own.id));
            Ok(())
        }
        Cluster::Remove(With { own, client }) => {
            admin(&client)?.remove(own.id).await?;
            say(format_args!("node {} is no member now, and can be stopped", own.id));
            Ok(())
        }
        Cluster::Transfer(With { own, client }) => {
            let leader = admin(&client)?.transfer(own.id).await?;
            say(format_args!("node {leader} leads"));
            Ok(())
        }
    }
}
