//! What goes into the machine, and what comes out.

use std::sync::Weak;
use std::time::Duration;

use tokio::sync::oneshot;
use tuplespace_core::engine::{ClientId, Rules};
use tuplespace_core::wire::{
    Beat, Hello, Outgoing, Request, Welcome, check_lease, check_space_or_partition,
};
use tuplespace_core::{Limits, Result, Text};

use super::{Account, Assembly, Change, Part, Requester, Verdict};
use crate::auth::{Grant, Revocation};

/// The longest label that is kept.
const MAX_LABEL: usize = 256;

/// Everything that can change a machine.
#[derive(Debug)]
pub(crate) enum Input {
    /// Opens or resumes a session.
    Hello(Box<Admitted>),
    /// A client's next requests, once its grant has [screened](Grant::screen) them. The probes
    /// among them are not stored, and are answered only for a [`Requester`].
    Requests(ClientId, Vec<Request>),
    /// Renews a lease.
    Beat(ClientId, Beat),
    /// What the operator has set, which replicas must agree on like all else.
    Settings {
        /// Those of each space and each client.
        limits: Limits,
        /// All later fences are above this.
        fence_floor: u64,
    },
    /// Raises the format, or keeps it. This and the next two came with format 2.
    Rules(Rules),
    /// Forgets sessions that have ended, and drops spaces that have nothing. Each has its last fence.
    Tidy { sessions: Vec<ClientId>, spaces: Vec<(Text, u64)> },
    /// Cuts off a space's watches, until what the rest keep weighs no more than `keep`.
    Shed { space: Text, keep: u64 },
    /// This and the inputs below came with format 3.
    Part(Part),
    /// Stands for the `Requests` in the parts before it.
    Assembly(Assembly),
    /// The machine only keeps the list. Each node shuts the credentials out by itself.
    Revoke(Revocation),
    /// This came with format 4.
    Change(Box<Change>),
}

/// An input, and who waits for it.
pub(crate) enum Submission {
    Input(Input),
    Hello {
        input: Input,
        peer: Weak<dyn Peer>,
        greeted: oneshot::Sender<Result<(ClientId, Welcome)>>,
    },
    Beat {
        input: Input,
        renewed: oneshot::Sender<Renewal>,
    },
    /// Or an assembly of them.
    Requests {
        input: Input,
        requester: Requester,
    },
    Part {
        input: Input,
        staged: oneshot::Sender<()>,
    },
    Change {
        input: Input,
        judged: oneshot::Sender<Verdict>,
    },
}

impl Submission {
    pub(crate) fn input(&self) -> &Input {
        let (Self::Input(input)
        | Self::Hello { input, .. }
        | Self::Beat { input, .. }
        | Self::Requests { input, .. }
        | Self::Part { input, .. }
        | Self::Change { input, .. }) = self;
        input
    }
}

/// What comes of a beat.
#[derive(Debug, PartialEq)]
pub(crate) enum Renewal {
    Granted,
    /// The session has been evicted, and lasts only until its goodbye or the end of its lease. Or its
    /// space is being moved.
    Withheld,
    Ended,
}

/// How a session stands after some of its requests.
#[derive(Debug)]
pub(crate) struct TurnEnd {
    /// These were not applied, and must come again before any later ones.
    pub deferred: Vec<Request>,
    pub account: Account,
}

/// A client's connection.
pub(crate) trait Peer: Send + Sync {
    fn send(&self, response: Outgoing);
    fn session_ended(&self);
    /// It has a newer connection.
    fn session_moved(&self);
}

/// What a space has to tell. A response that finds no connection is sent again on resuming.
pub(super) enum Output {
    Response(Weak<dyn Peer>, Outgoing),
    Ended(Weak<dyn Peer>),
    Moved(Weak<dyn Peer>),
    TurnEnd(oneshot::Sender<Option<TurnEnd>>, Option<TurnEnd>),
    /// Hands over the result of a visit.
    Visited(Box<dyn FnOnce() + Send>),
}

impl Output {
    pub(super) fn deliver(self) {
        match self {
            Self::Response(peer, response) => _ = peer.upgrade().map(|peer| peer.send(response)),
            Self::Ended(peer) => _ = peer.upgrade().map(|peer| peer.session_ended()),
            Self::Moved(peer) => _ = peer.upgrade().map(|peer| peer.session_moved()),
            Self::TurnEnd(done, end) => _ = done.send(end),
            Self::Visited(hand_over) => hand_over(),
        }
    }
}

/// A hello that its grant allows.
#[derive(Debug)]
pub(crate) struct Admitted {
    /// The name in the credentials and the token, so that a token is no use to anybody else.
    pub key: (Text, u128),
    pub resume: bool,
    pub space: Text,
    pub lease: Duration,
    pub label: Text,
}

impl Input {
    /// The input for a hello from `origin`, if `grant` allows it.
    pub(crate) fn hello(hello: &Hello, grant: &Grant, origin: &str) -> Result<Self> {
        check_space_or_partition(&hello.space)?;
        check_lease(hello.lease)?;
        grant.check_space(&hello.space)?;
        Ok(Self::Hello(Box::new(Admitted {
            key: (grant.name[..].into(), hello.token),
            resume: hello.resume,
            space: hello.space[..].into(),
            lease: hello.lease,
            label: shortened(&format!("{}@{origin} {}", grant.name, hello.process)),
        })))
    }
}

pub(super) fn shortened(label: &str) -> Text {
    label[..label.floor_char_boundary(MAX_LABEL)].into()
}
