//! `linda dev`.

use std::net::SocketAddr;

use clap::{Args, value_parser};
use futures_util::future::select_all;
use tuplespace_node::LocalCluster;
use tuplespace_node::admin::Admin;

use super::hosting::{Hosting, prepare, until_stopped};
use crate::output::{Exit, Outcome};
use crate::process::Signals;

#[derive(Args)]
pub struct Options {
    /// How many nodes, in each group
    #[arg(long, value_name = "N", default_value_t = 3)]
    nodes: u16,
    /// How many groups: home, g2, g3 and so on
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=16))]
    groups: u16,
    /// The first node's address; the others take the next ports
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7401")]
    listen: SocketAddr,
    #[command(flatten)]
    hosting: Hosting,
}

pub async fn run(options: Options) -> Outcome {
    let (credentials, limits) = prepare(&options.hosting)?;
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let (mut groups, mut first) = (Vec::<LocalCluster>::new(), options.listen);
    for nth in 1..=options.groups {
        let name = if nth == 1 { "home".into() } else { format!("g{nth}") };
        let speaker = (options.groups > 1).then(|| tracing::error_span!("group", name).entered());
        let group = LocalCluster::start(options.nodes, first, &credentials, &limits)?;
        drop(speaker);
        if let Some(home) = groups.first() {
            let admin = Admin::new(&home.nodes(), Some(&credentials))?;
            signals.interrupt(admin.add_group(&name, &group.nodes())).await?;
            tracing::info!("the group {name} is on {}", group.nodes());
        }
        groups.push(group);
        if first.port() > 0 && nth < options.groups {
            let next = first.port().checked_add(options.nodes);
            first.set_port(
                next.ok_or_else(|| Exit::bad_input("there are too few ports after --listen"))?,
            );
        }
    }
    tracing::info!("listening on {}", groups[0].nodes());
    let failed = async { select_all(groups.iter().map(|group| Box::pin(group.failed()))).await.0 };
    let signal = until_stopped(&mut signals, failed).await?;
    drop(groups);
    tracing::info!(signal, "stopped");
    Ok(())
}
