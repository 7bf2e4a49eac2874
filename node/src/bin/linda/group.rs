//! Running a command in a process group that cannot outlive this process.
//!
//! The group's first member is a keeper: this program again, reading a pipe from its parent. When
//! that closes, even by `kill -9`, it kills the group. So no command runs on without its lock.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};

use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, getpgrp};
use tokio::io::AsyncReadExt;
use tokio::process::{Child, Command};

use crate::exit::{Exit, Outcome};

pub const KEEPER: &str = "--keep-process-group";

/// Killed when dropped.
pub struct Group {
    pub child: Child,
    pub id: Pid,
    _keeper: Child,
}

/// The keeper's whole life.
pub fn keep() {
    // It leads no group unless `Group::start` made it, and then it must kill none.
    if getpgrp() != Pid::this() || io::IsTerminal::is_terminal(&io::stdin()) {
        return;
    }
    // What is passed on to the command must not end it.
    _ = SigSet::all().thread_block();
    _ = io::stdout().write_all(b"\n");
    _ = io::stdin().read_to_end(&mut Vec::new());
    _ = killpg(Pid::this(), Signal::SIGKILL);
}

/// The words of a command go to it as they are, with no shell between.
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(words.first().cloned().unwrap_or_default());
    command.args(words.iter().skip(1));
    command
}

impl Group {
    pub async fn start(command: &mut Command) -> Outcome<Self> {
        let (keeper, id) = (start_keeper().await)
            .map_err(|error| Exit::not_applied(format!("cannot start a process: {error}")))?;
        let child = command.process_group(id.as_raw()).spawn().map_err(|error| Exit {
            // As a shell has it.
            status: if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 },
            message: Some(format!("cannot run {:?}: {error}", command.as_std().get_program())),
        })?;
        Ok(Self { child, id, _keeper: keeper })
    }

    pub fn signal(&self, signal: Signal) {
        _ = killpg(self.id, signal);
    }
}

async fn start_keeper() -> io::Result<(Child, Pid)> {
    // On Linux this is still there after an upgrade has replaced the file.
    let program =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut keeper = Command::new(program);
    keeper.arg0("linda").arg(KEEPER).process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut keeper = keeper.stderr(Stdio::null()).spawn()?;
    keeper.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?.read_u8().await?;
    let id = Pid::from_raw(keeper.id().ok_or(io::ErrorKind::BrokenPipe)?.cast_signed());
    Ok((keeper, id))
}

/// The keeper has not been waited for, so the id cannot have passed to another group.
impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

/// As a shell reports it.
pub fn status_of(ended: ExitStatus) -> u8 {
    ended.code().or(ended.signal().map(|signal| 128 + signal)).unwrap_or(255) as u8
}
