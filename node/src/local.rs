//! A whole cluster in one process.

use std::net::SocketAddr;

use tempfile::TempDir;
use tuplespace::{Credentials, Error, Limits, Result};

use crate::builder::bind;
use crate::node::Node;

/// A throwaway cluster in this process, for tests and trials. Dropping it stops its nodes and
/// removes their data.
///
/// ```
/// use tuplespace::{Limits, Space, Wait, tuple};
/// use tuplespace_node::{Authority, Identity, LocalCluster, Role};
///
/// let credentials = Authority::generate()?.issue(&Identity::new("test", Role::Node))?;
/// let cluster = LocalCluster::start(3, ([127, 0, 0, 1], 0), &credentials, &Limits::default())?;
/// let space = Space::connect(cluster.nodes()).credentials(credentials).wait()?;
/// space.out(tuple!["on a majority's disks"]).wait()?;
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping a cluster stops it"]
pub struct LocalCluster {
    nodes: Vec<Node>,
    _data: TempDir,
}

impl LocalCluster {
    /// Starts `count` nodes, on the port of `first` and those after it. Port 0 picks free ones.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless there are 1 to 9 nodes, and as for
    /// [`NodeBuilder::start`](crate::NodeBuilder::start).
    pub fn start(
        count: u16,
        first: impl Into<SocketAddr>,
        credentials: &Credentials,
        limits: &Limits,
    ) -> Result<Self> {
        let first = first.into();
        if !(1..=9).contains(&count) || first.port().checked_add(count - 1).is_none() {
            let cause = format!("a local cluster has 1 to 9 nodes, each with a port, not {count}");
            return Err(Error::Invalid(cause));
        }
        let data = tempfile::Builder::new().prefix("linda-").tempdir();
        let data =
            data.map_err(|error| Error::Unavailable(format!("cannot make a folder: {error}")))?;
        let port = |nth| if first.port() == 0 { 0 } else { first.port() + nth };
        let bound = (0..count).map(|nth| bind((first.ip(), port(nth)).into()));
        let (sockets, addresses): (Vec<_>, Vec<_>) = bound.collect::<Result<_>>()?;
        let nodes = (1..).zip(sockets).map(|(id, socket)| {
            let mut node = Node::on_disk(credentials.clone(), data.path().join(id.to_string()));
            for (id, peer) in (1..).zip(&addresses) {
                node = node.peer(id, peer);
            }
            // At this level it is on every line that is logged at all.
            let _speaker = tracing::error_span!("node", id).entered();
            node.id(id).limits(limits.clone()).start_on(Some(socket))
        });
        Ok(Self { nodes: nodes.collect::<Result<_>>()?, _data: data })
    }

    /// The nodes' addresses, as [`Space::connect`](tuplespace::Space::connect) takes them.
    pub fn nodes(&self) -> String {
        Vec::from_iter(self.nodes.iter().map(|node| node.address().to_string())).join(",")
    }

    /// Waits until any node has [failed](Node::failed), and returns why. Cancel safe.
    pub async fn failed(&self) -> Error {
        let failures = self.nodes.iter().map(|node| Box::pin(node.failed()));
        futures_util::future::select_all(failures).await.0
    }
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(Node::halt);
    }
}
