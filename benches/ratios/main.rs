//! The in-process speed targets, each as a ratio to a baseline measured in the same run.
//!
//! `cargo bench` runs them all, and `cargo bench -- NAME` the groups whose name contains `NAME`.

mod matmul;
mod measure;
mod memory;
mod operations;
mod patterns;

use std::env;

const GROUPS: &[(&str, fn())] = &[
    ("out-inp", operations::out_inp),
    ("lookup", operations::lookup),
    ("waiters", operations::beside_waiters),
    ("ping-pong", operations::ping_pong),
    ("scaling", operations::scaling),
    ("memory", memory::per_tuple),
    ("twins", patterns::beside_twins),
    ("hand-over", patterns::hand_over),
    ("matmul", matmul::against_plain_threads),
];

fn main() {
    if memory::serve_as_child() {
        return;
    }
    let wanted: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("{:<58} {:>24} {:>7}  target", "", "ours / baseline", "result");
    for (name, run) in GROUPS {
        if wanted.is_empty() || wanted.iter().any(|word| name.contains(word)) {
            run();
        }
    }
}
