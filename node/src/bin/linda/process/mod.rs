//! Signals, and the commands that `work` and `lock` run.

mod children;
pub mod group;
pub mod job;
pub mod pipes;
pub mod program;
mod signals;
mod terminal;
pub mod watchdog;

pub use self::signals::Signals;
pub use self::terminal::Terminal;
