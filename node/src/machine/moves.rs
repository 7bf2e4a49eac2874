//! The steps of a move, as the two groups' logs apply them.
//!
//! | Source | Target |
//! |---|---|
//! | `Depart` | `Arrive`, and `Load` for each chunk of tuples |
//! | `Freeze` | `Load` for the last tuples, and `Adopt` with all else |
//! | `Drop` if it was adopted, and `Thaw` if it was refused | `Refuse`, unless it has adopted |
//!
//! For one epoch the target commits either an adoption or a refusal, and keeps to it. A frozen space
//! waits for one of the two, so it never has two owners that serve.

use tuplespace_core::Text;
use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{Malformed, Read, Reader, Wire, wire_enum};

use super::changes::Verdict;
use super::chunk::{Chunk, Payload, Remainder};
use super::lanes::LaneId;
use super::ownership::{Migration, Route};
use super::space::Order;
use super::topology::{GroupId, Place};
use super::{Lease, MAX_SESSIONS, MAX_SPACES, Machine};

/// Every group keeps a line for each space that has been moved.
const MAX_PLACES: usize = 100_000;

#[derive(Debug)]
pub(crate) enum Step {
    Depart {
        to: GroupId,
    },
    Freeze,
    /// Ends a move that has not frozen its space.
    Cancel,
    Thaw,
    Drop,
    Arrive {
        from: GroupId,
    },
    Load(Chunk),
    Adopt(Chunk),
    Refuse,
}

wire_enum!(Step {
    0 => Depart { to },
    1 => Freeze,
    2 => Cancel,
    3 => Thaw,
    4 => Drop,
    5 => Arrive { from },
    6 => Load(chunk),
    7 => Adopt(chunk),
    8 => Refuse,
});

impl Step {
    pub(crate) fn is_for_target(&self) -> bool {
        matches!(self, Self::Arrive { .. } | Self::Load(_) | Self::Adopt(_) | Self::Refuse)
    }
}

/// Why a step of another epoch is refused.
pub(crate) const IS_OVER: &str = "that attempt at the move is over";

impl Machine {
    pub(super) fn step(&mut self, space: &Text, epoch: u64, step: Step) -> Verdict {
        if !step.is_for_target() {
            return self
                .step_as_source(space, epoch, step)
                .map_or_else(Verdict::Refused, |()| Verdict::Done);
        }
        // While the source waits, nothing but an adoption can have raised the epoch so far.
        if self.ownership.topology.epoch_of(space) >= epoch {
            return Verdict::Adopted;
        }
        self.step_as_target(space, epoch, step).unwrap_or_else(|reason| {
            self.refuse(space, epoch);
            Verdict::Refused(reason)
        })
    }

    fn step_as_source(&mut self, space: &Text, epoch: u64, step: Step) -> Result<(), String> {
        let (to, is_frozen) = match (self.ownership.migrations.get(space), &step) {
            (Some(&Migration::Leaving { epoch: own, to, is_frozen }), _) if own == epoch => {
                (to, is_frozen)
            }
            (None, Step::Depart { to }) => return self.depart(space, epoch, *to),
            _ => return Err(IS_OVER.into()),
        };
        match (step, is_frozen) {
            (Step::Depart { to: wanted }, _) if wanted == to => {}
            (Step::Freeze, true) => {}
            (Step::Freeze, false) if !self.ownership.is_retired() => {
                self.ownership
                    .migrations
                    .insert(space.clone(), Migration::Leaving { epoch, to, is_frozen: true });
                for (client, lease) in self.leases_in(space) {
                    self.expiries.remove(&(lease.expires, client));
                }
                self.order(self.lane_named(space), Order::Freeze);
            }
            (Step::Cancel, false) | (Step::Thaw, true) => self.stay(space, epoch),
            (Step::Drop, true) => {
                self.discard(space);
                self.place(space, Place { epoch, group: to });
            }
            _ => return Err(IS_OVER.into()),
        }
        Ok(())
    }

    fn depart(&mut self, space: &Text, epoch: u64, to: GroupId) -> Result<(), String> {
        let (ownership, topology) = (&self.ownership, &self.ownership.topology);
        // A partitioned space has no tuples of its own, but its name must be able to leave a group.
        let is_here = match ownership.route(space) {
            Route::Here => true,
            Route::Partitioned(_) => ownership.owns(space) && !ownership.is_retired(),
            Route::Frozen | Route::Elsewhere(..) => false,
        };
        if !is_here || epoch != topology.epoch_of(space) + 1 {
            return Err(IS_OVER.into());
        }
        if !topology.is_serving(to) || Some(to) == ownership.own {
            return Err("the other group is not in the deployment".into());
        }
        if topology.places.len() >= MAX_PLACES && !topology.places.contains_key(space) {
            return Err(format!("{MAX_PLACES} spaces have been moved, and no other can be"));
        }
        self.ownership
            .migrations
            .insert(space.clone(), Migration::Leaving { epoch, to, is_frozen: false });
        if !self.spaces.contains_key(space) {
            self.add_space(self.new_space(space));
        }
        Ok(())
    }

    /// Ends a move at its source, which keeps the space at this `epoch`.
    pub(super) fn stay(&mut self, space: &Text, epoch: u64) {
        if self.ownership.is_frozen(space) {
            for (client, lease) in self.leases_in(space) {
                self.expiries.insert((lease.expires, client));
            }
        }
        self.ownership.migrations.remove(space);
        self.order(self.lane_named(space), Order::Thaw);
        self.own(space, epoch);
    }

    fn step_as_target(&mut self, space: &Text, epoch: u64, step: Step) -> Result<Verdict, String> {
        let (from, loaded, stand_in) = match (self.ownership.migrations.get(space), &step) {
            (Some(&Migration::Arriving { epoch: own, from, loaded, stand_in }), _)
                if own == epoch =>
            {
                (from, loaded, stand_in)
            }
            (_, Step::Arrive { from }) => return self.arrive(space, epoch, *from),
            _ => return Err(IS_OVER.into()),
        };
        match step {
            Step::Arrive { .. } => Ok(Verdict::Done),
            Step::Load(chunk) if chunk.nth < loaded => Ok(Verdict::Done),
            Step::Load(chunk) | Step::Adopt(chunk) if chunk.nth == loaded => {
                let loaded = loaded + 1;
                self.ownership
                    .migrations
                    .insert(space.clone(), Migration::Arriving { epoch, from, loaded, stand_in });
                match self.unpack(stand_in, chunk).ok_or("a part of the copy is missing")? {
                    Payload::Updates(updates) => {
                        self.order(self.lane_named(space), Order::Load(updates));
                        Ok(Verdict::Done)
                    }
                    Payload::Remainder(remainder) => self.adopt(space, epoch, *remainder),
                }
            }
            Step::Load(_) | Step::Adopt(_) => Err("a part of the copy is missing".into()),
            _ => Err("the move was interrupted".into()),
        }
    }

    fn arrive(&mut self, space: &Text, epoch: u64, from: GroupId) -> Result<Verdict, String> {
        let ownership = &self.ownership;
        if ownership.seen.get(space).is_some_and(|seen| *seen >= epoch) || ownership.owns(space) {
            return Err(IS_OVER.into());
        }
        if ownership.is_retired() || !ownership.topology.is_serving(from) {
            return Err("one of the groups is not in the deployment".into());
        }
        self.discard(space);
        if self.spaces.len() >= MAX_SPACES {
            return Err(format!("it has {MAX_SPACES} spaces already"));
        }
        self.last_client += 1;
        let stand_in = ClientId(self.last_client);
        self.ownership
            .migrations
            .insert(space.clone(), Migration::Arriving { epoch, from, loaded: 0, stand_in });
        self.ownership.seen.insert(space.clone(), epoch);
        self.add_space(self.new_space(space).stopped());
        Ok(Verdict::Done)
    }

    fn adopt(&mut self, space: &Text, epoch: u64, remainder: Remainder) -> Result<Verdict, String> {
        let Remainder { fence_floor, leases, contents } = remainder;
        if self.leases.len() + leases.len() > MAX_SESSIONS {
            return Err("it would have too many sessions".into());
        }
        let is_taken = |(client, lease): &(ClientId, Lease)| {
            self.leases.contains_key(client) || self.keys.contains_key(&lease.key)
        };
        if leases.iter().any(is_taken) {
            return Err("a client has one token for sessions in both groups".into());
        }
        self.ownership.migrations.remove(space);
        self.fence_floor = self.fence_floor.max(fence_floor);
        for (client, lease) in leases {
            // No time passes for a lease while its space is between the groups.
            let expires = self.now.plus(lease.expires.since(Default::default()));
            self.remember(client, Lease { space: space.clone(), expires, ..lease });
        }
        self.order(self.lane_named(space), Order::Adopt(Box::new(contents)));
        self.own(space, epoch);
        Ok(Verdict::Adopted)
    }

    /// From now on no step of this `epoch` is taken.
    fn refuse(&mut self, space: &Text, epoch: u64) {
        if matches!(self.ownership.migrations.get(space), Some(Migration::Arriving { epoch: own, .. }) if *own <= epoch)
        {
            self.discard(space);
        }
        let seen = self.ownership.seen.entry(space.clone()).or_default();
        *seen = epoch.max(*seen);
    }

    fn own(&mut self, space: &Text, epoch: u64) {
        if let Some(group) = self.ownership.own {
            self.place(space, Place { epoch, group });
        }
    }

    pub(super) fn place(&mut self, space: &Text, place: Place) {
        self.ownership.topology.places.insert(space.clone(), place);
        if self.ownership.seen.get(space).is_some_and(|seen| *seen <= place.epoch) {
            self.ownership.seen.remove(space);
        }
    }

    /// Forgets this group's copy of a space, with its sessions and its move.
    pub(super) fn discard(&mut self, space: &Text) {
        if let Some(Migration::Arriving { stand_in, .. }) = self.ownership.migrations.remove(space)
        {
            self.staged.remove(&stand_in);
        }
        self.leases_in(space).into_iter().for_each(|(client, _)| self.forget(client));
        self.vacant.remove(space);
        if let Some(named) = self.spaces.remove(space) {
            self.order(Some(named.lane), Order::Discard);
            self.lanes.close(named.lane);
        }
    }

    pub(super) fn leases_in(&self, space: &Text) -> Vec<(ClientId, Lease)> {
        let own = self.leases.iter().filter(|(_, lease)| lease.space == *space);
        own.map(|(client, lease)| (*client, lease.clone())).collect()
    }

    pub(super) fn lane_named(&self, space: &Text) -> Option<LaneId> {
        Some(self.spaces.get(space)?.lane)
    }

    pub(super) fn is_stand_in(&self, client: ClientId) -> bool {
        let mut migrations = self.ownership.migrations.values();
        migrations.any(|migration| matches!(migration, Migration::Arriving { stand_in, .. } if *stand_in == client))
    }
}
