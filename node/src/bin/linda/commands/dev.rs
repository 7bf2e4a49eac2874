//! `linda dev`.

use std::net::SocketAddr;

use clap::Args;
use tuplespace_node::LocalCluster;

use super::hosting::{Hosting, prepare, until_stopped};
use crate::output::{Exit, Outcome};
use crate::process::Signals;

#[derive(Args)]
pub struct Options {
    /// How many nodes
    #[arg(long, value_name = "N", default_value_t = 3)]
    nodes: u16,
    /// The first node's address; the others take the next ports
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7401")]
    listen: SocketAddr,
    #[command(flatten)]
    hosting: Hosting,
}

pub async fn run(options: Options) -> Outcome {
    let (credentials, limits) = prepare(&options.hosting)?;
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let cluster = LocalCluster::start(options.nodes, options.listen, &credentials, &limits)?;
    tracing::info!("listening on {}", cluster.nodes());
    let signal = until_stopped(&mut signals, cluster.failed()).await?;
    drop(cluster);
    tracing::info!(signal, "stopped");
    Ok(())
}
