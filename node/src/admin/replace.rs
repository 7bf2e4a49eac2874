//! Putting an empty cluster in the place of a group that is lost for good.
//!
//! First every other group stops adopting spaces from the lost one. Only then is it certain which spaces
//! had left it. The rest move to the new group as if from a source, and this command plays that part.

use std::collections::BTreeSet;
use std::path::Path;

use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::deployment::{BRIEFLY, Deployment};
use super::groups::Candidate;
use super::{Admin, PATIENCE, backup};
use crate::groups::{CHUNK_BYTES, Facts, Link, Question};
use crate::machine::{
    Change, Chunk, GroupId, HOME, LEAP, Place, Snapshot, Status, Step, Topology, Verdict,
};

/// What a replacement has brought back.
#[derive(Debug)]
pub struct Replaced {
    /// How many spaces the new group has been given.
    pub spaces: usize,
    /// How many tuples they hold.
    pub tuples: usize,
    /// Those of them that begin empty, since the backup lacks them.
    pub missing: Vec<String>,
}

/// The spaces whose last known owner was `name`, and is no more.
fn orphans(name: &str, topology: &Topology) -> BTreeSet<Text> {
    let is_lost =
        |place: &Place| !topology.is_serving(place.group) && topology.name_of(place.group) == name;
    topology
        .places
        .iter()
        .filter(|(_, place)| is_lost(place))
        .map(|(space, _)| space.clone())
        .collect()
}

impl Deployment {
    /// The group `name`, which the cluster `successor` at `nodes` is to replace.
    fn lost_group(&self, name: &str, successor: GroupId, nodes: &str) -> Result<GroupId> {
        let groups = &self.topology.groups;
        let namesakes =
            groups.iter().filter(|(id, group)| *group.name == *name && **id != successor);
        let lost = namesakes.max_by_key(|(_, group)| group.number).map(|(id, _)| *id);
        let cause = match (lost, groups.get(&successor)) {
            (_, Some(known)) if lost.is_none() || *known.name != *name => {
                format!("the cluster at {nodes} is the group {}: give an empty one", known.name)
            }
            (None, _) => format!("there is no group {name:?} to replace"),
            (Some(lost), _) if matches!(self.infos.get(&lost), Some(Ok(_))) => {
                format!("the group {name} still serves, so it is not lost")
            }
            (Some(lost), _) => return Ok(lost),
        };
        Err(Error::Invalid(cause))
    }

    /// The silent groups other than `name`. Giving one up is for good, so the caller must have `named` each.
    fn also_lost(&self, name: &str, named: &[String]) -> Result<Vec<GroupId>> {
        if name != HOME && self.topology.named(HOME).is_none() {
            return Err(Error::Unavailable("home is lost too: replace it first".into()));
        }
        let silent = self.infos.iter().filter(|(_, info)| info.is_err());
        let silent = silent.map(|(id, _)| (*id, self.topology.name_of(*id)));
        let others = silent.filter(|(_, other)| *other != name).map(|(id, other)| {
            let advice = if other == HOME {
                "replace it first".into()
            } else if named.iter().any(|named| named == other) {
                return Ok(id);
            } else {
                format!("give --also-lost {other}")
            };
            Err(Error::Unavailable(format!(
                "the group {other} does not answer either: bring it back, or if it is lost too, {advice}"
            )))
        });
        others.collect()
    }
}

impl Admin {
    /// Gives the empty cluster at `nodes` the name and the spaces of a lost group, with what the `backup`
    /// has of those. It needs all the other groups but those that are `also_lost`, and may be run again.
    pub async fn replace_group(
        &self,
        name: &str,
        nodes: &str,
        backup: Option<&Path>,
        also_lost: &[String],
    ) -> Result<Replaced> {
        self.link().check_admin().await?;
        let deployment = self.deployment(PATIENCE).await?;
        let mut topology = deployment.topology.clone();
        let candidate = self.candidate(nodes, &topology).await?;
        let lost = deployment.lost_group(name, candidate.id, nodes)?;
        let others = deployment.also_lost(name, also_lost)?;
        // Before anything is changed, since it may be the wrong file.
        let mut contents = read_spaces(backup, name, &topology)?;

        for other in others {
            topology.groups.entry(other).and_modify(|group| group.status = Status::Lost);
        }
        self.strike_out(lost, Status::Lost, &mut topology).await.map_err(needs_all)?;
        let mut topology = self.whole_topology(topology).await?;
        self.strike_out(lost, Status::Gone, &mut topology).await.map_err(needs_all)?;
        // A group that had frozen a space for the lost one has now taken it back.
        let topology = self.whole_topology(topology).await?;
        // Only now is it certain which spaces the group had.
        if topology.places != deployment.topology.places {
            // The two may not fit in memory together.
            drop(contents);
            contents = read_spaces(backup, name, &topology)?;
        }
        let (id, mut link) =
            (candidate.id, Link::to_any(self.caller(candidate.info.nodes.clone())));
        let mut topology = match name {
            HOME => self.make_home(candidate, lost, &contents, topology).await?,
            _ => self.admit(name, candidate, &topology).await.map(|_| topology)?,
        };
        let orphans = orphans(name, &topology);
        contents.keep_only(|space| orphans.contains(space));
        let saved = BTreeSet::from_iter(contents.space_names().cloned());
        let missing = orphans.difference(&saved).map(Text::to_string).collect();
        let replaced = Replaced { spaces: orphans.len(), tuples: contents.tuples(), missing };
        let seen = link.info().await?.ownership.seen;
        for space in &orphans {
            let epoch = topology.epoch_of(space).max(seen.get(space).copied().unwrap_or(0)) + LEAP;
            deliver(&mut link, id, space, epoch, &mut contents).await?;
        }
        topology.merge(link.info().await?.ownership.topology);
        _ = self.spread(&topology, BRIEFLY).await;
        Ok(replaced)
    }

    async fn whole_topology(&self, topology: Topology) -> Result<Topology> {
        let deployment = self.survey(topology, PATIENCE).await;
        deployment.check_whole().map_err(needs_all)?;
        Ok(deployment.topology)
    }

    /// Home has every space that has no place. So those of the backup get one first, or a client could
    /// find them empty.
    async fn make_home(
        &self,
        Candidate { mut link, id, info }: Candidate,
        lost: GroupId,
        contents: &Snapshot,
        mut topology: Topology,
    ) -> Result<Topology> {
        let survivor = topology.serving().map(|(other, _)| other).find(|other| *other != id);
        topology.admit(id, &HOME.into(), &info.nodes).map_err(Error::Invalid)?;
        if info.ownership.own.is_none() {
            for space in contents.space_names() {
                topology.places.entry(space.clone()).or_insert(Place { epoch: 0, group: lost });
            }
        }
        link.change(Change::Join { own: id, topology: topology.clone() }).await?;
        if let Some(survivor) = survivor
            && let Some(facts) = self
                .link_to(survivor, &topology)
                .ask::<Option<Facts>>(&Question::Compare(0))
                .await?
        {
            link.tell(facts).await?;
        }
        topology.merge(link.info().await?.ownership.topology);
        Ok(topology)
    }
}

fn needs_all(error: Error) -> Error {
    Error::OutcomeUnknown(format!(
        "the lost group is given up, but not yet replaced: {error}; run this again"
    ))
}

/// What the backup has of the spaces that the group `name` may have had.
fn read_spaces(backup: Option<&Path>, name: &str, topology: &Topology) -> Result<Snapshot> {
    let Some(path) = backup else {
        return Ok(Snapshot::for_deployment(Topology::default(), 0, BTreeSet::new()));
    };
    let was_there = |space: &str| {
        topology.places.get(&space.into()).map_or(HOME, |place| topology.name_of(place.group))
            == name
    };
    let (origin, snapshot) = backup::read(path, was_there)?;
    if origin.cluster != topology.deployment
        && origin.cluster.is_none_or(|id| topology.name_of(id) != name)
    {
        return Err(Error::Invalid(format!(
            "{path:?} is a backup of neither this deployment nor {name}"
        )));
    }
    // A salvage of the first home passes for a backup of the deployment, since they have one id.
    let had_spaces = name == HOME || topology.places.keys().any(|space| was_there(space));
    if had_spaces && snapshot.space_names().next().is_none() {
        return Err(Error::Invalid(format!(
            "{path:?} has none of the spaces of {name}: give another backup, or --empty"
        )));
    }
    Ok(snapshot)
}

async fn deliver(
    link: &mut Link,
    own: GroupId,
    space: &Text,
    epoch: u64,
    contents: &mut Snapshot,
) -> Result<()> {
    let (chunks, remainder) = contents.take_chunks(space, CHUNK_BYTES);
    let mut take = async |step| match link.step(space, epoch, step).await? {
        Verdict::Refused(cause) => Err(Error::OutcomeUnknown(format!(
            "the new group refuses the space {space:?}: {cause}"
        ))),
        Verdict::Done | Verdict::Adopted => Ok(()),
    };
    take(Step::Arrive { from: own }).await?;
    let mut loaded = 0;
    for bytes in chunks {
        take(Step::Load(Chunk::new(loaded, bytes.into()))).await?;
        loaded += 1;
    }
    take(Step::Adopt(Chunk::new(loaded, remainder.into()))).await
}
