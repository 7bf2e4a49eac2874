//! A node's settings.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tuplespace::{Credentials, Error, Limits, Result};
use tuplespace_core::wire::with_port;
use tuplespace_quic::local::SocketFile;
use tuplespace_quic::{socket_address, socket_path};

use crate::auth::Keys;
use crate::cluster::{Settings, Timing};
use crate::memory::{MIN_LIMIT, Memory};
use crate::node::{Node, ONLY_ALONE, Parts};

/// The settings of a node that is yet to [`start`](Self::start).
#[derive(Clone, Debug)]
#[must_use]
pub struct NodeBuilder {
    credentials: Credentials,
    address: SocketAddr,
    socket: Option<PathBuf>,
    limits: Limits,
    max_memory: Option<u64>,
    owns_process: bool,
    data: Option<PathBuf>,
    id: Option<u32>,
    peers: Vec<(u32, String)>,
    advertised: Option<String>,
    joins: bool,
    snapshot_after: u64,
    timing: Timing,
    metrics: Option<SocketAddr>,
}

impl Node {
    /// A node that keeps its spaces in memory, so that they end with it. The credentials must have
    /// the role [`Role::Node`](crate::Role::Node).
    pub fn in_memory(credentials: Credentials) -> NodeBuilder {
        NodeBuilder {
            credentials,
            address: ([127, 0, 0, 1], 7401).into(),
            socket: None,
            limits: Limits::default(),
            max_memory: None,
            owns_process: false,
            data: None,
            id: None,
            peers: Vec::new(),
            advertised: None,
            joins: false,
            snapshot_after: 16 << 20,
            timing: Timing::default(),
            metrics: None,
        }
    }

    /// A node that keeps its spaces in `folder`, which is made if it is missing. It answers a call
    /// only once that is on the disks of a majority of its cluster.
    ///
    /// A new folder starts a cluster of one, unless the node is given [peers](NodeBuilder::peer) or
    /// told to [join](NodeBuilder::join). From then on the folder knows its cluster.
    pub fn on_disk(credentials: Credentials, folder: impl Into<PathBuf>) -> NodeBuilder {
        NodeBuilder { data: Some(folder.into()), ..Self::in_memory(credentials) }
    }
}

impl NodeBuilder {
    /// The UDP address to listen on; `127.0.0.1:7401` by default. Port 0 picks a free one.
    pub fn listen(self, address: impl Into<SocketAddr>) -> Self {
        Self { address: address.into(), ..self }
    }

    /// Also listens on a Unix socket at `path`, which clients name as `unix:PATH`. It is faster than QUIC,
    /// and needs no credentials: only this user can connect, and may do all that an admin may.
    ///
    /// It is for a node that is alone. The file has mode 0600, and is removed when the node stops. One that a
    /// killed node has left is replaced.
    pub fn socket(self, path: impl Into<PathBuf>) -> Self {
        Self { socket: Some(path.into()), ..self }
    }

    /// The limits of each space and each client. In a cluster, those of the leader apply.
    pub fn limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// How much memory the node as a whole may use; at least 16 MiB. By default two thirds of the
    /// machine's, or of its control group's limit if that is less.
    ///
    /// Past it the node refuses what would make it grow with
    /// [`Limit::NodeMemory`](tuplespace::Limit::NodeMemory), and serves takes and completions. Allow
    /// it half as much again. In a cluster, that of the leader applies.
    pub fn max_memory(self, bytes: u64) -> Self {
        Self { max_memory: Some(bytes), ..self }
    }

    /// Says that all the memory of this process is the node's, so that it can go by what is resident too.
    #[doc(hidden)]
    pub fn owns_process(self) -> Self {
        Self { owns_process: true, ..self }
    }

    /// Its number in the cluster. By default the one in its folder, or 1 for a new folder.
    pub fn id(self, id: u32) -> Self {
        Self { id: Some(id), ..self }
    }

    /// Names one founder of a new cluster, by the `host:port` at which the others reach it.
    ///
    /// Give every founder the same list, itself included. The cluster forms once all of them run.
    pub fn peer(mut self, id: u32, address: impl ToString) -> Self {
        self.peers.push((id, address.to_string()));
        self
    }

    /// Makes a node with a new folder wait until `linda cluster add` brings it into a cluster.
    pub fn join(self) -> Self {
        Self { joins: true, ..self }
    }

    /// The `host:port` by which a cluster of one will be known to nodes that are added to it. By
    /// default the address that it listens on.
    pub fn advertise(self, address: impl ToString) -> Self {
        Self { advertised: Some(address.to_string()), ..self }
    }

    /// How much log there may be before a snapshot replaces it; 16 MiB by default, and more
    /// beside a large snapshot. More means less writing, and a slower restart.
    pub fn snapshot_after(self, bytes: u64) -> Self {
        Self { snapshot_after: bytes, ..self }
    }

    /// How long a member bears its leader's silence before it stands for election: from 300 ms to a
    /// minute, and 650 ms by default. Its other waits for members grow with it.
    ///
    /// Between distant regions, give every member at least five times the round trip.
    pub fn election_timeout(self, timeout: Duration) -> Self {
        Self { timing: Timing { election: timeout }, ..self }
    }

    /// Serves `/metrics`, `/healthz` and `/readyz` at this TCP address, over plain HTTP and to
    /// anybody. By default nothing is.
    pub fn metrics(self, address: impl Into<SocketAddr>) -> Self {
        Self { metrics: Some(address.into()), ..self }
    }

    /// Starts the node. It needs no async runtime, and may be called from one.
    ///
    /// A node that is alone is serving when this returns. One of several needs the others first.
    ///
    /// # Errors
    /// [`Error::Invalid`] for credentials that are not a node's or have expired, for settings that
    /// contradict each other, and for a folder that is damaged, of a newer format, or another
    /// node's. [`Error::Unavailable`] if the address, the socket or the folder is in use, or the folder cannot
    /// be written.
    pub fn start(self) -> Result<Node> {
        self.start_on(None)
    }

    pub(crate) fn start_on(self, socket: Option<UdpSocket>) -> Result<Node> {
        let keys = Keys::new(self.credentials.clone(), self.data.is_some())?;
        if !Timing::ELECTION_RANGE.contains(&self.timing.election) {
            let (least, most) = Timing::ELECTION_RANGE.into_inner();
            let given = self.timing.election;
            return Err(Error::Invalid(format!(
                "the election timeout must be from {least:?} to {most:?}, not {given:?}"
            )));
        }
        if let Some(bytes @ ..MIN_LIMIT) = self.max_memory {
            let least = MIN_LIMIT >> 20;
            return Err(Error::Invalid(format!(
                "a node needs at least {least} MiB of memory, not {bytes} bytes"
            )));
        }
        let (socket, address) = socket.map_or_else(|| bind(self.address), with_address)?;
        let metrics =
            self.metrics.map(|at| TcpListener::bind(at).map_err(cannot_listen(at))).transpose()?;
        let memory = Memory::new(self.max_memory, self.data.is_some(), self.owns_process);
        let cluster = self.cluster(address)?;
        let local = self.socket.as_deref().map(bind_local).transpose()?;
        let parts = Parts { keys, cluster, limits: self.limits, memory, metrics, local };
        Node::spawn(socket, address, parts)
    }

    fn cluster(&self, listening: SocketAddr) -> Result<Option<Settings>> {
        let invalid = |cause: &str| Err(Error::Invalid(cause.into()));
        let mut peers = BTreeMap::new();
        for (id, address) in &self.peers {
            let address = with_port(address)?;
            if peers.values().any(|other| *other == address) || peers.insert(*id, address).is_some()
            {
                return invalid("the peers have an id or an address twice");
            }
        }
        let advertised = self.advertised.as_deref().map(with_port).transpose()?;
        let Some(data) = self.data.clone() else {
            let is_alone = self.id.is_none() && peers.is_empty() && !self.joins;
            return if is_alone { Ok(None) } else { invalid("a node in memory is in no cluster") };
        };
        let listed = self.id.and_then(|id| peers.get(&id)).cloned();
        match (&listed, self.id) {
            (_, None) if self.joins || !peers.is_empty() => {
                return invalid("a node of a cluster needs an id");
            }
            (None, _) if !peers.is_empty() => {
                return invalid("the peers must include this node, unless it is to join instead");
            }
            _ if self.socket.is_some() && (self.joins || peers.len() > 1) => {
                return invalid(ONLY_ALONE);
            }
            (Some(_), _) if self.joins => return invalid("a node either has peers or joins"),
            (Some(own), _) if advertised.as_ref().is_some_and(|other| other != own) => {
                return invalid("the address to advertise is not this node's among the peers");
            }
            _ => {}
        }
        Ok(Some(Settings {
            data,
            id: self.id,
            address: listed.or(advertised).unwrap_or_else(|| listening.to_string()),
            peers,
            joins: self.joins,
            has_socket: self.socket.is_some(),
            snapshot_after: self.snapshot_after,
            timing: self.timing,
        }))
    }
}

pub(crate) fn bind(address: SocketAddr) -> Result<(UdpSocket, SocketAddr)> {
    with_address(UdpSocket::bind(address).map_err(cannot_listen(address))?)
}

/// By the path that its clients will use.
fn bind_local(path: &Path) -> Result<SocketFile> {
    let address = socket_address(path)?;
    SocketFile::bind(socket_path(&address).unwrap_or(path))
        .map_err(|error| Error::Unavailable(format!("cannot listen on {path:?}: {error}")))
}

fn cannot_listen(address: SocketAddr) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::Unavailable(format!("cannot listen on {address}: {error}"))
}

fn with_address(socket: UdpSocket) -> Result<(UdpSocket, SocketAddr)> {
    let address = socket.local_addr().map_err(|error| Error::Unavailable(error.to_string()))?;
    Ok((socket, address))
}
