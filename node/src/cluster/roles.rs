//! Following who the members are, where they are, and who leads.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;
use tuplespace::BoxError;
use tuplespace_core::wire::Directory;

use super::Cluster;
use super::health::HUNG;
use crate::raft_types::{Member, NodeId};
use crate::threads::lock;

/// How often a member is asked after, unless Raft hears from it.
const SEARCH_INTERVAL: Duration = Duration::from_millis(500);

impl Cluster {
    /// Tells the network, clients and the folder of each change of members.
    pub(super) async fn follow_members(
        &self,
        announce: impl Fn(Directory),
    ) -> Result<Infallible, BoxError> {
        let mut roles = self.raft.server_metrics();
        loop {
            let members = roles.borrow_and_update().membership_config.membership().clone();
            self.network.links.set_members(&members);
            let others = members.nodes().filter(|(id, _)| **id != self.id);
            let others = Vec::from_iter(others.map(|(id, at)| (id.number, at.address.clone())));
            let mut nodes = Vec::from_iter(members.nodes().map(|(_, at)| at.address.clone()));
            nodes.retain(|_| !others.is_empty());
            announce(Directory { cluster: self.folder.cluster(), nodes });
            self.folder.relabel(move |label| label.known.extend(others.clone())).await?;
            roles.changed().await?;
        }
    }

    /// Names a leader once it has committed an entry. Two may win the votes of one term, but only one
    /// of them gets that far.
    pub(super) async fn log_leaders(&self) -> Result<Infallible, BoxError> {
        let (mut commits, mut logged) = (self.raft.watch_commit_progress(), None);
        loop {
            let elected = |role: &super::Role| Some(role.vote.leader_id) != logged;
            let leader = self.role_when(elected).await?.vote.leader_id;
            let has_committed = async {
                // A node that has just started knows who led, but not whether that one still does.
                let is_live = || self.raft.is_leader() || lock(&self.leader_heard_at).is_some();
                while commits.get().is_none_or(|last| last.leader_id != leader) || !is_live() {
                    commits.changed().await?;
                }
                Ok::<_, BoxError>(())
            };
            tokio::select! {
                biased;
                replaced = self.role_when(|role| role.vote.leader_id != leader) => drop(replaced?),
                committed = has_committed => {
                    committed?;
                    logged = Some(leader);
                    if self.metrics().current_leader == Some(leader.node_id) && leader.term > 0 {
                        tracing::info!(term = leader.term, "node {} leads", leader.node_id);
                    }
                }
            }
        }
    }

    /// Keeps a connection to each member, so that an election need not wait for lookups and handshakes.
    pub(super) async fn keep_connected(&self) -> Infallible {
        loop {
            let members = self.members();
            join_all(members.nodes().map(|(id, member)| self.look_for(*id, member))).await;
            sleep(SEARCH_INTERVAL).await;
        }
    }

    /// Also tries its address in `--peers`. If most members have moved, there is no other way to the
    /// majority that could note their new ones.
    async fn look_for(&self, id: NodeId, Member { address: listed }: &Member) {
        let links = &self.network.links;
        if id == self.id || links.was_heard(id, SEARCH_INTERVAL) {
            return;
        }
        let Err(cause) = self.question(id, None).await else { return };
        let (tried, given) = (links.address(id), self.settings.peers.get(&id.number));
        let mut addresses = [Some(listed), given].into_iter().flatten();
        let Some(other) = addresses.find(|address| Some(*address) != tried.as_ref()) else {
            return;
        };
        // The flag may be outdated, and the address anybody's.
        if cause != HUNG && links.meet(other).await.is_ok_and(|about| about.id == id) {
            links.redirect(id, other);
            if other != listed {
                tracing::warn!("node {id} has moved: run `linda cluster add {id} {other}`");
            }
        }
    }
}
