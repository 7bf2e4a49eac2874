//! Running a command in a process group that cannot outlive this process.
//!
//! The group's first member is a watchdog: this program again, reading a pipe from its parent. When
//! that closes, even by `kill -9`, it kills the group. So no command runs on without its lock. It also
//! reports the signals by which a terminal stops the group.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};

use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, getpgrp};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStdout, Command};
use tokio::signal::unix::{SignalKind, signal};

use crate::output::{Exit, Outcome};

pub const WATCHDOG: &str = "--keep-process-group";

const STOPS: [Signal; 3] = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

/// Killed when dropped.
pub struct Group {
    pub child: Child,
    pub id: Pid,
    /// The command's own id, which is a group's too if it has made one, as `timeout` does.
    own_id: Pid,
    reports: ChildStdout,
    _watchdog: Child,
}

/// The watchdog's whole life.
pub fn run_watchdog() {
    // It leads no group unless `Group::start` made it, and then it must kill none.
    if getpgrp() != Pid::this() || io::IsTerminal::is_terminal(&io::stdin()) {
        return;
    }
    // What is passed on to the command must not end it.
    _ = SigSet::all().thread_block();
    let report = |byte: u8| io::stdout().write_all(&[byte]).and_then(|()| io::stdout().flush());
    _ = std::thread::Builder::new().spawn(move || {
        while SigSet::from_iter(STOPS).wait().is_ok_and(|signal| report(signal as u8).is_ok()) {}
    });
    let mut command = String::new();
    _ = report(0).and_then(|()| io::stdin().read_to_string(&mut command));
    let own_group = command.parse().ok().filter(|id| *id > 1).map(Pid::from_raw);
    own_group.into_iter().chain([Pid::this()]).for_each(|id| _ = killpg(id, Signal::SIGKILL));
}

/// Keeps a terminal from suspending this process, whose commands would outlast its lease.
pub fn refuse_suspension() -> Outcome {
    let catch = |stop: Signal| signal(SignalKind::from_raw(stop as i32)).map(drop);
    STOPS.into_iter().try_for_each(catch).map_err(Exit::not_applied)
}

/// Says so before anything is claimed, if there is no such program.
pub fn check(words: &[OsString]) -> Outcome {
    let program = words.first().cloned().unwrap_or_default();
    let message = format!("cannot run {program:?}: it is not found, or not executable");
    which::which(program).map(drop).map_err(|_| Exit { status: 127, message: Some(message) })
}

/// The words of a command go to it as they are, with no shell between.
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(words.first().cloned().unwrap_or_default());
    command.args(words.iter().skip(1));
    command
}

impl Group {
    pub async fn start(command: &mut Command) -> Outcome<Self> {
        let (mut watchdog, reports, id) = (start_watchdog().await)
            .map_err(|error| Exit::not_applied(format!("cannot start a process: {error}")))?;
        let child = command.process_group(id.as_raw()).spawn().map_err(|error| Exit {
            // As a shell has it.
            status: if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 },
            message: Some(format!("cannot run {:?}: {error}", command.as_std().get_program())),
        })?;
        let own_id = child.id().map_or(id, |own| Pid::from_raw(own.cast_signed()));
        if let Some(pipe) = &mut watchdog.stdin {
            _ = pipe.write_all(own_id.to_string().as_bytes()).await;
        }
        Ok(Self { child, id, own_id, reports, _watchdog: watchdog })
    }

    pub fn signal(&self, signal: Signal) {
        _ = (killpg(self.id, signal), killpg(self.own_id, signal));
    }

    /// Waits until the command ends or stops to use the terminal. Cancel safe.
    pub async fn next(&mut self) -> io::Result<Event> {
        loop {
            let stop = tokio::select! {
                ended = self.child.wait() => return ended.map(Event::Ended),
                Ok(stop) = self.reports.read_u8() => stop,
            };
            if stop != Signal::SIGTSTP as u8 {
                return Ok(Event::WantsTerminal);
            }
            // Suspended, it would hold what it has for ever.
            self.signal(Signal::SIGCONT);
        }
    }
}

pub enum Event {
    Ended(ExitStatus),
    WantsTerminal,
}

async fn start_watchdog() -> io::Result<(Child, ChildStdout, Pid)> {
    // On Linux this is still there after an upgrade has replaced the file.
    let program =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut watchdog = Command::new(program);
    watchdog
        .arg0("linda")
        .arg(WATCHDOG)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut watchdog = watchdog.stderr(Stdio::null()).spawn()?;
    let mut reports = watchdog.stdout.take().ok_or(io::ErrorKind::BrokenPipe)?;
    reports.read_u8().await?;
    let id = Pid::from_raw(watchdog.id().ok_or(io::ErrorKind::BrokenPipe)?.cast_signed());
    Ok((watchdog, reports, id))
}

/// The watchdog has not been waited for, so the id cannot have passed to another group.
impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

/// As a shell reports it.
pub fn status_of(ended: ExitStatus) -> u8 {
    ended.code().or(ended.signal().map(|signal| 128 + signal)).unwrap_or(255) as u8
}
