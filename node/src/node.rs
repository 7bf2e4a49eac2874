//! A node's thread, from its start to its stop.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::panic;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use quinn::Endpoint;
use tokio::runtime;
use tokio::sync::{oneshot, watch};
use tuplespace::{Error, Limits, Result};
use tuplespace_quic::local::{Listener, SocketFile};
use tuplespace_quic::{CloseCode, endpoint};

use crate::auth::{Keyring, Keys};
use crate::cluster::{Cluster, Settings};
use crate::machine::SharedMachine;
use crate::memory::Memory;
use crate::relief::{self, THREAD_NAME};
use crate::serve::{Host, accept, accept_local};
use crate::threads::in_span;

/// How long a stopping node waits for its clients to hear of it.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);

/// How long a thread for blocking work may idle. An allocator keeps the pages of the tuples that it has
/// decoded for that thread, even once they are free.
const KEEP_ALIVE: Duration = Duration::from_millis(50);

pub(crate) const ONLY_ALONE: &str =
    "a local socket is for a lone node, and this one is of a cluster";

/// A running node, on threads of its own. Dropping it stops it, and waits for that. A leader first
/// hands over to another member.
#[derive(Debug)]
#[must_use = "dropping a node stops it"]
pub struct Node {
    address: SocketAddr,
    metrics_address: Option<SocketAddr>,
    keyring: Arc<Keyring>,
    failure: watch::Receiver<Option<Error>>,
    /// Dropping it tells the thread to stop, and sending tells it not to hand over first.
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

/// All that a node needs beside its socket.
pub(crate) struct Parts {
    pub keys: Keys,
    /// `None` for a node in memory.
    pub cluster: Option<Settings>,
    pub limits: Limits,
    pub memory: Arc<Memory>,
    pub metrics: Option<TcpListener>,
    pub local: Option<SocketFile>,
}

/// What its thread begins with.
struct Startup {
    machine: Arc<SharedMachine>,
    keyring: Arc<Keyring>,
    cluster: Option<Settings>,
    limits: Limits,
    metrics: Option<TcpListener>,
    local: Option<SocketFile>,
}

fn cannot_start(error: std::io::Error) -> Error {
    Error::Unavailable(format!("cannot start the node: {error}"))
}

impl Node {
    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where it serves its [metrics](crate::NodeBuilder::metrics), if anywhere.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.metrics_address
    }

    /// Waits until the node has stopped by itself, and returns why. It does that rather than answer
    /// a call that it could not store, as when its disk is full. Cancel safe.
    pub async fn failed(&self) -> Error {
        let mut failure = self.failure.clone();
        let failure = failure.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        failure.unwrap_or_else(|| Error::Unavailable("the node has panicked".into()))
    }

    /// Reads the file of its credentials again, and returns whether that has changed. The node also does
    /// so by itself, when a connection is made, unless the new ones trust none of the same authorities.
    ///
    /// Members then connect anew. So do clients, if the node no longer trusts some authority.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the file cannot be read, or a node cannot use what it holds. The earlier
    /// credentials stay in use.
    pub fn reload_credentials(&self) -> Result<bool> {
        self.keyring.reload(true)
    }

    /// Begins to stop it, along with all the rest of its cluster.
    pub(crate) fn halt(&mut self) {
        self.stop.take().map(|stop| stop.send(()));
    }

    /// The runtime lives wholly on the node's thread, since none may be dropped inside another.
    pub(crate) fn spawn(socket: UdpSocket, address: SocketAddr, parts: Parts) -> Result<Self> {
        let Parts { keys, cluster, limits, memory, metrics, local } = parts;
        let metrics_address = metrics.as_ref().and_then(|listener| listener.local_addr().ok());
        let ((stop, stopped), (report, reported)) = (oneshot::channel(), mpsc::channel());
        let (fail, failure) = watch::channel(None);
        let machine = SharedMachine::new(memory);
        let keyring = Keyring::new(keys, cluster.is_some(), machine.revoked());
        let startup = Startup {
            machine: Arc::clone(&machine),
            keyring: Arc::clone(&keyring),
            cluster,
            limits,
            metrics,
            local,
        };
        let life = async move {
            let config = startup.keyring.keys().server.clone();
            let endpoint = endpoint(socket, Some(config)).map_err(cannot_start)?;
            let ended = serve(&endpoint, startup, &report, stopped).await;
            endpoint.close(CloseCode::Reconnect.code(), b"the node is stopping");
            _ = tokio::time::timeout(CLOSE_TIMEOUT, endpoint.wait_idle()).await;
            ended
        };
        let thread = thread::Builder::new().name(THREAD_NAME.into());
        let thread =
            thread.spawn(in_span(move || _ = fail.send_replace(run(&machine, life).err())));
        let node = Self {
            address,
            metrics_address,
            keyring,
            failure,
            stop: Some(stop),
            thread: Some(thread.map_err(cannot_start)?),
        };
        match reported.recv() {
            Ok(()) => Ok(node),
            Err(_) => Err(tuplespace::Wait::wait(node.failed())),
        }
    }
}

/// Runs `life` to its end, with the jobs of `machine`.
fn run(
    machine: &Arc<SharedMachine>,
    life: impl Future<Output = Result<()>> + Send + 'static,
) -> Result<()> {
    let mut runtime = runtime::Builder::new_current_thread();
    let runtime =
        runtime.enable_all().thread_keep_alive(KEEP_ALIVE).build().map_err(cannot_start)?;
    let (life, closing) = (runtime.spawn(life), Arc::clone(machine));
    let ended = runtime.spawn(async move {
        let ended = life.await;
        closing.close();
        ended
    });
    relief::run(&runtime, machine).map_err(cannot_start)?;
    runtime
        .block_on(ended)
        .flatten()
        .unwrap_or_else(|error| panic::resume_unwind(error.into_panic()))
}

async fn serve(
    endpoint: &Endpoint,
    Startup { machine, keyring, cluster, limits, metrics, local }: Startup,
    ready: &mpsc::Sender<()>,
    stopped: oneshot::Receiver<()>,
) -> Result<()> {
    let local = local.map(Listener::new).transpose().map_err(cannot_start)?;
    let cluster = match cluster {
        Some(settings) => Some(
            Cluster::open(settings, endpoint, Arc::clone(&machine), Arc::clone(&keyring)).await?,
        ),
        None => None,
    };
    if let Some(cluster) = cluster.as_ref().filter(|cluster| local.is_some() && !cluster.is_alone())
    {
        cluster.close().await;
        return Err(Error::Invalid(ONLY_ALONE.into()));
    }
    let host = Host::new(machine, cluster.clone(), keyring);
    if let Some(listener) = metrics {
        let listener = listener
            .set_nonblocking(true)
            .and_then(|()| tokio::net::TcpListener::from_std(listener));
        tokio::spawn(crate::metrics::serve(listener.map_err(cannot_start)?, host.clone()));
    }
    tokio::spawn(Arc::clone(&host).keep_group());
    tokio::spawn(Arc::clone(&host).prefetch_groups());
    let keyring = Arc::clone(&host.keyring);
    tokio::spawn(async move { keyring.warn_of_expiry().await });
    let live = async {
        if cluster.as_ref().is_none_or(|cluster| cluster.is_alone()) {
            host.until_serving().await;
        }
        _ = ready.send(());
        if let (Err(_), Some(cluster)) = (stopped.await, &cluster) {
            cluster.retire().await;
        }
    };
    let ended = tokio::select! {
        never = accept(endpoint, Arc::clone(&host)) => match never {},
        never = accept_local(local, Arc::clone(&host)) => match never {},
        never = host.machine.maintain() => match never {},
        Err(error) = host.run(limits) => Err(Error::Unavailable(error.to_string())),
        () = live => Ok(()),
    };
    if let Some(cluster) = &cluster {
        cluster.close().await;
    }
    ended
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop = None;
        let Some(thread) = self.thread.take() else { return };
        if let (Err(cause), false) = (thread.join(), thread::panicking()) {
            panic::resume_unwind(cause);
        }
    }
}
