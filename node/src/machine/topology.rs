//! What a group knows of its deployment: the groups, where the spaces are, and which are partitioned.
//!
//! Every fact only ever rises, so topologies merge to the same in any order. What one says of another
//! group's spaces is a hint for clients, and may be stale.

use std::collections::BTreeMap;

use tuplespace_core::wire::{
    Malformed, Partitioning, Read, Reader, Wire, check_space_name, check_space_or_partition,
    wire_enum, wire_struct, with_port,
};
use tuplespace_core::{Error, Result, Text};

/// The id of the group's cluster.
pub(crate) type GroupId = u128;

/// The name of the group that has every space which has not been moved.
pub(crate) const HOME: &str = "home";

/// Epochs stay below this, far from overflowing.
pub(super) const MAX_EPOCH: u64 = 1 << 62;

/// What an epoch rises by when a group is lost, so as to pass any that only that group knew.
pub(crate) const LEAP: u64 = 1 << 32;

/// So many groups can ever join, and all ids of sessions are exact in JSON.
const MAX_NUMBER: u32 = (1 << 13) - 1;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Topology {
    /// What clients know it by: the id of its first home. `None` until it has a second group.
    pub deployment: Option<u128>,
    pub groups: BTreeMap<GroupId, Group>,
    /// The spaces that anybody has begun to move.
    pub places: BTreeMap<Text, Place>,
    pub partitionings: BTreeMap<Text, Partitioning>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Group {
    pub name: Text,
    /// The high bits of the ids that it gives to sessions.
    pub number: u32,
    pub status: Status,
    pub nodes: Vec<String>,
    /// Rises when the group itself changes `nodes`.
    pub revision: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Status {
    Serving,
    /// Given up by an operator. No group that knows this adopts a space from it.
    Lost,
    /// It has left or was lost, and the topology has every move that began there and ended elsewhere.
    Gone,
}

/// Who owned a space at an epoch. Each attempt at a move has a new epoch.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub epoch: u64,
    pub group: GroupId,
}

wire_struct!(Topology { deployment, groups, places, partitionings });
wire_struct!(Group { name, number, status, nodes, revision });
wire_struct!(Place { epoch, group });

wire_enum!(Status {
    0 => Serving,
    1 => Lost,
    2 => Gone,
});

impl Topology {
    /// The groups that have neither left nor been given up.
    pub(crate) fn serving(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        let all = self.groups.iter().map(|(id, group)| (*id, group));
        all.filter(|(_, group)| group.status == Status::Serving)
    }

    pub(crate) fn named(&self, name: &str) -> Option<(GroupId, &Group)> {
        self.serving().find(|(_, group)| *group.name == *name)
    }

    pub(crate) fn status(&self, group: GroupId) -> Option<Status> {
        Some(self.groups.get(&group)?.status)
    }

    pub(crate) fn is_serving(&self, group: GroupId) -> bool {
        self.status(group) == Some(Status::Serving)
    }

    /// For messages.
    pub(crate) fn name_of(&self, group: GroupId) -> &str {
        self.groups.get(&group).map_or("(unknown)", |group| &group.name)
    }

    pub(crate) fn epoch_of(&self, space: &Text) -> u64 {
        self.places.get(space).map_or(0, |place| place.epoch)
    }

    /// Who has the space, as far as is known.
    pub(crate) fn owner_of(&self, space: &Text) -> Option<GroupId> {
        match self.places.get(space) {
            Some(place) => Some(place.group),
            None => Some(self.named(HOME)?.0),
        }
    }

    /// Enters a group, unless it is there already.
    pub(crate) fn admit(
        &mut self,
        id: GroupId,
        name: &Text,
        nodes: &[String],
    ) -> Result<(), String> {
        let number = self.groups.values().map(|group| group.number + 1).max().unwrap_or(0);
        let has_namesake =
            self.groups.values().any(|group| group.name == *name && group.status != Status::Gone);
        match self.groups.get(&id) {
            Some(known) if known.status != Status::Serving => {
                Err("that cluster has left the deployment: start its nodes on new folders".into())
            }
            Some(known) if known.name == *name => Ok(()),
            Some(known) => Err(format!("that cluster is the group {} already", known.name)),
            None if has_namesake => Err(format!("there is another group named {name}")),
            None if number > MAX_NUMBER => {
                Err(format!("{number} groups have joined, and no more can"))
            }
            None => {
                let (name, nodes, status) = (name.clone(), nodes.to_vec(), Status::Serving);
                self.groups.insert(id, Group { name, number, status, nodes, revision: 0 });
                Ok(())
            }
        }
    }

    /// The part of `other` that is newer than this.
    pub(crate) fn news_in(&self, mut other: Self) -> Self {
        other.groups.retain(|id, group| {
            let is_older =
                |known: &Group| known.status < group.status || known.revision < group.revision;
            self.groups.get(id).is_none_or(is_older)
        });
        // A lost group that comes back must not undo its replacement.
        other.places.retain(|space, place| {
            self.places.get(space).is_none_or(|known| known.epoch < place.epoch)
                && self.status(place.group) != Some(Status::Gone)
        });
        other.partitionings.retain(|space, _| !self.partitionings.contains_key(space));
        other
    }

    pub(crate) fn has_facts(&self) -> bool {
        self.groups.len() + self.places.len() + self.partitionings.len() > 0
    }

    pub(crate) fn merge(&mut self, other: Self) {
        let Self { deployment, groups, mut places, partitionings } = other;
        places.retain(|space, place| {
            self.places.get(space).is_none_or(|known| known.epoch < place.epoch)
        });
        self.deployment = self.deployment.or(deployment);
        for (id, group) in groups {
            let known = self.groups.entry(id).or_insert_with(|| group.clone());
            known.status = known.status.max(group.status);
            if known.revision < group.revision {
                (known.nodes, known.revision) = (group.nodes, group.revision);
            }
        }
        self.places.extend(places);
        self.partitionings.extend(partitionings);
    }

    /// For one that comes from a peer or a file.
    pub(crate) fn check(&self) -> Result<()> {
        for group in self.groups.values() {
            check_group(&group.name, &group.nodes)?;
        }
        self.places.keys().try_for_each(|space| check_space_or_partition(space))?;
        for (space, partitioning) in &self.partitionings {
            check_space_name(space).and(partitioning.check())?;
        }
        let is_sound = |group: &Group| group.number <= MAX_NUMBER && group.revision < MAX_EPOCH;
        if self.groups.values().all(is_sound) && self.places.values().all(|at| at.epoch < MAX_EPOCH)
        {
            return Ok(());
        }
        Err(Error::Invalid("a number in the topology is too large".into()))
    }
}

pub(crate) fn check_group(name: &str, nodes: &[String]) -> Result<()> {
    check_space_name(name)?;
    nodes.iter().try_for_each(|node| with_port(node).map(drop))
}
