//! The engine on a virtual clock. Its thresholds are tiny in these builds, so that a few tuples
//! reach every index, loan and mirror.

mod against_model;
mod costs;
pub(crate) mod generate;
mod model;
pub(crate) mod rig;
mod time;

use std::cell::Cell;

use proptest::test_runner::{Config, RngSeed};

thread_local! {
    static VISITS: Cell<usize> = const { Cell::new(0) };
}

/// Called for each tuple that a search looks at, and each template that a change is tried on.
pub(in crate::engine) fn count_visit() {
    VISITS.set(VISITS.get() + 1);
}

fn visits(work: impl FnOnce()) -> usize {
    let before = VISITS.get();
    work();
    VISITS.get() - before
}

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
