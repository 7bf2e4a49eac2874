//! Adding and removing members, and passing on the lead. Each may be repeated after a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use openraft::ChangeMembers;
use tokio::time::{sleep, timeout};
use tuplespace_core::wire::with_port;

use super::Cluster;
use super::messages::Refusal;
use crate::raft_types::{Member, NodeId};

/// More would only slow every write down.
const MAX_MEMBERS: usize = 15;

fn invalid<T>(reason: String) -> Result<T, Refusal> {
    Err(Refusal::Invalid(reason))
}

fn check_somewhere(address: &str) -> Result<(), Refusal> {
    if address.parse().is_ok_and(|address: SocketAddr| address.ip().is_unspecified()) {
        return invalid(
            "an address such as 0.0.0.0 cannot be reached: give this node --advertise".into(),
        );
    }
    Ok(())
}

impl Cluster {
    fn check_no_socket(&self) -> Result<(), Refusal> {
        if self.settings.has_socket {
            return invalid(
                "a local socket is for a lone node: restart this one without --socket".into(),
            );
        }
        Ok(())
    }

    /// Whether other nodes can reach its members, and its clients can follow it to them.
    pub(crate) fn check_reachable(&self) -> Result<(), Refusal> {
        self.check_no_socket()?;
        self.addresses().iter().try_for_each(|address| check_somewhere(address))
    }

    /// The node gets a vote only once it has caught up, so a slow or mistaken one costs no majority.
    pub(super) async fn add(&self, number: u32, address: &str) -> Result<(), Refusal> {
        self.check_no_socket()?;
        let alone = self.changing.lock().await;
        self.confirm_leadership().await?;
        let member =
            Member { address: with_port(address).or_else(|error| invalid(error.to_string()))? };
        let id = self.vet(number, &member.address).await?;
        let node = BTreeMap::from([(id, member)]);
        self.change(match self.members().get_node(&id) {
            Some(_) => ChangeMembers::SetNodes(node),
            None => ChangeMembers::AddNodes(node),
        })
        .await?;
        // Catching up may take long or never end, and must not keep it from being removed.
        drop(alone);
        let target = self.metrics().last_applied.map_or(0, |last| last.index);
        let unfinished = |cause| Refusal::Unfinished(format!("node {id} has no vote yet: {cause}"));
        while self.question(id, None).await.map_err(unfinished)?.0.applied < target {
            self.confirm_leadership().await?;
            sleep(Duration::from_millis(50)).await;
        }
        let _alone = self.changing.lock().await;
        self.change(ChangeMembers::AddVoterIds(BTreeSet::from([id]))).await
    }

    async fn vet(&self, id: u32, address: &str) -> Result<NodeId, Refusal> {
        let about = self.network.links.meet(address).await.map_err(|error| {
            Refusal::Unavailable(format!("cannot reach node {id} at {address}: {error}"))
        })?;
        let members = self.members();
        let (namesake, format) = (self.member_numbered(id).ok(), self.replica.machine().format());
        if about.id.number != id {
            invalid(format!("{address} is node {}, not {id}", about.id))
        } else if about.cluster.is_some_and(|other| Some(other) != self.folder.cluster()) {
            invalid(format!(
                "{address} is in another cluster: start it with --join and a new folder"
            ))
        } else if about.format < format {
            invalid(format!(
                "{address} has only format {}, and the cluster uses {format}: upgrade it first",
                about.format
            ))
        } else if namesake.is_some_and(|namesake| namesake != about.id) {
            invalid(format!("there is a node {id} with another data folder: remove that first"))
        } else if namesake.is_none() && members.nodes().any(|(_, member)| member.address == address)
        {
            invalid(format!("{address} is another member's address: remove that first"))
        } else if namesake.is_none() && members.nodes().count() >= MAX_MEMBERS {
            invalid(format!("a cluster has at most {MAX_MEMBERS} members"))
        } else {
            check_somewhere(address)?;
            self.check_reachable().map(|()| about.id)
        }
    }

    fn member_numbered(&self, number: u32) -> Result<NodeId, Refusal> {
        let found = self.members().nodes().map(|(id, _)| *id).find(|id| id.number == number);
        found.map_or_else(|| invalid(format!("there is no node {number}")), Ok)
    }

    pub(super) async fn remove(&self, number: u32) -> Result<(), Refusal> {
        let _alone = self.changing.lock().await;
        self.confirm_leadership().await?;
        let (members, id) = (self.members(), self.member_numbered(number)?);
        if members.learner_ids().any(|learner| learner == id) {
            return self.change(ChangeMembers::RemoveNodes(BTreeSet::from([id]))).await;
        }
        let left = members.voter_ids().filter(|voter| *voter != id).count();
        let alive = self.living_voters().await.into_iter().filter(|voter| *voter != id).count();
        if left == 0 {
            return invalid(format!("node {id} is the last one"));
        } else if 2 * alive <= left {
            let reason = format!("only {alive} of the {left} others answer, which is no majority");
            return Err(Refusal::Unavailable(reason));
        } else if id == self.id {
            self.hand_over(None).await?;
            return Err(self.referral());
        }
        self.change(ChangeMembers::RemoveVoters(BTreeSet::from([id]))).await
    }

    pub(super) async fn transfer(&self, to: Option<u32>) -> Result<u32, Refusal> {
        self.confirm_leadership().await?;
        match to.map(|number| self.member_numbered(number)).transpose()? {
            Some(to) if to == self.id => Ok(to.number),
            Some(to) if self.members().voter_ids().all(|voter| voter != to) => {
                invalid(format!("node {to} has no vote yet"))
            }
            to => Ok(self.hand_over(to).await?.number),
        }
    }

    /// Passes the lead to `to`, or else to whichever voter is first to show that it has caught up.
    pub(super) async fn hand_over(&self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let (members, target) =
            (self.members(), self.metrics().last_applied.map_or(0, |last| last.index));
        let others =
            members.voter_ids().filter(|id| *id != self.id && to.is_none_or(|to| to == *id));
        let successors = Vec::from_iter(others.map(|id| {
            Box::pin(async move {
                while self.question(id, None).await?.0.applied < target {
                    sleep(Duration::from_millis(10)).await;
                }
                Ok::<_, String>(id)
            })
        }));
        if successors.is_empty() {
            return invalid("there is no other node with a vote".into());
        }
        let no_successor =
            |cause: &str| Refusal::Unavailable(format!("no node can take over: {cause}"));
        let patience = self.settings.timing.patience() + 6 * self.disk.write_time();
        let successor = timeout(patience, futures_util::future::select_ok(successors)).await;
        let successor = successor
            .map_err(|_| no_successor("it lags"))?
            .map_err(|cause| no_successor(&cause))?
            .0;
        let vote = self.metrics().vote;
        _ = self.raft.trigger().transfer_leader(successor).await;
        self.handed_over.send_replace(Some(vote));
        let succeeded = self.role_when(|role| role.current_leader.is_some_and(|id| id != self.id));
        let role = timeout(patience, succeeded).await.ok().and_then(Result::ok);
        let leader = role.and_then(|role| role.current_leader);
        leader
            .filter(|leader| to.is_none_or(|to| to == *leader))
            .ok_or_else(|| Refusal::Unfinished(format!("node {successor} has not taken over")))
    }

    async fn living_voters(&self) -> Vec<NodeId> {
        let members = self.members();
        let asked = members.voter_ids().map(async |id| self.question(id, None).await.map(|_| id));
        join_all(asked).await.into_iter().flatten().collect()
    }

    async fn change(&self, change: ChangeMembers<NodeId, Member>) -> Result<(), Refusal> {
        // It takes two entries, so it has a task that goes on if the caller gives up.
        let raft = self.raft.clone();
        let changing = tokio::spawn(async move { raft.change_membership(change, false).await });
        match timeout(2 * self.settings.timing.disk_patience(), changing).await {
            Ok(Ok(Ok(_))) => Ok(()),
            Ok(Ok(Err(error))) => Err(Refusal::Unfinished(error.to_string())),
            _ => Err(Refusal::Unfinished("no majority has confirmed the change".into())),
        }
    }
}
