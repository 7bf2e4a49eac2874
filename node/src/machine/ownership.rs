//! A group's own part in its deployment: which spaces it owns, and where clients find the others.
//!
//! Only its own log makes a group an owner, or ends that. So no stale topology can make two.

use std::collections::BTreeMap;

use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{
    Malformed, Partitioning, Read, Reader, Wire, split_partition, wire_enum, wire_struct,
};
use tuplespace_core::{Error, Text};

use super::topology::{GroupId, HOME, Topology};

/// Empty for a cluster that has never had a second group or a partitioned space.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Ownership {
    pub own: Option<GroupId>,
    pub topology: Topology,
    pub migrations: BTreeMap<Text, Migration>,
    /// The latest epoch that it has begun to receive or has refused, while the topology has none as late.
    pub seen: BTreeMap<Text, u64>,
}

/// A move that is under way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Migration {
    Leaving {
        epoch: u64,
        to: GroupId,
        is_frozen: bool,
    },
    Arriving {
        epoch: u64,
        from: GroupId,
        /// How many chunks have been loaded.
        loaded: u64,
        /// In whose name the parts of a large one are logged.
        stand_in: ClientId,
    },
}

wire_struct!(Ownership { own, topology, migrations, seen });

wire_enum!(Migration {
    0 => Leaving { epoch, to, is_frozen },
    1 => Arriving { epoch, from, loaded, stand_in },
});

/// What a node can do for a client of some space.
#[derive(Debug, PartialEq)]
pub(crate) enum Route {
    Here,
    /// It is between two groups for a moment.
    Frozen,
    /// With the nodes to ask instead.
    Elsewhere(Error, Vec<String>),
    Partitioned(Partitioning),
}

impl Ownership {
    pub(crate) fn is_home(&self) -> bool {
        self.own.is_none_or(|own| self.topology.named(HOME).is_some_and(|(home, _)| home == own))
    }

    /// Whether it has left, or has been given up for lost.
    pub(crate) fn is_retired(&self) -> bool {
        self.own.is_some_and(|own| !self.topology.is_serving(own))
    }

    /// Whether its log has the space, be that frozen or not.
    pub(crate) fn owns(&self, space: &Text) -> bool {
        match self.topology.places.get(space) {
            Some(place) => Some(place.group) == self.own,
            None => self.is_home(),
        }
    }

    pub(crate) fn is_frozen(&self, space: &Text) -> bool {
        matches!(self.migrations.get(space), Some(Migration::Leaving { is_frozen: true, .. }))
    }

    /// Whether other groups have a part of the deployment, or it is no longer one itself.
    pub(crate) fn is_one_of_many(&self) -> bool {
        let is_other = |group: GroupId| Some(group) != self.own;
        self.is_retired()
            || !self.is_home()
            || self.topology.serving().any(|(id, _)| is_other(id))
            || self.topology.places.values().any(|place| is_other(place.group))
    }

    /// Its members as the other groups know them.
    pub(crate) fn nodes(&self) -> &[String] {
        self.own.and_then(|own| self.topology.groups.get(&own)).map_or(&[], |group| &group.nodes)
    }

    pub(crate) fn route(&self, space: &Text) -> Route {
        if let Some(partitioning) = self.topology.partitionings.get(space) {
            return Route::Partitioned(*partitioning);
        }
        let (is_own, is_placed) = (self.owns(space), self.topology.places.contains_key(space));
        if !is_own || self.is_retired() {
            return self.referral(space);
        }
        match split_partition(space).filter(|_| !is_placed) {
            Some((whole, nth)) => self.route_to_partition(space, &whole.into(), nth),
            None if self.is_frozen(space) => Route::Frozen,
            None => Route::Here,
        }
    }

    /// For one that has never been moved, at home.
    fn route_to_partition(&self, space: &Text, whole: &Text, nth: u32) -> Route {
        let cause = format!("the space {whole:?} has no partition {nth}");
        match self.topology.partitionings.get(whole) {
            Some(known) if nth < known.count && self.is_frozen(space) => Route::Frozen,
            Some(known) if nth < known.count => Route::Here,
            // Its owner may have partitioned it a moment ago.
            None if !self.owns(whole) => Route::Elsewhere(Error::Unavailable(cause), Vec::new()),
            _ => Route::Elsewhere(Error::Invalid(cause), Vec::new()),
        }
    }

    fn referral(&self, space: &Text) -> Route {
        let topology = &self.topology;
        let owner = topology.owner_of(space).and_then(|owner| topology.groups.get(&owner));
        let name = owner.map_or(HOME, |owner| &owner.name);
        // A client shows this only if it has asked that group in vain.
        let (cause, group) = match topology.owner_of(space) {
            Some(id) if topology.is_serving(id) => {
                (format!("needs the group {name} to answer"), owner)
            }
            // Home is the first to hear of a replacement.
            _ => (
                format!("was last known in the group {name}"),
                topology.named(HOME).map(|(_, home)| home),
            ),
        };
        let error = Error::Unavailable(format!("the space {space:?} {cause}"));
        Route::Elsewhere(error, group.map(|group| group.nodes.clone()).unwrap_or_default())
    }
}
