//! Tuples and templates by themselves: matching, the text and JSON forms, and conversions.

#[path = "../support/arbitrary.rs"]
mod arbitrary;
mod conversions;
mod laws;
#[path = "../support/mod.rs"]
mod support;
mod text;
