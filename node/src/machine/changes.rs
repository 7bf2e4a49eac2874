//! The inputs that change a group's ownership. Each may be repeated, delayed or reordered.

use tuplespace_core::wire::{
    Malformed, Partitioning, Read, Reader, Wire, check_space_name, check_space_or_partition,
    wire_enum,
};
use tuplespace_core::{Error, Result, Text};

use super::Machine;
use super::chunk::Payload;
use super::moves::Step;
use super::ownership::Migration;
use super::topology::{GroupId, HOME, LEAP, MAX_EPOCH, Place, Status, Topology, check_group};

/// The bits of a session's id below its group's number.
pub(super) const CLIENT_BITS: u32 = 40;

const MAX_PARTITIONED: usize = 10_000;

#[derive(Debug)]
pub(crate) enum Change {
    /// Makes a cluster the home of a deployment.
    Found {
        own: GroupId,
        nodes: Vec<String>,
    },
    /// At home: gives a group its name and number.
    Admit {
        id: GroupId,
        name: Text,
        nodes: Vec<String>,
    },
    /// Makes an empty cluster the group that `topology` has admitted.
    Join {
        own: GroupId,
        topology: Topology,
    },
    Learn(Topology),
    /// For a group that owns nothing.
    Leave,
    Partition(Text, Partitioning),
    Move {
        space: Text,
        epoch: u64,
        step: Step,
    },
}

wire_enum!(Change {
    0 => Found { own, nodes },
    1 => Admit { id, name, nodes },
    2 => Join { own, topology },
    3 => Learn(topology),
    4 => Leave,
    5 => Partition(space, partitioning),
    6 => Move { space, epoch, step },
});

/// What has come of a change.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verdict {
    Done,
    /// From the target of a move: it has adopted the space at that epoch.
    Adopted,
    /// From the target of a move, this is final for that epoch.
    Refused(String),
}

wire_enum!(Verdict {
    0 => Done,
    1 => Adopted,
    2 => Refused(reason),
});

impl Change {
    pub(crate) fn payload(&self) -> Option<&Payload> {
        match self {
            Self::Move { step: Step::Load(chunk) | Step::Adopt(chunk), .. } => {
                chunk.payload.as_ref()
            }
            _ => None,
        }
    }

    /// For one that comes from a peer.
    pub(crate) fn check(&self) -> Result<()> {
        match self {
            Self::Found { nodes, .. } => check_group(HOME, nodes),
            Self::Admit { name, nodes, .. } => check_group(name, nodes),
            Self::Join { topology, .. } | Self::Learn(topology) => topology.check(),
            Self::Leave => Ok(()),
            Self::Partition(space, partitioning) => {
                check_space_name(space).and(partitioning.check())
            }
            Self::Move { space, epoch: 1..MAX_EPOCH, .. } => check_space_or_partition(space),
            Self::Move { epoch, .. } => Err(Error::Invalid(format!("{epoch} is no epoch"))),
        }
    }
}

impl Machine {
    pub(super) fn change(&mut self, change: Change) -> Verdict {
        let is_chunk = matches!(change, Change::Move { step: Step::Load(_), .. });
        let done = match change {
            Change::Found { own, nodes } => self.found(own, &nodes),
            Change::Admit { id, name, nodes } => self.admit(id, &name, &nodes),
            Change::Join { own, topology } => self.join(own, topology),
            Change::Learn(topology) => self.learn(topology),
            Change::Leave => self.leave(),
            Change::Partition(space, partitioning) => self.partition(space, partitioning),
            Change::Move { space, epoch, step } => {
                let verdict = self.step(&space, epoch, step);
                self.has_new_ownership |= !is_chunk || verdict != Verdict::Done;
                return verdict;
            }
        };
        self.has_new_ownership = true;
        done.map_or_else(Verdict::Refused, |()| Verdict::Done)
    }

    fn found(&mut self, own: GroupId, nodes: &[String]) -> Result<(), String> {
        if self.ownership.own.is_none() {
            self.ownership.topology.admit(own, &HOME.into(), nodes)?;
            (self.ownership.own, self.ownership.topology.deployment) = (Some(own), Some(own));
        }
        Ok(())
    }

    fn admit(&mut self, id: GroupId, name: &Text, nodes: &[String]) -> Result<(), String> {
        if self.ownership.own.is_none() || !self.ownership.is_home() {
            return Err("only home admits groups".into());
        }
        self.ownership.topology.admit(id, name, nodes)
    }

    fn join(&mut self, own: GroupId, topology: Topology) -> Result<(), String> {
        let ownership = &self.ownership;
        if ownership.own == Some(own) && ownership.topology.deployment == topology.deployment {
            return self.learn(topology);
        }
        let number = topology.groups.get(&own).ok_or("it has not been admitted")?.number;
        if ownership.own.is_some() {
            return Err("it is in another deployment".into());
        }
        if let Some(space) =
            self.spaces.keys().chain(ownership.topology.partitionings.keys()).next()
        {
            return Err(format!("only an empty cluster may join, and it has the space {space:?}"));
        }
        (self.ownership.own, self.ownership.topology) = (Some(own), topology);
        self.last_client = self.last_client.max(u64::from(number) << CLIENT_BITS);
        Ok(())
    }

    fn learn(&mut self, topology: Topology) -> Result<(), String> {
        if self.ownership.own.is_none() || self.ownership.topology.deployment != topology.deployment
        {
            return Err("it is not in this deployment".into());
        }
        let mut news = self.ownership.topology.news_in(topology);
        let places = std::mem::take(&mut news.places);
        // Judged first, since the news may end its part as home.
        let places =
            places.into_iter().map(|(space, place)| (self.ownership.owns(&space), space, place));
        let places = Vec::from_iter(places);
        self.ownership.topology.merge(news);
        for (is_own, space, place) in places {
            if is_own {
                self.hear_of_own(&space, place);
            } else if Some(place.group) != self.ownership.own {
                self.place(&space, place);
            }
        }
        for (space, migration) in self.ownership.migrations.clone() {
            self.reconsider(&space, migration);
        }
        Ok(())
    }

    /// Another group can have a later epoch only by way of the move for which the space is frozen.
    fn hear_of_own(&mut self, space: &Text, place: Place) {
        if let Some(&Migration::Leaving { epoch, is_frozen: true, .. }) =
            self.ownership.migrations.get(space)
            && place.epoch >= epoch
            && self.ownership.topology.is_serving(place.group)
            && !self.ownership.is_retired()
        {
            self.discard(space);
            self.place(space, place);
        }
    }

    /// Ends a move whose other side will never finish it.
    fn reconsider(&mut self, space: &Text, migration: Migration) {
        let topology = &self.ownership.topology;
        match migration {
            Migration::Leaving { epoch, to, is_frozen }
                if topology.status(to) == Some(Status::Gone) =>
            {
                self.stay(space, epoch + LEAP);
                // The target may have served the sessions, and what they hold there is unknown here.
                if let Some(lane) = self.lane_named(space).filter(|_| is_frozen) {
                    for (client, _) in self.leases_in(space) {
                        self.evict(client, lane);
                    }
                }
            }
            Migration::Arriving { epoch, from, .. }
                if !topology.is_serving(from)
                    || topology.epoch_of(space) >= epoch
                    || self.ownership.is_retired() =>
            {
                self.discard(space);
            }
            _ => {}
        }
    }

    fn leave(&mut self) -> Result<(), String> {
        let ownership = &mut self.ownership;
        let Some(own) = ownership.own.filter(|_| !ownership.is_home()) else {
            return Err("home cannot leave".into());
        };
        let owned = ownership.topology.places.keys().filter(|space| ownership.owns(space));
        if let Some(space) = owned.chain(ownership.migrations.keys()).next() {
            return Err(format!("it still has the space {space:?}"));
        }
        ownership.topology.groups.entry(own).and_modify(|group| group.status = Status::Gone);
        Ok(())
    }

    fn partition(&mut self, space: Text, new: Partitioning) -> Result<(), String> {
        let ownership = &mut self.ownership;
        match ownership.topology.partitionings.get(&space) {
            Some(old) if *old == new => Ok(()),
            Some(Partitioning { count, key }) => {
                let key = key.map_or("no key".into(), |field| format!("the key {field}"));
                Err(format!("the space {space:?} has {count} partitions and {key} already"))
            }
            None if !ownership.owns(&space) || ownership.is_retired() => {
                Err(format!("the space {space:?} has just moved"))
            }
            None if self.spaces.contains_key(&space) => Err(format!(
                "the space {space:?} has tuples or clients, and only an empty one can be partitioned"
            )),
            None if ownership.topology.partitionings.len() >= MAX_PARTITIONED => {
                Err(format!("{MAX_PARTITIONED} spaces are partitioned already"))
            }
            None => {
                ownership.topology.partitionings.insert(space, new);
                Ok(())
            }
        }
    }
}
