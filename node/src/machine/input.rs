//! What goes into the machine, and what comes out.

use std::time::Duration;

use tuplespace_core::engine::ClientId;
use tuplespace_core::wire::{
    Beat, Hello, Outgoing, Request, Welcome, check_lease, check_space_name,
};
use tuplespace_core::{Limits, Result, Text};

use crate::auth::Grant;

/// The longest label that is kept.
const MAX_LABEL: usize = 256;

/// Everything that can change a machine.
#[derive(Debug)]
pub(crate) enum Input {
    /// Opens or resumes a session.
    Hello(Box<Admitted>),
    /// A client's next requests, once its grant has [screened](Grant::screen) them. The probes
    /// among them are not stored, and only [`Machine::serve`](super::Machine::serve) answers them.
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
}

/// What a machine has to tell.
#[derive(Debug)]
pub(crate) enum Output {
    /// The answer to the hello that was just applied.
    Greeting(Result<(ClientId, Welcome)>),
    /// For the client's present connection. If there is none, it will be sent again on resuming.
    Response(ClientId, Outgoing),
    /// These requests were not applied, and must come again before any later ones.
    Deferred(Vec<Request>),
    /// There is no such session, or no longer.
    Ended(ClientId),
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
        check_space_name(&hello.space)?;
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
