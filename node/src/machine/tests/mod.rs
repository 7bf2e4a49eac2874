//! The machine on a virtual clock, with the test running its lanes' jobs.

mod formats;
mod lanes;
mod moves;
mod replica;
mod sessions;
mod workload;

/// `SEED` from the environment, or a fixed one.
fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    println!("SEED={seed}");
    seed
}
