//! Signals, and the commands that `work` and `lock` run.

pub mod group;
pub mod job;
mod signals;
mod terminal;

pub use self::signals::Signals;
pub use self::terminal::Terminal;
