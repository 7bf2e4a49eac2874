//! What the test programs share.

/// `SEED` from the environment, or a fixed one.
pub fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    println!("SEED={seed}");
    seed
}
