//! `linda serve` and `linda dev`.

use std::io::{self, IsTerminal};
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::{panic, process};

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tuplespace::{Credentials, Error, Limits};
use tuplespace_core::wire::with_port;
use tuplespace_node::{LocalCluster, Node};

use crate::args::{Dev, Hosting, Serve};
use crate::creds;
use crate::exit::{Exit, Outcome};
use crate::terminal::Signals;

pub const DEFAULT_DATA: &str = "linda-data";

pub async fn run(options: Serve) -> Outcome {
    let (credentials, limits) = prepare(&options.hosting)?;
    let node = match options.memory {
        true => Node::in_memory(credentials),
        false => Node::on_disk(credentials, options.data.unwrap_or(PathBuf::from(DEFAULT_DATA))),
    };
    // Unless told otherwise, a founder listens where its peers will look for it.
    let listed = options.peers.iter().find(|(id, _)| Some(*id) == options.id);
    let listed =
        listed.and_then(|(_, address)| with_port(address).ok()?.to_socket_addrs().ok()?.next());
    let mut node =
        options.listen.or(listed).into_iter().fold(node.limits(limits), |it, at| it.listen(at));
    node = options.id.into_iter().fold(node, |node, id| node.id(id));
    node = options.peers.iter().fold(node, |node, (id, address)| node.peer(*id, address));
    node = options.advertise.iter().fold(node, |node, address| node.advertise(address));
    node =
        options.snapshot_after.iter().fold(node, |node, size| node.snapshot_after(size.as_u64()));
    node = options.metrics.into_iter().fold(node, |node, address| node.metrics(address));
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let node = if options.join { node.join() } else { node }.start()?;
    tracing::info!("listening on {}", node.address());
    node.metrics_address().inspect(|address| tracing::info!("metrics on http://{address}/metrics"));
    let signal = until_stopped(&mut signals, node.failed()).await?;
    drop(node);
    tracing::info!(signal, "stopped");
    Ok(())
}

pub async fn dev(options: Dev) -> Outcome {
    let (credentials, limits) = prepare(&options.hosting)?;
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let cluster = LocalCluster::start(options.nodes, options.listen, &credentials, &limits)?;
    tracing::info!("listening on {}", cluster.nodes());
    let signal = until_stopped(&mut signals, cluster.failed()).await?;
    drop(cluster);
    tracing::info!(signal, "stopped");
    Ok(())
}

async fn until_stopped(signals: &mut Signals, failed: impl Future<Output = Error>) -> Outcome<u8> {
    tokio::select! {
        signal = signals.next() => Ok(signal),
        error = failed => Err(Exit::not_applied(match error {
            Error::Unavailable(cause) => format!("the node has stopped: {cause}"),
            other => other.to_string(),
        })),
    }
}

fn prepare(options: &Hosting) -> Outcome<(Credentials, Limits)> {
    // Raft reports every retry as a warning. The node says once what an operator needs of that.
    let raft = if options.log == Level::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false);
    let levels = Targets::new().with_default(options.log).with_target("openraft", raft);
    tracing_subscriber::registry().with(lines).with(levels).init();
    // After a panic the node's state cannot be trusted, and a process that lingers hides that.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::exit(101);
    }));
    let path = options.creds.clone().map_or_else(creds::for_this_user, Ok)?;
    Ok((Credentials::from_file(path)?, limits(options)))
}

fn limits(options: &Hosting) -> Limits {
    let bytes = |size: Option<bytesize::ByteSize>| size.map(|size| size.as_u64()).into_iter();
    let limits = bytes(options.max_tuple_bytes).fold(Limits::default(), Limits::tuple_bytes);
    let limits = bytes(options.max_space_bytes).fold(limits, Limits::space_bytes);
    let limits = bytes(options.max_watch_backlog_bytes).fold(limits, Limits::watch_backlog_bytes);
    let limits = options.max_waiters.into_iter().fold(limits, Limits::waiters);
    options.max_watches.into_iter().fold(limits, Limits::watches)
}
