//! `linda serve`.

use std::io::{self, IsTerminal};
use std::{panic, process};

use tuplespace::{Credentials, Limits};
use tuplespace_node::Node;

use crate::args::Serve;
use crate::creds;
use crate::exit::{Exit, Outcome};
use crate::terminal::Signals;

pub async fn run(options: Serve) -> Outcome {
    let logger = tracing_subscriber::fmt().with_max_level(options.log).with_target(false);
    logger
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false)
        .init();
    // After a panic the node's state cannot be trusted, and a process that lingers hides that.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::exit(101);
    }));
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;

    let credentials =
        Credentials::from_file(options.creds.clone().map_or_else(creds::for_this_user, Ok)?)?;
    let node =
        Node::in_memory(credentials).listen(options.listen).limits(limits(&options)).start()?;
    tracing::info!("listening on {}", node.address());
    let signal = signals.next().await;
    drop(node);
    tracing::info!(signal, "stopped");
    Ok(())
}

fn limits(options: &Serve) -> Limits {
    let bytes = |size: Option<bytesize::ByteSize>| size.map(|size| size.as_u64()).into_iter();
    let limits = bytes(options.max_tuple_bytes).fold(Limits::default(), Limits::tuple_bytes);
    let limits = bytes(options.max_space_bytes).fold(limits, Limits::space_bytes);
    let limits = bytes(options.max_watch_backlog_bytes).fold(limits, Limits::watch_backlog_bytes);
    let limits = options.max_waiters.into_iter().fold(limits, Limits::waiters);
    options.max_watches.into_iter().fold(limits, Limits::watches)
}
