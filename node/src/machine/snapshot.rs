//! Taking a machine's state out while it runs, and making a machine from that again.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use tokio::sync::oneshot;
use tuplespace_core::engine::image::{Copying, Image};
use tuplespace_core::engine::{ClientId, Engine, Rules, Time};
use tuplespace_core::{Limits, Text};

use super::clock::Clock;
use super::input::Output;
use super::lanes::Job;
use super::session::Session;
use super::{Lease, Machine, Ownership, Space, Staged};
use crate::auth::Revocations;
use crate::memory::Memory;

/// How many tuples are copied at a time: about a millisecond's work.
const SLICE: usize = if cfg!(test) { 2 } else { 4 << 10 };

/// A machine at one instant, as plain data.
pub(crate) struct Snapshot {
    pub(super) now: Time,
    pub(super) limits: Limits,
    pub(super) rules: Rules,
    pub(super) fence_floor: u64,
    pub(super) last_client: u64,
    pub(super) ownership: Ownership,
    pub(super) spaces: BTreeMap<Text, Image>,
    /// Those of the spaces that do not go by the machine's time.
    pub(super) clocks: BTreeMap<Text, Clock>,
    /// Without a session if that has ended, and the log is yet to say so.
    pub(super) clients: BTreeMap<ClientId, (Lease, Option<Session>)>,
    pub(super) staged: BTreeMap<ClientId, Staged>,
    pub(super) revoked: Revocations,
}

/// A snapshot whose spaces are still to be copied, each when its lane has got to the instant.
pub(crate) struct Freezing {
    snapshot: Snapshot,
    copies: Vec<(Text, oneshot::Receiver<Frozen>)>,
}

/// A snapshot whose tuples are yet to be put in order.
pub(crate) struct Copied {
    snapshot: Snapshot,
    spaces: Vec<(Text, Frozen)>,
}

/// One space at the instant.
struct Frozen {
    image: Image,
    copying: Copying,
    clock: Clock,
    sessions: BTreeMap<ClientId, Session>,
}

/// The job of copying one space.
pub(super) struct Copy {
    /// `None` until its first slice.
    frozen: Option<Frozen>,
    done: oneshot::Sender<Frozen>,
}

impl Copy {
    /// Copies one slice, and returns itself unless that was the last.
    pub(super) fn advance(mut self: Box<Self>, space: &mut Space) -> Option<Box<Self>> {
        if self.done.is_closed() {
            return None;
        }
        let mut frozen = self.frozen.take().unwrap_or_else(|| {
            let (image, copying) = space.engine.freeze();
            Frozen { image, copying, clock: space.clock, sessions: space.sessions.clone() }
        });
        if !frozen.copying.advance(&mut space.engine, SLICE) {
            self.frozen = Some(frozen);
            return Some(self);
        }
        space.outputs.push(Output::Visited(Box::new(|| _ = self.done.send(frozen))));
        None
    }
}

impl Machine {
    pub(super) fn freeze(&mut self) -> Freezing {
        let copies = self.spaces.iter().map(|(name, named)| {
            let (done, frozen) = oneshot::channel();
            self.lanes.push(named.lane, Job::Copy(Box::new(Copy { frozen: None, done })));
            (name.clone(), frozen)
        });
        let copies = copies.collect();
        let snapshot = Snapshot {
            now: self.now,
            limits: self.limits.clone(),
            rules: self.rules,
            fence_floor: self.fence_floor,
            last_client: self.last_client,
            ownership: self.ownership.clone(),
            spaces: BTreeMap::new(),
            clocks: BTreeMap::new(),
            clients: self
                .leases
                .iter()
                .map(|(client, lease)| (*client, (lease.clone(), None)))
                .collect(),
            staged: self.staged.clone(),
            revoked: self.revoked.clone(),
        };
        Freezing { snapshot, copies }
    }
}

impl Freezing {
    /// With the fence floor.
    pub(crate) fn ownership(&self) -> (Ownership, u64) {
        (self.snapshot.ownership.clone(), self.snapshot.fence_floor)
    }

    /// Waits for the lanes. `None` if the machine is dropped first.
    pub(crate) async fn copied(self) -> Option<Copied> {
        let mut spaces = Vec::new();
        for (name, frozen) in self.copies {
            spaces.push((name, frozen.await.ok()?));
        }
        Some(Copied { snapshot: self.snapshot, spaces })
    }
}

impl Copied {
    /// It takes long for many tuples, and needs no machine.
    pub(crate) fn finish(self) -> Snapshot {
        let Self { mut snapshot, spaces } = self;
        for (name, Frozen { image, copying, clock, sessions }) in spaces {
            snapshot.clocks.extend((clock != Clock::default()).then(|| (name.clone(), clock)));
            snapshot.spaces.insert(name, Image { visible: copying.finish(), ..image });
            for (client, session) in sessions {
                snapshot.clients.entry(client).and_modify(|(_, own)| *own = Some(session));
            }
        }
        snapshot
    }
}

impl Snapshot {
    pub(super) fn empty(limits: Limits, rules: Rules) -> Self {
        let (now, ownership, spaces, clocks, clients, staged, revoked) = Default::default();
        let (fence_floor, last_client) = (0, 0);
        Self {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            ownership,
            spaces,
            clocks,
            clients,
            staged,
            revoked,
        }
    }

    /// The format that it is written in.
    pub(crate) fn format(&self) -> u32 {
        self.rules.format
    }

    /// How many tuples it holds, hidden ones too.
    pub(crate) fn tuples(&self) -> usize {
        let count = |image: &Image| image.visible.len() + image.delayed.len() + image.claims.len();
        self.spaces.values().map(count).sum()
    }

    /// The machine as it was.
    pub(crate) fn thaw(self, memory: &Arc<Memory>) -> Machine {
        let Self {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            ownership,
            spaces,
            clocks,
            clients,
            staged,
            revoked,
        } = self;
        let mut machine = Machine {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            ownership,
            staged,
            revoked,
            ..Machine::new(Arc::clone(memory))
        };
        let (mut leases, mut sessions) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for (client, (lease, session)) in clients {
            match session {
                Some(session) => {
                    sessions.entry(lease.space.clone()).or_default().push((client, session))
                }
                None => _ = machine.ended.insert(client),
            }
            leases.push((client, lease));
        }
        for (name, image) in spaces {
            let clock = clocks.get(&name).copied().unwrap_or_default();
            let engine = Engine::thaw(image, machine.limits.clone(), rules, clock.at(now));
            let mut space = Space::new(name.clone(), engine, memory);
            (space.now, space.clock) = (clock.at(now), clock);
            for (client, session) in sessions.remove(&name).unwrap_or_default() {
                space.adopt(client, session);
            }
            machine.add_space(space);
            machine.vacant.insert(name);
        }
        leases.into_iter().for_each(|(client, lease)| machine.remember(client, lease));
        machine.tidy_unlogged();
        machine
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("now", &self.now).finish_non_exhaustive()
    }
}
