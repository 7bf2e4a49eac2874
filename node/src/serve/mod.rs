//! Serving clients. A request passes through these modules in order:
//!
//! 1. [`connection`] reads it from its client.
//! 2. [`batch`] gathers it with all else that has arrived.
//! 3. [`sequencer`] gives the batch a time, and commits it.
//! 4. [`router`] applies it to the machine, and finds the connection for each response.
//! 5. [`outbox`] holds the response until the connection can write it.

pub(crate) mod batch;
pub(crate) mod connection;
pub(crate) mod outbox;
pub(crate) mod router;
pub(crate) mod sequencer;
