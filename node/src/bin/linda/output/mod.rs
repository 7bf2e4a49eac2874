//! What the command prints, and how it ends.

mod exit;
mod printer;
pub mod progress;
mod words;

pub use self::exit::{Exit, Outcome};
pub use self::printer::{Printer, say};
pub use self::words::{brief, counted, quoted};
