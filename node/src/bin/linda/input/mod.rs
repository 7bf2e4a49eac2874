//! Tuples and templates as people type them and save them.

mod encoding;
pub mod file;
mod text;

pub use self::encoding::decode;
pub use self::text::{line, template, tuple};
