//! What the command prints, and how it ends.

mod exit;
mod printer;
mod progress;

pub use self::exit::{Exit, Outcome};
pub use self::printer::{Printer, say};
pub use self::progress::progress;
