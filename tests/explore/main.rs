//! The explorer against known answers, and the patterns under the explorer.

mod bag;
mod barriers;
mod channels;
mod checks;
mod explorer;
mod graphs;
mod locks;
#[path = "../support/long.rs"]
mod long;
mod monitors;
mod mutual_exclusion;
mod queue;
mod races;
mod rpc;
#[path = "../support/mod.rs"]
mod support;
