//! Ways to coordinate, made of nothing but tuples.
//!
//! Each module opens with the tuples that it uses, its invariant and what a crash does. They use
//! only the crate's public API, so you could have written them yourself.

pub mod bag;
pub mod matmul;
