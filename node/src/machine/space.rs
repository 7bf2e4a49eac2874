//! One named space: its engine, and the calls of its sessions.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use tuplespace_core::engine::{
    ClientId, Command, Counts, Engine, Extent, Footprint, Rehearsal, Rules, Time, Update,
};
use tuplespace_core::wire::Request;
use tuplespace_core::{Limits, Text};

use super::chunk::Contents;
use super::clock::Clock;
use super::input::{Output, Peer, TurnEnd};
use super::probe::Requester;
use super::session::{Account, Kept, Session};
use crate::memory::{Charge, Memory, Use};

/// About the memory of a space and of a session that have nothing in them.
const SPACE_BYTES: u64 = 4 << 10;
const SESSION_BYTES: u64 = 2 << 10;

/// A space's part of an input.
pub(super) enum Order {
    Advance,
    /// With the session's label.
    Open(ClientId, Text),
    /// Only the leader has these, which change no state.
    Connect(ClientId, Weak<dyn Peer>),
    Acknowledge(ClientId, Vec<u64>),
    /// Only the leader has a requester, and answers the probes.
    Requests(ClientId, Vec<Request>, Option<Requester>),
    End(Vec<ClientId>),
    Evict(ClientId),
    Settings {
        limits: Limits,
        fence_floor: u64,
    },
    Rules(Rules),
    Shed(u64),
    /// The rest are a move's.
    Freeze,
    Thaw,
    Load(Vec<Update>),
    Adopt(Box<Contents>),
    Discard,
}

impl Order {
    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        let contents = match self {
            Self::Requests(_, requests, _) => {
                requests.iter().map(|request| request.weight + 128).sum()
            }
            Self::Acknowledge(_, numbers) => 8 * numbers.len() as u64,
            Self::Load(updates) => updates.iter().map(Update::footprint).sum(),
            _ => 0,
        };
        size_of::<Self>() as u64 + contents
    }
}

pub(crate) struct Space {
    pub(super) name: Text,
    /// By its own clock.
    pub(super) now: Time,
    pub(super) clock: Clock,
    pub(super) engine: Engine,
    pub(super) sessions: BTreeMap<ClientId, Session>,
    /// The sum of the sessions'.
    pub(super) kept: Kept,
    /// What the machine collects after each job.
    pub(super) outputs: Vec<Output>,
    pub(super) ended: Vec<ClientId>,
    pub(super) operations: u64,
    pub(super) has_served: bool,
    /// All the operations that it has had on this node.
    pub(super) load: u64,
    pub(super) memory: Arc<Memory>,
    charges: [Charge; 7],
    wanted_cache: u64,
}

/// What the machine knows of a space while that is out or behind.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub counts: Counts,
    pub sessions: u64,
    pub open_calls: u64,
    pub load: u64,
    pub last_fence: u64,
    pub deadline: Time,
    pub extent: Extent,
    pub footprint: Footprint,
    /// The size of an index that there has lately been no room for.
    pub wanted_cache: u64,
}

impl Summary {
    pub(super) fn is_vacant(&self) -> bool {
        self.sessions == 0 && self.counts.bytes == 0
    }
}

impl Space {
    pub(super) fn new(name: Text, engine: Engine, memory: &Arc<Memory>) -> Self {
        let uses = [
            Use::Caches,
            Use::Tuples,
            Use::Reserved,
            Use::Taken,
            Use::Lingering,
            Use::Events,
            Use::Clients,
        ];
        Self {
            name,
            now: Time::default(),
            clock: Clock::default(),
            engine,
            sessions: BTreeMap::new(),
            kept: Kept::default(),
            outputs: Vec::new(),
            ended: Vec::new(),
            operations: 0,
            has_served: false,
            load: 0,
            memory: Arc::clone(memory),
            charges: uses.map(|what| memory.charge(what)),
            wanted_cache: 0,
        }
    }

    /// For one that is still arriving.
    pub(super) fn stopped(mut self) -> Self {
        self.clock.stop(self.now);
        self
    }

    pub(super) fn adopt(&mut self, client: ClientId, mut session: Session) {
        session.kept = session.calls().fold(Kept::default(), |sum, (_, call)| sum + Kept::of(call));
        self.kept = self.kept + session.kept;
        self.sessions.insert(client, session);
    }

    pub(super) fn obey(&mut self, now: Time, order: Order) {
        self.now = self.clock.at(now);
        match order {
            Order::Advance | Order::Shed(_) if self.clock.is_stopped() => {}
            Order::Advance => self.advance(),
            Order::Open(client, label) => self.adopt(client, Session::new(label)),
            Order::Connect(client, peer) => self.connect(client, peer),
            Order::Acknowledge(client, numbers) => self.acknowledge(client, &numbers),
            Order::Requests(client, requests, requester) => {
                let deferred = self.requests(client, requests, requester.as_ref());
                let end = self.account(client).map(|account| TurnEnd { deferred, account });
                self.outputs
                    .extend(requester.map(|requester| Output::TurnEnd(requester.done, end)));
            }
            Order::End(clients) => self.end(&clients),
            Order::Evict(client) => self.evict(client),
            Order::Settings { limits, fence_floor } => self.engine.configure(&limits, fence_floor),
            Order::Rules(rules) => self.engine.set_rules(rules),
            Order::Shed(keep) => {
                self.engine.shed_watches(keep);
                self.engine.sweep();
            }
            Order::Freeze => self.freeze(),
            Order::Thaw => self.clock.restart(),
            Order::Load(updates) => {
                updates.into_iter().for_each(|update| self.engine.update(update))
            }
            Order::Adopt(contents) => self.take_in(now, *contents),
            Order::Discard => self.discard(),
        }
    }

    /// As [`Engine::rehearse`].
    pub(crate) fn rehearse(
        &mut self,
        command: &Command,
        rehearsal: &mut Rehearsal,
        is_over: &dyn Fn() -> bool,
    ) -> bool {
        self.engine.rehearse(command, rehearsal, is_over)
    }

    /// `None` if there is no such session.
    pub(crate) fn account(&self, client: ClientId) -> Option<Account> {
        let Kept { replies, trivial, .. } = self.sessions.get(&client)?.kept;
        Some(Account { holdings: self.engine.holdings_of(client), replies, trivial })
    }

    /// Lets its caches have what the other spaces have left of their share.
    pub(super) fn size_caches(&mut self) {
        let [own, ..] = &self.charges;
        let others = self.memory.of(Use::Caches) - own.bytes();
        self.engine.set_cache_limit(self.memory.caches_share().saturating_sub(others));
    }

    /// Also brings its charges up to date.
    pub(super) fn summarize(&mut self) -> Summary {
        let (footprint, sessions) = (self.engine.footprint(), self.sessions.len() as u64);
        let [caches, tuples, reserved, taken, lingering, events, clients] = &mut self.charges;
        caches.set(footprint.caches);
        tuples.set(footprint.tuples + SPACE_BYTES);
        reserved.set(self.memory.provision_for(self.engine.extent().tuples));
        taken.set(self.kept.taken);
        lingering.set(footprint.lingering);
        events.set(footprint.events);
        clients.set(footprint.holdings + self.kept.replies + sessions * SESSION_BYTES);
        self.wanted_cache = self.wanted_cache.max(self.engine.take_wanted_cache());
        Summary {
            counts: self.engine.counts(),
            sessions,
            open_calls: self.kept.calls,
            load: self.load + self.operations,
            last_fence: self.engine.last_fence(),
            deadline: self.clock.alarm(self.engine.next_deadline()),
            extent: self.engine.extent(),
            footprint,
            wanted_cache: self.wanted_cache,
        }
    }

    pub(super) fn sweep(&mut self) {
        self.engine.sweep();
        self.wanted_cache = 0;
    }

    pub(super) fn drop_caches(&mut self) {
        self.engine.drop_caches();
    }
}
