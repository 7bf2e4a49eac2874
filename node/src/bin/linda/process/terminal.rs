//! Lending the terminal to a command.

use std::fs::File;

use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{getpgrp, tcgetpgrp, tcsetpgrp};

use super::group::Group;

/// The terminal, while the command has it. That is only once it has tried to use it, since the rest of
/// a pipeline may need it too.
pub struct Terminal(pub File);

impl Terminal {
    fn open() -> Option<(File, bool)> {
        let terminal = File::open("/dev/tty").ok()?;
        let is_ours = tcgetpgrp(&terminal).ok()? == getpgrp();
        Some((terminal, is_ours))
    }

    /// As any program in the background does.
    pub fn ask() {
        if let Some((_, false)) = Self::open() {
            _ = killpg(getpgrp(), Signal::SIGTTIN);
        }
    }

    pub fn lend(group: &Group) -> Option<File> {
        let (terminal, true) = Self::open()? else { return None };
        // Or else it could not be taken back.
        SigSet::from(Signal::SIGTTOU).thread_block().ok()?;
        tcsetpgrp(&terminal, group.id).ok().map(|()| terminal)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = (tcsetpgrp(&self.0, getpgrp()), killpg(getpgrp(), Signal::SIGCONT));
    }
}
