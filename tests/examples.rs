//! Runs the test at the end of each example, in one process and over QUIC.
//!
//! Cargo builds all that an example's tests need even to run the example. So they are built here,
//! where the node is, and the examples' own package does without it.

macro_rules! examples {
    ($($name:ident: $path:literal,)*) => {
        $(
            #[path = $path]
            #[allow(dead_code, reason = "its `main` is not called here")]
            #[allow(clippy::duplicate_mod, reason = "each example is a program of its own")]
            mod $name;
        )*
        const TESTED: &[&str] = &[$($path),*];
    };
}

examples! {
    bag: "../examples/bag.rs",
    barrier: "../examples/barrier.rs",
    bridge: "../examples/bridge.rs",
    buffer: "../examples/buffer.rs",
    explore: "../examples/explore.rs",
    extremes: "../examples/extremes.rs",
    matmul: "../examples/matmul/main.rs",
    mutex: "../examples/mutex.rs",
    network: "../examples/network.rs",
    philosophers: "../examples/philosophers.rs",
    precedence: "../examples/precedence.rs",
    regions: "../examples/regions.rs",
    rwlock: "../examples/rwlock.rs",
    scheduling: "../examples/scheduling.rs",
    semaphore: "../examples/semaphore.rs",
    servers: "../examples/servers.rs",
    sieve: "../examples/sieve.rs",
    sorting: "../examples/sorting.rs",
    token_ring: "../examples/token_ring.rs",
    uneven: "../examples/uneven.rs",
}

#[test]
fn every_example_is_tested_here() {
    let listed = include_str!("../examples/Cargo.toml").lines();
    let listed = listed.filter_map(|line| line.split_once("path = \"")?.1.split('"').next());
    assert_eq!(Vec::from_iter(listed.map(|path| format!("../examples/{path}"))), TESTED);
}

const _: () = assert!(cfg!(feature = "node"), "without it, no example is tested over QUIC");
