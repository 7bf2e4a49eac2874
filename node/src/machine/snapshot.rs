//! Taking a machine's state out while it runs, and making a machine from that again.

use std::collections::BTreeMap;
use std::fmt;

use tuplespace_core::engine::image::{Copying, Image};
use tuplespace_core::engine::{ClientId, Engine, Reply, Time};
use tuplespace_core::wire::check_space_name;
use tuplespace_core::{Limits, Text};

use super::Machine;
use super::session::{Call, Session};
use super::spaces::Spaces;

/// How many tuples are copied at a time: about a millisecond's work.
const SLICE: usize = if cfg!(test) { 2 } else { 16 << 10 };

/// A machine at one instant, as plain data.
pub(crate) struct Snapshot {
    pub now: Time,
    pub limits: Limits,
    pub fence_floor: u64,
    pub last_client: u64,
    pub spaces: BTreeMap<Text, Image>,
    pub sessions: BTreeMap<ClientId, Session>,
}

/// A snapshot whose tuples are still to be copied out of the machine.
pub(crate) struct Freezing {
    snapshot: Snapshot,
    copies: Vec<(Text, Copying)>,
    /// How many of them need the machine no more.
    done: usize,
}

impl Machine {
    /// Fixes the instant of a snapshot. The machine may go on at once.
    pub(crate) fn freeze(&mut self) -> Freezing {
        let (mut spaces, mut copies) = (BTreeMap::new(), Vec::new());
        for (name, engine) in self.spaces.engines() {
            let (image, copying) = engine.freeze();
            spaces.insert(name.clone(), image);
            copies.push((name.clone(), copying));
        }
        let snapshot = Snapshot {
            now: self.now,
            limits: self.spaces.limits.clone(),
            fence_floor: self.spaces.fence_floor,
            last_client: self.last_client,
            spaces,
            sessions: self.sessions.clone(),
        };
        Freezing { snapshot, copies, done: 0 }
    }
}

impl Freezing {
    /// Copies one slice from the machine that was frozen. Returns whether that was the last.
    pub(crate) fn advance(&mut self, machine: &mut Machine) -> bool {
        let mut budget = SLICE;
        while let Some((name, copying)) = self.copies.get_mut(self.done) {
            if !copying.advance(machine.spaces.engine(name), &mut budget) {
                return false;
            }
            self.done += 1;
        }
        true
    }

    /// The snapshot, once [`advance`](Self::advance) has returned true.
    pub(crate) fn finish(mut self) -> Snapshot {
        for (image, (_, copying)) in self.snapshot.spaces.values_mut().zip(self.copies) {
            image.visible = copying.finish();
        }
        self.snapshot
    }
}

impl Snapshot {
    /// How many tuples it holds, hidden ones too.
    pub(crate) fn tuples(&self) -> usize {
        let count = |image: &Image| image.visible.len() + image.delayed.len() + image.claims.len();
        self.spaces.values().map(count).sum()
    }

    /// What is left once every session has ended, or `None` if no machine could have made this.
    pub(crate) fn deserted(mut self) -> Option<Self> {
        let mut offers = BTreeMap::<_, Vec<_>>::new();
        for session in std::mem::take(&mut self.sessions).into_values() {
            let offered = session.calls.into_values().filter_map(|(call, _)| match call {
                Call::Offered(Reply::Fired(fired)) => Some(fired),
                _ => None,
            });
            offers.entry(session.space).or_default().extend(offered);
        }
        for (name, image) in &mut self.spaces {
            image.desert(offers.remove(name).into_iter().flatten());
            (image.is_sound() && check_space_name(name).is_ok()).then_some(())?;
        }
        (self.now.0.max(self.fence_floor).max(self.last_client) < 1 << 62).then_some(self)
    }

    /// The machine as it was.
    pub(crate) fn thaw(self) -> Machine {
        let mut machine = Machine {
            now: self.now,
            spaces: Spaces::new(self.limits.clone(), self.fence_floor),
            last_client: self.last_client,
            ..Machine::default()
        };
        let mut users = BTreeMap::<_, usize>::new();
        for (client, session) in &self.sessions {
            machine.keys.insert(session.key.clone(), *client);
            machine.expiries.insert((session.expires, *client));
            *users.entry(&session.space).or_default() += 1;
        }
        for (name, image) in self.spaces {
            let engine = Engine::thaw(image, self.limits.clone(), self.now);
            machine.spaces.adopt(&name, engine, users.get(&name).copied().unwrap_or(0));
        }
        Machine { sessions: self.sessions, ..machine }
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("now", &self.now).finish_non_exhaustive()
    }
}

impl fmt::Debug for Freezing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Freezing").field(&self.snapshot).finish()
    }
}
