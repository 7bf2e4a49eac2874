//! Runs the Rust code in the README and the manual as doctests.

#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/guide.md")]
#[doc = include_str!("../../docs/patterns.md")]
#[doc = include_str!("../../docs/explorer.md")]
#[doc = include_str!("../../docs/operations.md")]
#[cfg(doctest)]
pub struct Manual;
