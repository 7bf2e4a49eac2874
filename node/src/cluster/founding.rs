//! Forming a new cluster.
//!
//! Every founder asks every other for its folder's incarnation, and the cluster's id is a hash of
//! the answers. So founders agree with no further word, and a node that comes back with an empty
//! folder arrives at another id, and stays out. That is also why all founders must be there: a
//! majority could be one that lost its data and one that never had any.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use tuplespace::BoxError;
use xxhash_rust::xxh3::xxh3_128;

use super::Cluster;
use crate::raft_types::{Member, NodeId};
use crate::storage::{Label, codec};

const PAUSE: Duration = Duration::from_millis(50);

const OUTSIDER: &str = "the cluster has formed without this data folder: if it lists this node, \
    run `linda cluster remove`, and then `linda cluster add`";

impl Cluster {
    /// Returns once this node has a cluster, whether it founded that or was added.
    pub(super) async fn found(&self) -> Result<(), BoxError> {
        let (mut obstacle, mut pause) = (String::new(), PAUSE);
        while !self.raft.is_initialized().await? {
            let latest = match self.founders().await {
                Ok((cluster, founders)) => {
                    let join = move |label: &mut Label| _ = label.cluster.get_or_insert(cluster);
                    let label = self.folder.relabel(join).await?;
                    // This is refused only if another founder has been in touch meanwhile.
                    if label.cluster == Some(cluster)
                        && self.raft.initialize(founders).await.is_ok()
                    {
                        break;
                    }
                    "waiting for the leader".into()
                }
                Err(obstacle) => obstacle,
            };
            if latest != obstacle {
                tracing::info!("{latest}");
                obstacle = latest;
            }
            tokio::time::sleep(pause).await;
            pause = (pause + PAUSE).min(10 * PAUSE);
        }
        Ok(())
    }

    async fn founders(&self) -> Result<(u128, BTreeMap<NodeId, Member>), String> {
        if self.settings.joins {
            return Err(format!("waiting for `linda cluster add {} ADDRESS`", self.id));
        }
        let alone = BTreeMap::from([(self.id.number, self.settings.address.clone())]);
        let peers = if self.settings.peers.is_empty() { &alone } else { &self.settings.peers };
        let meetings = peers.iter().map(async |(&id, address)| {
            let about = if id == self.id.number {
                Ok(self.about())
            } else {
                self.network.links.meet(address).await
            };
            match about.map_err(|error| {
                format!("waiting for node {id} at {address}: {error:?}", error = error.to_string())
            })? {
                other if other.id.number != id => {
                    Err(format!("{address} is node {}, not {id}", other.id))
                }
                other if other.cluster.is_none() && other.peers != self.settings.peers => {
                    Err(format!("node {id} has been given other peers than this one"))
                }
                other => Ok((other, address.clone())),
            }
        });
        let met = try_join_all(meetings).await?;
        let founders = BTreeMap::from_iter(
            met.iter().map(|(about, address)| (about.id, Member { address: address.clone() })),
        );
        let cluster = xxh3_128(&codec::frame(&founders));
        if met.iter().any(|(about, _)| about.cluster.is_some_and(|other| other != cluster)) {
            Err(OUTSIDER.into())
        } else {
            Ok((cluster, founders))
        }
    }
}
