//! Serving clients. A request passes through these modules in order:
//!
//! 1. [`mod@accept`] lets its client in, [`connection`] greets that, and [`intake`] reads the request.
//! 2. [`turn`] rehearses it, and decides whether there is room for it.
//! 3. [`batch`] gathers it with all else that has arrived, or that [`linger`] expects in a moment.
//! 4. [`sequencer`] gives the batch a time, and commits it to the machine through the [`backend`].
//! 5. [`outbox`] holds the response until the connection can write it.

mod accept;
mod backend;
mod batch;
mod client;
mod closing;
mod connection;
mod groups;
mod intake;
mod linger;
mod lobby;
mod outbox;
mod place;
mod routing;
mod sequencer;
mod throttle;
mod turn;

pub(crate) use self::accept::{accept, accept_local};
pub(crate) use self::backend::Host;
