//! The explorer against known answers, and the patterns under the explorer.

mod bag;
mod barriers;
mod checks;
mod explorer;
mod locks;
mod mutual_exclusion;
mod races;
#[path = "../support/mod.rs"]
mod support;
