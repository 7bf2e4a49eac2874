//! The inputs that change a group's standing. Each may be repeated, delayed or reordered.

use tuplespace_core::wire::{
    Malformed, Partitioning, Read, Reader, Wire, check_space_name, check_space_or_partition,
    wire_enum,
};
use tuplespace_core::{Error, Result, Text};

use super::Machine;
use super::atlas::{Atlas, GroupId, HOME, LEAP, MAX_EPOCH, Place, Status, check_group};
use super::cargo::Goods;
use super::moves::Step;
use super::standing::Motion;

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
    /// Makes an empty cluster the group that `atlas` has admitted.
    Join {
        own: GroupId,
        atlas: Atlas,
    },
    Learn(Atlas),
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
    2 => Join { own, atlas },
    3 => Learn(atlas),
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
    pub(crate) fn goods(&self) -> Option<&Goods> {
        match self {
            Self::Move { step: Step::Load(cargo) | Step::Adopt(cargo), .. } => cargo.goods.as_ref(),
            _ => None,
        }
    }

    /// For one that comes from a peer.
    pub(crate) fn check(&self) -> Result<()> {
        match self {
            Self::Found { nodes, .. } => check_group(HOME, nodes),
            Self::Admit { name, nodes, .. } => check_group(name, nodes),
            Self::Join { atlas, .. } | Self::Learn(atlas) => atlas.check(),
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
        let is_cargo = matches!(change, Change::Move { step: Step::Load(_), .. });
        let done = match change {
            Change::Found { own, nodes } => self.found(own, &nodes),
            Change::Admit { id, name, nodes } => self.admit(id, &name, &nodes),
            Change::Join { own, atlas } => self.join(own, atlas),
            Change::Learn(atlas) => self.learn(atlas),
            Change::Leave => self.leave(),
            Change::Partition(space, partitioning) => self.partition(space, partitioning),
            Change::Move { space, epoch, step } => {
                let verdict = self.step(&space, epoch, step);
                self.has_new_standing |= !is_cargo || verdict != Verdict::Done;
                return verdict;
            }
        };
        self.has_new_standing = true;
        done.map_or_else(Verdict::Refused, |()| Verdict::Done)
    }

    fn found(&mut self, own: GroupId, nodes: &[String]) -> Result<(), String> {
        if self.standing.own.is_none() {
            self.standing.atlas.admit(own, &HOME.into(), nodes)?;
            (self.standing.own, self.standing.atlas.deployment) = (Some(own), Some(own));
        }
        Ok(())
    }

    fn admit(&mut self, id: GroupId, name: &Text, nodes: &[String]) -> Result<(), String> {
        if self.standing.own.is_none() || !self.standing.is_home() {
            return Err("only home admits groups".into());
        }
        self.standing.atlas.admit(id, name, nodes)
    }

    fn join(&mut self, own: GroupId, atlas: Atlas) -> Result<(), String> {
        let standing = &self.standing;
        if standing.own == Some(own) && standing.atlas.deployment == atlas.deployment {
            return self.learn(atlas);
        }
        let number = atlas.groups.get(&own).ok_or("it has not been admitted")?.number;
        if standing.own.is_some() {
            return Err("it is in another deployment".into());
        }
        if let Some(space) = self.spaces.keys().chain(standing.atlas.partitionings.keys()).next() {
            return Err(format!("only an empty cluster may join, and it has the space {space:?}"));
        }
        (self.standing.own, self.standing.atlas) = (Some(own), atlas);
        self.last_client = self.last_client.max(u64::from(number) << CLIENT_BITS);
        Ok(())
    }

    fn learn(&mut self, atlas: Atlas) -> Result<(), String> {
        if self.standing.own.is_none() || self.standing.atlas.deployment != atlas.deployment {
            return Err("it is not in this deployment".into());
        }
        let mut news = self.standing.atlas.news_in(atlas);
        let places = std::mem::take(&mut news.places);
        // Judged first, since the news may end its part as home.
        let places =
            places.into_iter().map(|(space, place)| (self.standing.owns(&space), space, place));
        let places = Vec::from_iter(places);
        self.standing.atlas.merge(news);
        for (is_own, space, place) in places {
            if is_own {
                self.hear_of_own(&space, place);
            } else if Some(place.group) != self.standing.own {
                self.place(&space, place);
            }
        }
        for (space, motion) in self.standing.motions.clone() {
            self.reconsider(&space, motion);
        }
        Ok(())
    }

    /// Another group can have a later epoch only by way of the move for which the space is frozen.
    fn hear_of_own(&mut self, space: &Text, place: Place) {
        if let Some(&Motion::Leaving { epoch, is_frozen: true, .. }) =
            self.standing.motions.get(space)
            && place.epoch >= epoch
            && self.standing.atlas.is_serving(place.group)
            && !self.standing.is_retired()
        {
            self.discard(space);
            self.place(space, place);
        }
    }

    /// Ends a move whose other side will never finish it.
    fn reconsider(&mut self, space: &Text, motion: Motion) {
        let atlas = &self.standing.atlas;
        match motion {
            Motion::Leaving { epoch, to, .. } if atlas.status(to) == Some(Status::Gone) => {
                self.stay(space, epoch + LEAP);
            }
            Motion::Arriving { epoch, from, .. }
                if !atlas.is_serving(from)
                    || atlas.epoch_of(space) >= epoch
                    || self.standing.is_retired() =>
            {
                self.discard(space);
            }
            _ => {}
        }
    }

    fn leave(&mut self) -> Result<(), String> {
        let standing = &mut self.standing;
        let Some(own) = standing.own.filter(|_| !standing.is_home()) else {
            return Err("home cannot leave".into());
        };
        let owned = standing.atlas.places.keys().filter(|space| standing.owns(space));
        if let Some(space) = owned.chain(standing.motions.keys()).next() {
            return Err(format!("it still has the space {space:?}"));
        }
        standing.atlas.groups.entry(own).and_modify(|group| group.status = Status::Gone);
        Ok(())
    }

    fn partition(&mut self, space: Text, new: Partitioning) -> Result<(), String> {
        let standing = &mut self.standing;
        match standing.atlas.partitionings.get(&space) {
            Some(old) if *old == new => Ok(()),
            Some(Partitioning { count, key }) => {
                let key = key.map_or("no key".into(), |field| format!("the key {field}"));
                Err(format!("the space {space:?} has {count} partitions and {key} already"))
            }
            None if !standing.owns(&space) || standing.is_retired() => {
                Err(format!("the space {space:?} has just moved"))
            }
            None if self.spaces.contains_key(&space) => Err(format!(
                "the space {space:?} has tuples or clients, and only an empty one can be partitioned"
            )),
            None if standing.atlas.partitionings.len() >= MAX_PARTITIONED => {
                Err(format!("{MAX_PARTITIONED} spaces are partitioned already"))
            }
            None => {
                standing.atlas.partitionings.insert(space, new);
                Ok(())
            }
        }
    }
}
