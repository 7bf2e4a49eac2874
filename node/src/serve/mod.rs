//! Serving clients. A request passes through these modules in order:
//!
//! 1. [`connection`] reads it from its client.
//! 2. [`batch`] gathers it with all else that has arrived.
//! 3. [`sequencer`] gives the batch a time, and commits it through the [`backend`].
//! 4. [`router`] applies it to the machine, and finds the connection for each response.
//! 5. [`outbox`] holds the response until the connection can write it.

mod backend;
mod batch;
mod connection;
mod outbox;
mod router;
mod sequencer;

pub(crate) use self::backend::{Backend, Host};
pub(crate) use self::connection::accept;
