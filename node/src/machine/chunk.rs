//! What travels when a space moves: chunks of updates, and then one with the remainder.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::{fmt, mem};

use tuplespace_core::Text;
use tuplespace_core::engine::image::Image;
use tuplespace_core::engine::{ClientId, Engine, Shipping, Time, Update};
use tuplespace_core::wire::{Malformed, Read, Reader, Regexes, Wire, wire_struct};

use super::clock::Clock;
use super::input::{Output, Peer};
use super::ownership::Migration;
use super::session::Session;
use super::{Change, Lease, Machine, Snapshot, Space, Step};

#[derive(Debug)]
pub(crate) struct Chunk {
    /// Counts from 0 in each epoch.
    pub nth: u64,
    /// The turn of the [parts](super::Part) that come before `bytes`, if there are any.
    pub turn: Option<u64>,
    pub bytes: Arc<[u8]>,
    /// Not stored. Each node decodes them before it applies the step.
    pub payload: Option<Payload>,
}

wire_struct!(Chunk { nth, turn, bytes } without { payload });

pub(crate) enum Payload {
    Updates(Vec<Update>),
    Remainder(Box<Remainder>),
}

/// All of a frozen space but its visible and delayed tuples.
pub(crate) struct Remainder {
    pub(super) fence_floor: u64,
    /// Each expires when it would if the space had frozen at time 0.
    pub(super) leases: Vec<(ClientId, Lease)>,
    pub(super) contents: Contents,
}

/// The lane's part of that.
pub(super) struct Contents {
    image: Image,
    sessions: Vec<(ClientId, Session)>,
    /// By the space's own clock.
    frozen_at: Time,
}

impl Chunk {
    pub(crate) fn new(nth: u64, bytes: Arc<[u8]>) -> Self {
        Self { nth, turn: None, bytes, payload: None }
    }
}

impl Step {
    /// Gives its chunk, if it has one, the payload in `earlier` and its own bytes. That may take long.
    pub(crate) fn decode(&mut self, earlier: &[Arc<[u8]>], regexes: &Regexes) -> Read<()> {
        let (chunk, decode): (_, fn(&[u8], &Regexes) -> _) = match self {
            Self::Load(chunk) => (chunk, updates_in),
            Self::Adopt(chunk) => (chunk, remainder_in),
            _ => return Ok(()),
        };
        chunk.payload = Some(match earlier {
            [] => decode(&chunk.bytes, regexes)?,
            _ => decode(&[&earlier.concat(), &chunk.bytes[..]].concat(), regexes)?,
        });
        Ok(())
    }

    pub(crate) fn chunk(&mut self) -> Option<&mut Chunk> {
        match self {
            Self::Load(chunk) | Self::Adopt(chunk) => Some(chunk),
            _ => None,
        }
    }
}

fn updates_in(bytes: &[u8], regexes: &Regexes) -> Read<Payload> {
    let mut input = Reader::stored(bytes, regexes);
    let updates = std::iter::from_fn(|| input.peek().map(|_| Update::read(&mut input)));
    updates.collect::<Read<_>>().map(Payload::Updates)
}

/// It is stored as the snapshot of a machine that has only this space.
fn remainder_in(mut bytes: &[u8], regexes: &Regexes) -> Read<Payload> {
    let malformed = || Malformed::Frame("a chunk that is no space");
    let mut snapshot = Snapshot::read_from(&mut bytes, regexes).map_err(|_| malformed())?;
    let (_, image) = snapshot.spaces.pop_first().ok_or_else(malformed)?;
    let (mut leases, mut sessions) = (Vec::new(), Vec::new());
    for (client, (lease, session)) in snapshot.clients {
        leases.push((client, lease));
        sessions.push((client, session.ok_or_else(malformed)?));
    }
    let contents = Contents { image, sessions, frozen_at: snapshot.now };
    Ok(Payload::Remainder(Box::new(Remainder {
        fence_floor: snapshot.fence_floor,
        leases,
        contents,
    })))
}

impl Payload {
    /// Roughly the memory that they will take.
    pub(crate) fn footprint(&self) -> u64 {
        match self {
            Self::Updates(updates) => updates.iter().map(Update::footprint).sum(),
            Self::Remainder(remainder) => {
                let claims = remainder.contents.image.claims.iter();
                claims.map(|(_, claim)| claim.entry.tuple.footprint()).sum()
            }
        }
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Payload").finish_non_exhaustive()
    }
}

impl Machine {
    /// The parts that come before the bytes of a change's chunk. `None` if they are not all there.
    pub(super) fn parts_before(&self, change: &mut Change) -> Option<Vec<Arc<[u8]>>> {
        let Change::Move { space, step, .. } = change else { return Some(Vec::new()) };
        let Some(turn) = step.chunk().and_then(|chunk| chunk.turn) else { return Some(Vec::new()) };
        let Migration::Arriving { stand_in, .. } = self.ownership.migrations.get(space)? else {
            return None;
        };
        Some(self.staged.get(stand_in).filter(|staged| staged.turn == turn)?.parts.clone())
    }

    /// `None` on every replica or on none, though the leader has the payload in any case.
    pub(super) fn unpack(&mut self, stand_in: ClientId, chunk: Chunk) -> Option<Payload> {
        let staged = self.staged.remove(&stand_in).map(|staged| staged.turn);
        chunk.payload.filter(|_| chunk.turn.is_none() || chunk.turn == staged)
    }

    /// What [`Space::remainder`] needs of this level.
    pub(super) fn shell_of(&self, space: &Text) -> Snapshot {
        let leases =
            self.leases_in(space).into_iter().map(|(client, lease)| (client, (lease, None)));
        Snapshot {
            fence_floor: self.fence_floor,
            clients: leases.collect(),
            ..Snapshot::empty(self.limits.clone(), self.rules)
        }
    }
}

/// The next chunk of updates from a space.
pub(crate) struct Packed {
    pub bytes: Vec<u8>,
    pub updates: u64,
    /// As [`Shipping::left`].
    pub left: Option<usize>,
}

impl Space {
    /// Whether some session has no connection to this node.
    pub(crate) fn lacks_a_client(&self) -> bool {
        let is_gone = |peer: &Weak<dyn Peer>| peer.strong_count() == 0;
        self.sessions.values().any(|session| session.peer.as_ref().is_none_or(is_gone))
    }

    pub(crate) fn begin_shipping(&mut self) -> Shipping {
        Shipping::begin(&mut self.engine)
    }

    /// Stops with the update that takes it past `most` bytes.
    pub(crate) fn pack(&mut self, shipping: &mut Shipping, most: usize) -> Packed {
        let (mut bytes, mut updates) = (Vec::new(), 0);
        shipping.advance(&mut self.engine, |update| {
            update.write(&mut bytes);
            updates += 1;
            bytes.len() < most
        });
        Packed { bytes, updates, left: shipping.left() }
    }

    /// For a space that is frozen. A session that has ended stays behind.
    pub(super) fn remainder(&mut self, mut shell: Snapshot) -> Snapshot {
        let frozen_at = self.clock.by_machine(self.now);
        shell.clients.retain(|client, (lease, session)| {
            lease.expires = Time::default().plus(lease.expires.since(frozen_at));
            *session = self.sessions.get(client).cloned();
            session.is_some()
        });
        let spaces = BTreeMap::from([(self.name.clone(), self.engine.remainder())]);
        Snapshot { now: self.now, spaces, ..shell }
    }

    /// Its clients connect again, and learn where it has gone.
    pub(super) fn freeze(&mut self) {
        self.advance();
        self.clock.stop(self.now);
        let peers = self.sessions.values_mut().filter_map(|session| session.peer.take());
        self.outputs.extend(peers.map(Output::Moved));
    }

    /// Goes on from the instant at which it froze, while the machine's time is `now`.
    pub(super) fn take_in(&mut self, now: Time, Contents { image, sessions, frozen_at }: Contents) {
        (self.now, self.clock) = (frozen_at, Clock::reading(frozen_at, now));
        self.engine.take_in(image, frozen_at);
        for (client, session) in sessions {
            self.adopt(client, session);
        }
    }

    /// Frees its tuples in its own lane, since that takes long.
    pub(super) fn discard(&mut self) {
        let empty = Engine::hosted(self.engine.limits().clone(), self.engine.rules());
        drop((mem::replace(&mut self.engine, empty), mem::take(&mut self.sessions)));
        self.kept = Default::default();
    }
}
