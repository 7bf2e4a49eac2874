//! Looking up host names, through outages of the name service.
//!
//! The system's resolver blocks, may take seconds, and cannot be cancelled. So each lookup has a
//! thread, all who want it meanwhile share it, and its result is kept for when a later one is slow or fails.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;
use tuplespace_core::{Error, Result};

use crate::PerProcess;
use crate::pump::lock;

/// How long to wait for a lookup, where there are addresses from an earlier one.
const PATIENCE: Duration = Duration::from_millis(50);

/// Nodes supply names, so there must be a bound.
const MAX_NAMES: usize = 1024;

#[derive(Default)]
struct Name {
    last_good: Vec<SocketAddr>,
    failure: String,
    is_pending: bool,
}

static NAMES: PerProcess<Mutex<BTreeMap<String, watch::Sender<Name>>>> = PerProcess::new();

/// Starts a lookup, unless one is under way.
fn refresh(node: &str) -> watch::Receiver<Name> {
    let mut names = lock(NAMES.get());
    if names.len() >= MAX_NAMES && !names.contains_key(node) {
        names.clear();
    }
    let name = names.entry(node.into()).or_default();
    if !name.borrow().is_pending {
        name.send_modify(|name| name.is_pending = true);
        let (node, shared) = (node.to_owned(), name.clone());
        let look_up = move || finish(&shared, node.to_socket_addrs().map(Vec::from_iter));
        if let Err(error) = thread::Builder::new().name("tuplespace-dns".into()).spawn(look_up) {
            finish(name, Err(error));
        }
    }
    name.subscribe()
}

fn finish(name: &watch::Sender<Name>, found: std::io::Result<Vec<SocketAddr>>) {
    name.send_modify(|name| {
        name.is_pending = false;
        match found {
            Ok(addresses) if addresses.is_empty() => name.failure = "it has no address".into(),
            Ok(addresses) => name.last_good = addresses,
            Err(error) => name.failure = error.to_string(),
        }
    });
}

/// Looks up a `host:port` in the background, so that its addresses are known when they are needed.
pub fn prefetch(node: &str) {
    if node.parse::<SocketAddr>().is_err() {
        refresh(node);
    }
}

/// The last good addresses of a `host:port`, if it has had any, and those from a new lookup.
pub(super) fn known_and_fresh(
    node: &str,
) -> (Vec<SocketAddr>, impl Future<Output = Result<Vec<SocketAddr>>> + Send + use<>) {
    let (literal, node) = (node.parse().ok(), node.to_owned());
    let name = literal.is_none().then(|| refresh(&node));
    let known =
        name.as_ref().map_or(Vec::from_iter(literal), |name| name.borrow().last_good.clone());
    let fresh = async move {
        let Some(mut name) = name else { return Ok(Vec::from_iter(literal)) };
        _ = name.wait_for(|name| !name.is_pending).await;
        let Name { last_good, failure, .. } = &*name.borrow();
        if last_good.is_empty() {
            return Err(Error::Unavailable(format!("cannot look up {node:?}: {failure}")));
        }
        Ok(last_good.clone())
    };
    (known, fresh)
}

/// The addresses of a `host:port`: the last good ones, if the lookup is slow or fails. Cancel safe.
///
/// # Errors
/// [`Error::Unavailable`] if no lookup of it has ever succeeded.
pub async fn look_up(node: &str) -> Result<Vec<SocketAddr>> {
    match known_and_fresh(node) {
        (known, fresh) if known.is_empty() => fresh.await,
        (known, fresh) => timeout(PATIENCE, fresh).await.unwrap_or(Ok(known)),
    }
}
