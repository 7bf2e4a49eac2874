//! The state machine of a node: named spaces, and the sessions of their clients.
//!
//! Like the engine inside it, it has no I/O or clock. All that changes it is an [`Input`] and a time,
//! which is what a node's log carries.
//!
//! It has two levels, so that no space can hold up another, or anybody's lease. The [`Machine`] knows
//! who is in which space until when, and deals with any input in a moment. The rest of the work it
//! puts in the space's *lane*, as an [`Order`] for the [`Space`]. Each lane goes at its own pace.
//!
//! Replicas stay alike because no decision of the upper level depends on how far a lane has got. What
//! it must learn from one comes through the log, as [`Input::Tidy`]. Format 1 has no such input, so
//! there each input waits for the lanes.

mod backup;
mod calls;
mod changes;
mod chunk;
mod clock;
mod input;
mod lanes;
mod moves;
mod ownership;
mod parts;
mod plan;
mod probe;
mod records;
mod session;
mod shared;
mod snapshot;
mod space;
mod stored;
#[cfg(test)]
mod tests;
mod topology;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tuplespace_core::engine::{ClientId, Command, Engine, Rules, Time};
use tuplespace_core::wire::{Beat, Features, Request, Welcome};
use tuplespace_core::{Error, Limits, Result, Text};

pub(crate) use self::changes::{Change, Verdict};
pub(crate) use self::chunk::{Chunk, Packed, Payload};
use self::input::{Admitted, Output};
pub(crate) use self::input::{Input, Peer, Renewal, Submission, TurnEnd};
use self::lanes::{LaneId, Lanes, Shift};
pub(crate) use self::moves::{IS_OVER, Step};
pub(crate) use self::ownership::{Migration, Ownership, Route};
use self::parts::Staged;
pub(crate) use self::parts::{Assembly, Part};
pub(crate) use self::plan::Stage;
pub(crate) use self::probe::{Requester, Stats, Usage, space_counts};
pub(crate) use self::session::Account;
pub(crate) use self::shared::SharedMachine;
pub(crate) use self::snapshot::{Freezing, Snapshot};
use self::space::Order;
pub(crate) use self::space::Space;
pub(crate) use self::topology::{Group, GroupId, HOME, LEAP, Place, Status, Topology};
use crate::auth::Revocations;
use crate::memory::Memory;

/// The newest format whose inputs it can apply.
pub(crate) const FORMAT: u32 = Rules::LATEST.format;

/// The first format with parts and revocations.
pub(crate) const PARTS_AND_REVOCATIONS: u32 = 3;

/// The first format with groups and partitions.
pub(crate) const GROUPS: u32 = 4;

const MAX_SESSIONS: usize = 100_000;
const MAX_SPACES: usize = 10_000;

/// A node's whole state.
pub(crate) struct Machine {
    now: Time,
    limits: Limits,
    rules: Rules,
    /// A new space's fences start above this, and so above those of any space that was dropped.
    fence_floor: u64,
    last_client: u64,
    leases: BTreeMap<ClientId, Lease>,
    keys: BTreeMap<(Text, u128), ClientId>,
    expiries: BTreeSet<(Time, ClientId)>,
    staged: BTreeMap<ClientId, Staged>,
    revoked: Revocations,
    /// Whether the connections are yet to hear of some of those. No part of the state.
    has_new_revocations: bool,
    ownership: Ownership,
    /// As that, for all who follow the ownership.
    has_new_ownership: bool,
    /// Each exists only while it is used.
    spaces: BTreeMap<Text, Named>,
    lanes: Lanes,
    /// What the lanes have reported, and the log is yet to say. No part of the state.
    ended: BTreeSet<ClientId>,
    vacant: BTreeSet<Text>,
    /// Whether watches may be shed now. Each time costs a look at all their events.
    may_shed: bool,
    outputs: Vec<Output>,
    /// For monitoring.
    operations: u64,
    memory: Arc<Memory>,
}

/// The upper level's part of a session.
#[derive(Clone)]
struct Lease {
    key: (Text, u128),
    space: Text,
    duration: Duration,
    expires: Time,
    /// If so, nothing renews it. Ending it at once would pass its locks on while their holder still runs.
    is_evicted: bool,
}

struct Named {
    lane: LaneId,
    leases: usize,
}

impl Machine {
    pub(crate) fn new(memory: Arc<Memory>) -> Self {
        Self {
            now: Time::default(),
            limits: Limits::default(),
            rules: Rules::FIRST,
            fence_floor: 0,
            last_client: 0,
            leases: BTreeMap::new(),
            keys: BTreeMap::new(),
            expiries: BTreeSet::new(),
            staged: BTreeMap::new(),
            revoked: Revocations::new(),
            has_new_revocations: true,
            ownership: Ownership::default(),
            has_new_ownership: true,
            spaces: BTreeMap::new(),
            lanes: Lanes::default(),
            ended: BTreeSet::new(),
            vacant: BTreeSet::new(),
            may_shed: true,
            outputs: Vec::new(),
            operations: 0,
            memory,
        }
    }

    /// When [`advance`](Self::advance) next has something to do.
    fn next_deadline(&self) -> Time {
        self.expiries.first().map_or(Time::NEVER, |first| first.0).min(self.lanes.next_deadline())
    }

    /// Lets time pass.
    fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        let mut expired = BTreeMap::<_, Vec<_>>::new();
        while let Some(&(_, client)) = self.expiries.first().filter(|first| first.0 <= self.now) {
            expired.entry(self.lane_of(client)).or_default().push(client);
            self.forget(client);
        }
        for (lane, clients) in expired {
            self.order(lane, Order::End(clients));
        }
        self.lanes.advance(self.now, None);
    }

    /// Applies an input at the present time, as far as it concerns this level.
    fn submit(&mut self, submission: Submission) {
        match submission {
            Submission::Input(input) => self.apply(input),
            Submission::Hello { input: Input::Hello(admitted), peer, greeted } => {
                _ = greeted.send(self.hello(*admitted, Some(peer)));
            }
            Submission::Beat { input: Input::Beat(client, beat), renewed } => {
                _ = renewed.send(self.beat(client, beat));
            }
            Submission::Requests { input: Input::Requests(client, requests), requester } => {
                self.requests(client, requests, Some(requester));
            }
            Submission::Requests { input: Input::Assembly(assembly), requester } => {
                self.assemble(assembly, Some(requester));
            }
            Submission::Part { input: Input::Part(part), staged } => {
                self.stage(part);
                _ = staged.send(());
            }
            Submission::Change { input: Input::Change(change), judged } => {
                _ = judged.send(self.change(*change));
            }
            _ => unreachable!("a submission has the input of its name"),
        }
    }

    fn apply(&mut self, input: Input) {
        match input {
            Input::Hello(admitted) => _ = self.hello(*admitted, None),
            Input::Beat(client, beat) => _ = self.beat(client, beat),
            Input::Requests(client, requests) => self.requests(client, requests, None),
            Input::Settings { limits, fence_floor } => {
                (self.limits, self.fence_floor) =
                    (limits.clone(), self.fence_floor.max(fence_floor));
                self.order_all(|| Order::Settings { limits: limits.clone(), fence_floor });
            }
            Input::Rules(rules) => {
                self.rules = rules;
                self.order_all(|| Order::Rules(rules));
            }
            Input::Tidy { sessions, spaces } => {
                sessions.into_iter().for_each(|client| self.forget(client));
                spaces.iter().for_each(|(name, last_fence)| self.drop_space(name, *last_fence));
            }
            Input::Shed { space, keep } => {
                self.order(self.spaces.get(&space).map(|named| named.lane), Order::Shed(keep));
            }
            Input::Part(part) => self.stage(part),
            Input::Assembly(assembly) => self.assemble(assembly, None),
            Input::Revoke(revocation) => {
                self.has_new_revocations |= self.revoked.insert(revocation)
            }
            Input::Change(change) => _ = self.change(*change),
        }
    }

    fn hello(
        &mut self,
        admitted: Admitted,
        peer: Option<Weak<dyn Peer>>,
    ) -> Result<(ClientId, Welcome)> {
        // First, since a session that has moved with its space would count as lost.
        match self.ownership.route(&admitted.space) {
            Route::Here => {}
            Route::Elsewhere(refusal, _) => return Err(refusal),
            Route::Frozen => return Err(Error::Unavailable("the space is being moved".into())),
            // It learns more when it comes again.
            Route::Partitioned(_) => {
                return Err(Error::Unavailable("the space is partitioned".into()));
            }
        }
        let client = match self.keys.get(&admitted.key) {
            Some(client) if self.leases[client].is_evicted => return Err(Error::LeaseLost),
            Some(client) if self.leases[client].space == admitted.space => *client,
            Some(_) => return Err(Error::Invalid("the session is in another space".into())),
            None if admitted.resume => return Err(Error::LeaseLost),
            None => self.open(admitted)?,
        };
        self.renew(client);
        self.staged.remove(&client);
        if let Some(peer) = peer {
            self.order(self.lane_of(client), Order::Connect(client, peer));
        }
        let (limits, features) = (self.limits.clone(), Features::of_format(self.rules.format));
        // Probes leave no trace, so the client must send again whatever it has no reply to.
        Ok((client, Welcome { last_number: 0, limits, features }))
    }

    fn open(&mut self, Admitted { key, space, lease, label, .. }: Admitted) -> Result<ClientId> {
        if self.leases.len() >= MAX_SESSIONS {
            return Err(Error::Unavailable("the node has too many sessions".into()));
        }
        if !self.spaces.contains_key(&space) {
            if self.spaces.len() >= MAX_SPACES {
                return Err(Error::Unavailable(format!(
                    "the node has {MAX_SPACES} spaces already"
                )));
            }
            self.add_space(self.new_space(&space));
        }
        self.last_client += 1;
        let client = ClientId(self.last_client);
        self.remember(
            client,
            Lease { key, space, duration: lease, expires: self.now, is_evicted: false },
        );
        self.order(self.lane_of(client), Order::Open(client, label));
        Ok(client)
    }

    fn beat(&mut self, client: ClientId, Beat(acks): Beat) -> Renewal {
        if self.is_halted(client) {
            return Renewal::Withheld;
        }
        if !acks.is_empty() {
            self.order(self.lane_of(client), Order::Acknowledge(client, acks));
        }
        self.renew(client)
    }

    fn renew(&mut self, client: ClientId) -> Renewal {
        let Some(lease) = self.leases.get_mut(&client) else { return Renewal::Ended };
        if lease.is_evicted {
            return Renewal::Withheld;
        }
        self.expiries.remove(&(lease.expires, client));
        lease.expires = self.now.plus(lease.duration);
        self.expiries.insert((lease.expires, client));
        Renewal::Granted
    }

    fn requests(&mut self, client: ClientId, requests: Vec<Request>, requester: Option<Requester>) {
        let Some(lane) = self.lane_of(client) else {
            return requester.into_iter().for_each(|requester| _ = requester.done.send(None));
        };
        // Without an answer its connection ends, and it sends them again.
        if self.is_halted(client) {
            return;
        }
        for request in &requests {
            if let Some(Command::Evict(session)) = request.command() {
                self.evict(ClientId(*session), lane);
            }
        }
        self.order(Some(lane), Order::Requests(client, requests, requester));
    }

    /// Whether the client's space is frozen, or no longer this group's to serve.
    fn is_halted(&self, client: ClientId) -> bool {
        let ownership = &self.ownership;
        let is_halted = |lease: &Lease| ownership.is_frozen(&lease.space) || ownership.is_retired();
        ownership.own.is_some() && self.leases.get(&client).is_some_and(is_halted)
    }

    /// A client can evict only those in its own space, which has this `lane`.
    fn evict(&mut self, client: ClientId, lane: LaneId) {
        if self.lane_of(client) == Some(lane) {
            self.leases.entry(client).and_modify(|lease| lease.is_evicted = true);
            self.order(Some(lane), Order::Evict(client));
        }
    }

    fn remember(&mut self, client: ClientId, lease: Lease) {
        self.spaces.entry(lease.space.clone()).and_modify(|named| named.leases += 1);
        self.keys.insert(lease.key.clone(), client);
        if !self.ownership.is_frozen(&lease.space) {
            self.expiries.insert((lease.expires, client));
        }
        self.leases.insert(client, lease);
    }

    fn forget(&mut self, client: ClientId) {
        let Some(Lease { key, space, expires, .. }) = self.leases.remove(&client) else { return };
        self.spaces.entry(space).and_modify(|named| named.leases -= 1);
        self.keys.remove(&key);
        self.expiries.remove(&(expires, client));
        self.staged.remove(&client);
        self.ended.remove(&client);
    }

    fn new_space(&self, name: &Text) -> Space {
        let mut engine = Engine::hosted(self.limits.clone(), self.rules);
        engine.configure(&self.limits, self.fence_floor);
        Space::new(name.clone(), engine, &self.memory)
    }

    fn add_space(&mut self, space: Space) {
        let name = space.name.clone();
        self.spaces.insert(name, Named { lane: self.lanes.open(space), leases: 0 });
    }

    fn drop_space(&mut self, name: &Text, last_fence: u64) {
        let Some(&Named { lane, leases: 0 }) = self.spaces.get(name) else { return };
        if self.ownership.migrations.contains_key(name) {
            return;
        }
        self.fence_floor = self.fence_floor.max(last_fence);
        self.spaces.remove(name);
        self.vacant.remove(name);
        self.lanes.close(lane);
    }

    fn lane_of(&self, client: ClientId) -> Option<LaneId> {
        Some(self.spaces.get(&self.leases.get(&client)?.space)?.lane)
    }

    fn order(&mut self, lane: Option<LaneId>, order: Order) {
        if let Some(lane) = lane {
            self.lanes.order(lane, self.now, order);
        }
    }

    fn order_all(&mut self, order: impl Fn() -> Order) {
        self.spaces.values().for_each(|named| self.lanes.order(named.lane, self.now, order()));
    }

    /// Takes back a space that has done a job, with all that came of that.
    fn check_in(&mut self, mut shift: Shift) {
        let (lane, space) = (shift.lane, &mut shift.space);
        let (name, has_served) = (space.name.clone(), std::mem::take(&mut space.has_served));
        self.outputs.append(&mut space.outputs);
        let operations = std::mem::take(&mut space.operations);
        (self.operations, space.load) = (self.operations + operations, space.load + operations);
        // A space that has left and come back has a new lane, and the same clients.
        let is_current = self.lane_named(&name) == Some(lane);
        let ended =
            space.ended.drain(..).filter(|client| is_current && self.leases.contains_key(client));
        self.ended.extend(ended);
        let is_vacant = self.lanes.check_in(shift).is_vacant();
        if is_vacant && is_current {
            self.vacant.insert(name);
        }
        self.tidy_unlogged();
        // In format 1, every request ends by advancing every space.
        if has_served && self.rules.format == 1 {
            self.lanes.advance(self.now, Some(lane));
        }
    }
}
