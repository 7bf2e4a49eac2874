//! Runs the Rust code in the README and the manual as doctests.

#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../docs/guide.md")]
#[doc = include_str!("../../docs/explorer.md")]
#[cfg(doctest)]
pub struct Manual;
