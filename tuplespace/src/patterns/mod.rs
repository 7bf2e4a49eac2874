//! Ways to coordinate, made of nothing but tuples.
//!
//! Each module opens with the tuples that it uses, its invariant and what a crash does. They use
//! only the crate's public API, so you could have written them yourself.
//!
//! Only the [`queue`] works in a [partitioned](crate::Space::partitions) space. The others refuse one.
//!
//! Barriers, channels, services, monitors and all locks but the keyed one have these things in common:
//!
//! - Opening finds one by name, or makes it. It leaves the tuple `(kind, name, id, settings)`, and
//!   all its other tuples carry that `id`. Opening the name with other settings is an
//!   [`Error::Conflict`](crate::Error::Conflict). If that is dropped, it may have been made.
//! - What waits is a [`Timed`](crate::Timed): await it, block on it, give it a timeout, or
//!   [try it once](crate::Timed::try_now).
//! - After `remove`, calls on any of its handles fail with [`Error::Removed`](crate::Error::Removed),
//!   even if the name is opened anew.
//! - Every call also has the errors of any operation on a [`Space`](crate::Space).

pub mod bag;
pub mod barrier;
pub mod channel;
mod door;
mod failures;
pub mod graph;
mod instance;
pub mod keyed;
pub mod matmul;
pub mod monitor;
pub mod mutex;
#[doc(hidden)]
pub mod named;
mod polling;
pub mod queue;
pub mod rate;
pub mod rpc;
pub mod rwlock;
pub mod semaphore;
pub mod signal;
mod threads;
