//! Starting and stopping a node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, panic};

use quinn::Endpoint;
use tokio::runtime;
use tokio::sync::oneshot;
use tuplespace::internal::{Farewell, server_config};
use tuplespace::{Credentials, Error, Limits, Result};

use crate::hub::Hub;
use crate::{Identity, Role, connection};

const MAX_CONNECTIONS: usize = 10_000;

/// How long a stopping node waits for its clients to hear of it.
const FAREWELL_TIMEOUT: Duration = Duration::from_millis(100);

/// A running node, on a thread of its own. Dropping it stops it, and waits for that.
#[derive(Debug)]
#[must_use = "dropping a node stops it"]
pub struct Node {
    address: SocketAddr,
    /// Dropping the sender tells the thread to stop.
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// The settings of a node that is yet to [`start`](Self::start).
#[derive(Clone, Debug)]
#[must_use]
pub struct NodeBuilder {
    credentials: Credentials,
    address: SocketAddr,
    limits: Limits,
}

impl Node {
    /// A node that keeps its spaces in memory, so that they end with it. The credentials must have
    /// the role [`Role::Node`].
    pub fn in_memory(credentials: Credentials) -> NodeBuilder {
        NodeBuilder {
            credentials,
            address: ([127, 0, 0, 1], 7401).into(),
            limits: Limits::default(),
        }
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl NodeBuilder {
    /// The UDP address to listen on; `127.0.0.1:7401` by default. Port 0 picks a free one.
    pub fn listen(self, address: impl Into<SocketAddr>) -> Self {
        Self { address: address.into(), ..self }
    }

    /// The limits of each space and each client.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// Starts the node. It needs no async runtime, and may be called from one.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the credentials are not a node's or have expired, and
    /// [`Error::Unavailable`] if it cannot listen on the address.
    pub fn start(self) -> Result<Node> {
        let (config, certificate) = server_config(&self.credentials)?;
        let unfit = match Identity::of_certificate(certificate) {
            Ok(own) if own.role != Role::Node => {
                Some(format!("{:?} does not have the role node", own.name))
            }
            Ok(own) => own.has_expired().then(|| "they have expired".into()),
            Err(error) => Some(error.to_string()),
        };
        if let Some(cause) = unfit {
            return Err(Error::Invalid(format!("a node cannot use these credentials: {cause}")));
        }
        self.spawn(config).map_err(|error| {
            Error::Unavailable(format!("cannot listen on {}: {error}", self.address))
        })
    }

    /// The runtime lives wholly on the node's thread, since none may be dropped inside another.
    fn spawn(&self, config: quinn::ServerConfig) -> io::Result<Node> {
        let (address, hub) = (self.address, Arc::new(Hub::new(self.limits.clone())));
        let ((stop, stopped), (report, reported)) =
            (oneshot::channel(), std::sync::mpsc::channel());
        let thread = thread::Builder::new().name("tuplespace-node".into()).spawn(move || {
            let listen_and_serve = async {
                let endpoint = Endpoint::server(config, address)?;
                _ = report.send(endpoint.local_addr());
                serve(&endpoint, hub, stopped).await;
                Ok(())
            };
            let runtime =
                runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build();
            if let Err(error) = runtime.and_then(|runtime| runtime.block_on(listen_and_serve)) {
                _ = report.send(Err(error));
            }
        })?;
        Ok(Node {
            address: reported.recv().map_err(io::Error::other)??,
            running: Some((stop, thread)),
        })
    }
}

async fn serve(endpoint: &Endpoint, hub: Arc<Hub>, stopped: oneshot::Receiver<()>) {
    let accept = async {
        while let Some(incoming) = endpoint.accept().await {
            if endpoint.open_connections() < MAX_CONNECTIONS {
                tokio::spawn(connection::serve(Arc::clone(&hub), incoming));
            } else {
                incoming.refuse();
            }
        }
    };
    tokio::select! {
        () = accept => {}
        () = hub.keep_time() => {}
        _ = stopped => {}
    }
    endpoint.close(Farewell::Reconnect.code(), b"the node is stopping");
    _ = tokio::time::timeout(FAREWELL_TIMEOUT, endpoint.wait_idle()).await;
}

impl Drop for Node {
    fn drop(&mut self) {
        let Some((stop, thread)) = self.running.take() else { return };
        drop(stop);
        if let (Err(cause), false) = (thread.join(), thread::panicking()) {
            panic::resume_unwind(cause);
        }
    }
}
