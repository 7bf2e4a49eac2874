//! Finding the groups of a deployment, and the owner of a space, from any one node.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::Admin;
use crate::groups::{GroupInfo, Link};
use crate::machine::{GroupId, HOME, Topology};

/// How long a group has to answer where the work goes on without it.
pub(super) const BRIEFLY: Duration = Duration::from_secs(2);

/// The groups that serve, in their own words.
pub(super) struct Deployment {
    /// All that any of them knows.
    pub topology: Topology,
    pub infos: BTreeMap<GroupId, Result<GroupInfo>>,
}

impl Deployment {
    /// Without those that were admitted, and have yet to join.
    pub(super) fn answering(&self) -> impl Iterator<Item = (GroupId, &GroupInfo)> {
        let all = self.infos.iter().filter_map(|(id, info)| Some((*id, info.as_ref().ok()?)));
        all.filter(|(_, info)| info.ownership.topology.deployment == self.topology.deployment)
    }

    /// Fails with the first group that does not answer.
    pub(super) fn check_whole(&self) -> Result<()> {
        self.infos.values().try_for_each(|info| info.as_ref().map(drop).map_err(Error::clone))
    }
}

pub(super) fn group_named(name: &str, topology: &Topology) -> Result<GroupId> {
    let unknown = || {
        Error::Invalid(format!(
            "there is no group {name:?}; `linda group list` shows those that exist"
        ))
    };
    Ok(topology.named(name).ok_or_else(unknown)?.0)
}

impl Admin {
    /// To the cluster whose nodes were named.
    pub(super) fn link(&self) -> Link {
        Link::to_any(self.caller(self.nodes.clone()))
    }

    pub(super) fn link_to(&self, group: GroupId, topology: &Topology) -> Link {
        Link::to(group, topology, self.caller(Vec::new()))
    }

    /// The topology, unless the cluster is all that there is.
    pub(super) async fn topology_of_many(&self) -> Result<Option<Topology>> {
        match self.link().info().await {
            Ok(GroupInfo { ownership, .. }) => {
                Ok(ownership.is_one_of_many().then_some(ownership.topology))
            }
            Err(error) if Link::is_too_old(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Asks every group of `topology`, and any that those know of.
    pub(super) async fn survey(&self, mut topology: Topology, patience: Duration) -> Deployment {
        let mut infos = BTreeMap::new();
        loop {
            let unasked = topology.serving().map(|(id, _)| id).filter(|id| !infos.contains_key(id));
            let asking = unasked
                .map(async |id| (id, self.link_to(id, &topology).patience(patience).info().await));
            let answers = join_all(asking).await;
            if answers.is_empty() {
                infos.retain(|id, _| topology.is_serving(*id));
                return Deployment { topology, infos };
            }
            for (id, info) in answers {
                info.iter().for_each(|info| topology.merge(info.ownership.topology.clone()));
                infos.insert(id, info);
            }
        }
    }

    pub(super) async fn deployment(&self, patience: Duration) -> Result<Deployment> {
        let topology = self.link().info().await?.ownership.topology;
        Ok(self.survey(topology, patience).await)
    }

    /// Follows the hints to the group that has `space`. Its topology gets all that was heard on the way.
    pub(super) async fn locate(&self, space: &Text) -> Result<(Link, GroupInfo)> {
        let (mut link, mut topology) = (self.link(), Topology::default());
        // Each hop is to a later epoch, so only a space that moves all the time could take so many.
        for _ in 0..100 {
            let mut info = link.info().await?;
            topology.merge(info.ownership.topology.clone());
            let owner = topology.owner_of(space);
            if info.ownership.own.is_none() || owner == info.cluster && !info.ownership.is_retired()
            {
                info.ownership.topology = topology;
                return Ok((link, info));
            }
            let home = topology.named(HOME).map(|(home, _)| home);
            match owner
                .filter(|owner| topology.is_serving(*owner))
                .or(home.filter(|_| !info.ownership.is_home()))
            {
                Some(next) => link = self.link_to(next, &topology),
                None => break,
            }
        }
        Err(Error::Unavailable(format!("no group that serves has the space {space:?}")))
    }

    /// Tells every group that serves. Those that do not answer hear of it by gossip.
    pub(super) async fn spread(&self, topology: &Topology, patience: Duration) -> Result<()> {
        let telling = topology.serving().map(async |(id, _)| {
            self.link_to(id, topology).patience(patience).tell_topology(topology).await
        });
        join_all(telling).await.into_iter().collect()
    }
}
