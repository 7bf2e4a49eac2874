//! Running commands, one after another, in a process group that cannot outlive this process.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{ChildStdin, ChildStdout};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::children;
use super::watchdog::{self, ALONE, NOT_ALONE, STOPS, has_members};
use crate::output::{Exit, Outcome};

/// Far longer than a process takes to die.
const DYING: Duration = Duration::from_secs(1);

/// What is said of a command that outlives [`Group::kill`].
pub const SURVIVES: &str = "could not be killed, and still runs; it may have changed its user id";

/// Killed when dropped.
pub struct Group {
    pub id: Pid,
    /// The command's own id, which is a group's too if it has made one.
    own_id: Pid,
    ended: Option<oneshot::Receiver<ExitStatus>>,
    orders: ChildStdin,
    reports: ChildStdout,
    /// Without its watchdog, its id may pass to another group once it is empty.
    is_gone: bool,
    /// Whether all its members got SIGTERM during the last command.
    pub was_terminated: bool,
}

pub enum Event {
    Ended(ExitStatus),
    WantsTerminal,
}

/// Keeps a terminal from suspending this process, whose commands would outlast its lease.
pub fn refuse_suspension() -> Outcome {
    let catch = |stop: Signal| signal(SignalKind::from_raw(stop as i32)).map(drop);
    STOPS.into_iter().try_for_each(catch).map_err(Exit::not_applied)
}

impl Group {
    /// If this process is killed, the watchdog removes the file `scratch` and its folder.
    pub async fn new(scratch: Option<&Path>) -> Outcome<Self> {
        let start = async {
            let mut command = watchdog::own_program()?;
            command.arg(watchdog::FLAG).args(scratch).stdin(Stdio::piped()).stdout(Stdio::piped());
            let (mut watchdog, _) = children::spawn(&mut command)?;
            let (orders, reports) = watchdog
                .stdin
                .take()
                .zip(watchdog.stdout.take())
                .ok_or(io::ErrorKind::BrokenPipe)?;
            let (orders, mut reports) =
                (ChildStdin::from_std(orders)?, ChildStdout::from_std(reports)?);
            reports.read_u8().await?;
            let id = Pid::from_raw(watchdog.id().cast_signed());
            io::Result::Ok(Self {
                id,
                own_id: id,
                ended: None,
                orders,
                reports,
                is_gone: false,
                was_terminated: false,
            })
        };
        start.await.map_err(|error| Exit::not_applied(format!("cannot start a process: {error}")))
    }

    /// Whether it can take another command, now that it is empty.
    pub fn is_usable(&self) -> bool {
        !self.is_gone && has_members(self.id)
    }

    /// The child is only for its pipes.
    pub async fn spawn(&mut self, command: &mut Command) -> io::Result<Child> {
        let (child, ended) = children::spawn(command.process_group(self.id.as_raw()))?;
        (self.own_id, self.ended) = (Pid::from_raw(child.id().cast_signed()), Some(ended));
        self.was_terminated = false;
        _ = self.orders.write_all(format!("{}\n", self.own_id).as_bytes()).await;
        Ok(child)
    }

    pub fn signal(&self, signal: Signal) {
        if !self.is_gone {
            _ = (killpg(self.id, signal), killpg(self.own_id, signal));
        }
    }

    /// Waits until the command ends or stops to use the terminal. Cancel safe.
    pub async fn next(&mut self) -> io::Result<Event> {
        loop {
            let ended = self.ended.as_mut().ok_or(io::ErrorKind::NotFound)?;
            let stop = tokio::select! {
                status = ended => Err(status),
                Ok(stop) = self.reports.read_u8() => Ok(stop),
            };
            match stop {
                // Suspended, it would hold what it has for ever.
                Ok(stop) if stop == Signal::SIGTSTP as u8 => self.signal(Signal::SIGCONT),
                Ok(signal) if signal == Signal::SIGTERM as u8 => self.was_terminated = true,
                Ok(_) => return Ok(Event::WantsTerminal),
                Err(status) => {
                    self.ended = None;
                    return status.map(Event::Ended).map_err(io::Error::other);
                }
            }
        }
    }

    /// Waits until all that the command has left running has ended too, such as a `tee` with the last of
    /// its output. If this is dropped, the group must be killed.
    pub async fn emptied(&mut self) {
        let mut pause = Duration::from_millis(1);
        loop {
            match self.is_watchdog_alone().await {
                Ok(true) => {
                    self.own_id = self.id;
                    return;
                }
                Err(_) if !self.has_members() => return self.died().await,
                Ok(false) | Err(_) => sleep(pause).await,
            }
            pause = (2 * pause).min(Duration::from_millis(20));
        }
    }

    async fn is_watchdog_alone(&mut self) -> io::Result<bool> {
        self.orders.write_all(watchdog::QUESTION.as_bytes()).await?;
        loop {
            match self.reports.read_u8().await? {
                answer @ (ALONE | NOT_ALONE) => return Ok(answer == ALONE),
                signal => self.was_terminated |= signal == Signal::SIGTERM as u8,
            }
        }
    }

    fn has_members(&self) -> bool {
        !self.is_gone && (has_members(self.id) || has_members(self.own_id))
    }

    /// Returns whether all of it is dead.
    pub async fn kill(&mut self) -> bool {
        timeout(DYING, self.died()).await.is_ok()
    }

    /// As [`kill`](Self::kill), for as long as that takes.
    pub async fn died(&mut self) {
        while self.has_members() {
            // The watchdog may have been out of the group at the last one.
            self.signal(Signal::SIGKILL);
            sleep(Duration::from_millis(2)).await;
        }
        self.is_gone = true;
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

/// As a shell reports it.
pub fn status_of(ended: ExitStatus) -> u8 {
    ended.code().or(ended.signal().map(|signal| 128 + signal)).unwrap_or(255) as u8
}
