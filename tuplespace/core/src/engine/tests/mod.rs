//! The engine on a virtual clock. Its thresholds are tiny in these builds, so that a few tuples
//! reach every index, loan and mirror.

mod against_model;
#[cfg(debug_assertions)]
mod costs;
pub(crate) mod generate;
#[cfg(debug_assertions)]
mod hosted;
mod model;
pub(crate) mod rig;
mod time;

use proptest::test_runner::{Config, RngSeed};

/// `SEED` from the environment, or a fixed one.
pub(crate) fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    println!("SEED={seed}");
    seed
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(seed()),
        failure_persistence: None,
        ..Config::default()
    }
}
