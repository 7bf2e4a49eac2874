//! Tuples, templates and lists of jobs, as people type them and programs save them.

mod encoding;
pub mod file;
mod flaw;
mod json;
mod lines;
mod nesting;
mod spool;
mod table;
mod text;

pub use self::lines::results;
pub use self::spool::Spool;
pub use self::text::{template, tuple};

/// The longest text of one tuple: that of the largest request, as hex digits.
const MAX_TEXT: usize = 2 * tuplespace_core::wire::MAX_REQUEST_FRAME;
