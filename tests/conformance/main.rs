//! What every kind of space must do. Each test is a function of a [`Space`](tuplespace::Space),
//! and `harness` runs it on each kind.

#[macro_use]
mod harness;
#[path = "../support/arbitrary.rs"]
mod arbitrary;
#[path = "../support/long.rs"]
mod long;
#[path = "../support/mod.rs"]
mod support;

mod bag;
mod barriers;
mod bulk;
mod cancellation;
mod channels;
mod claims;
mod eval;
mod graphs;
mod limits;
mod locks;
mod matmul;
mod monitors;
mod moving;
mod operations;
mod properties;
mod queue;
mod rpc;
mod steps;
mod streams;
mod time;
mod watch;
