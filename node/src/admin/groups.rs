//! Adding and removing groups. Each may be run again after a failure.

use tuplespace::{Error, Result};
use tuplespace_core::Text;
use tuplespace_core::wire::check_space_name;
use tuplespace_quic::addresses;

use super::deployment::{BRIEFLY, group_named};
use super::moves::Event;
use super::{Admin, PATIENCE, balance};
use crate::groups::{Facts, GroupInfo, Link, Question};
use crate::machine::{Change, Group, GroupId, HOME, Status, Topology};

/// How often a group is emptied again, if spaces arrive meanwhile.
const MAX_ROUNDS: usize = 5;

/// A cluster that is to be a group.
pub(super) struct Candidate {
    pub link: Link,
    pub id: GroupId,
    pub info: GroupInfo,
}

fn id_of(info: &GroupInfo, cluster: &str) -> Result<GroupId> {
    match (info.cluster, &info.objection) {
        (Some(id), None) => Ok(id),
        (_, cause) => Err(Error::Invalid(format!(
            "{cluster} can be no group: {}",
            cause.as_deref().unwrap_or_default()
        ))),
    }
}

impl Admin {
    /// Refuses a cluster that could not join the deployment of `topology`.
    pub(super) async fn candidate(&self, nodes: &str, topology: &Topology) -> Result<Candidate> {
        let mut link = Link::to_any(self.caller(addresses(nodes)?));
        let info = link.info().await?;
        let (id, own) = (id_of(&info, nodes)?, &info.ownership.topology);
        let used =
            info.spaces.iter().map(|(space, _)| space).chain(own.partitionings.keys()).next();
        let cause = match (own.deployment, used) {
            (Some(_), _) if own.deployment == topology.deployment => None,
            (Some(_), _) => Some("is in another deployment".into()),
            (None, Some(space)) => {
                Some(format!("has the space {space:?}, and only an empty cluster may join"))
            }
            (None, None) => None,
        };
        match cause {
            Some(cause) => Err(Error::Invalid(format!("the cluster at {nodes} {cause}"))),
            None => Ok(Candidate { link, id, info }),
        }
    }

    /// Makes the empty cluster at `nodes` a group. It needs home.
    pub async fn add_group(&self, name: &str, nodes: &str) -> Result<()> {
        check_space_name(name)?;
        let mut entry = self.link();
        let info = entry.info().await?;
        let own = id_of(&info, "this cluster")?;
        let candidate = self.candidate(nodes, &info.ownership.topology).await?;
        if name == HOME || candidate.id == own && info.ownership.is_home() {
            return Err(Error::Invalid(
                "home is the first group: give another name and cluster".into(),
            ));
        }
        entry.change(Change::Found { own, nodes: info.nodes }).await?;
        let topology = entry.info().await?.ownership.topology;
        self.admit(name, candidate, &topology).await.map(drop)
    }

    /// Has home admit the candidate, and that join. Returns the topology with it.
    pub(super) async fn admit(
        &self,
        name: &str,
        candidate: Candidate,
        topology: &Topology,
    ) -> Result<Topology> {
        let Candidate { mut link, id, info } = candidate;
        let mut home = self.link_to(group_named(HOME, topology)?, topology);
        home.change(Change::Admit { id, name: name.into(), nodes: info.nodes }).await?;
        let unfinished = |error| match error {
            Error::Unavailable(cause) => Error::OutcomeUnknown(format!("{cause}; run this again")),
            other => other,
        };
        let facts: Option<Facts> = home.ask(&Question::Compare(0)).await.map_err(unfinished)?;
        let facts =
            facts.ok_or_else(|| unfinished(Error::Unavailable("home has no topology".into())))?;
        let mut topology = facts.topology.clone();
        if let Err(error) = link.change(Change::Join { own: id, topology: topology.clone() }).await
        {
            if matches!(error, Error::Invalid(_)) {
                self.strike_out(id, Status::Gone, &mut topology).await.ok();
            }
            return Err(unfinished(error));
        }
        // With the revocations, so that it never serves those whom the others have shut out.
        link.tell(facts).await.map_err(unfinished)?;
        _ = self.spread(&topology, BRIEFLY).await;
        Ok(topology)
    }

    pub(super) async fn strike_out(
        &self,
        group: GroupId,
        status: Status,
        topology: &mut Topology,
    ) -> Result<()> {
        topology.groups.entry(group).and_modify(|group| group.status = group.status.max(status));
        self.spread(topology, PATIENCE).await
    }

    /// Moves a group's spaces to the others, and has it leave. It then only refers clients to them.
    pub async fn remove_group(&self, name: &str, tell: &mut impl FnMut(Event<'_>)) -> Result<()> {
        if name == HOME {
            return Err(Error::Invalid("home cannot be removed, only emptied".into()));
        }
        self.link().check_admin().await?;
        let mut deployment = self.deployment(BRIEFLY).await?;
        let is_namesake = |group: &&Group| *group.name == *name;
        let statuses = Vec::from_iter(
            deployment.topology.groups.values().filter(is_namesake).map(|group| group.status),
        );
        if !statuses.is_empty() && statuses.iter().all(|status| *status == Status::Gone) {
            return self.spread(&deployment.topology, PATIENCE).await;
        }
        let id = group_named(name, &deployment.topology)?;
        let mut link = self.link_to(id, &deployment.topology);
        let mut last = Ok(());
        for _ in 0..MAX_ROUNDS {
            let info = link.info().await?;
            if info.ownership.topology.deployment != deployment.topology.deployment {
                // It was admitted, and never joined.
                return self.strike_out(id, Status::Gone, &mut deployment.topology).await;
            }
            let owned =
                info.ownership.topology.places.keys().filter(|space| info.ownership.owns(space));
            let owned: Vec<Text> = owned.cloned().collect();
            for (space, to) in balance::evacuate(id, &info, &owned, &deployment)? {
                self.move_to(&space, deployment.topology.name_of(to), tell).await?;
            }
            last = link.change(Change::Leave).await;
            if last.is_ok() {
                // Until another group knows, stopping this one would look like an outage.
                let topology = link.info().await?.ownership.topology;
                let told = self
                    .link_to(group_named(HOME, &topology)?, &topology)
                    .tell_topology(&topology)
                    .await;
                told.map_err(|error| {
                    Error::OutcomeUnknown(format!(
                        "{error}; keep {name} running, and run this again"
                    ))
                })?;
                _ = self.spread(&topology, BRIEFLY).await;
                break;
            }
            deployment = self.deployment(BRIEFLY).await?;
        }
        last
    }
}
