//! Starting child processes, and hearing of their ends.
//!
//! One task waits for them all, the orphans that this process inherits included. It shares its thread with
//! whoever starts one, so no end comes before somebody listens for it.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Mutex, PoisonError};

use nix::sys::signal::{SigSet, Signal};
use rustix::process::{WaitOptions, wait};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// `None` until the first child.
static RUNNING: Mutex<Option<BTreeMap<u32, oneshot::Sender<ExitStatus>>>> = Mutex::new(None);

pub fn spawn(command: &mut Command) -> io::Result<(Child, oneshot::Receiver<ExitStatus>)> {
    let mut running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
    if running.is_none() {
        start_reaping()?;
    }
    let (running, (sender, ended)) = (running.get_or_insert_default(), oneshot::channel());
    let child = command.spawn()?;
    running.insert(child.id(), sender);
    Ok((child, ended))
}

fn start_reaping() -> io::Result<()> {
    // A parent may have left the signal ignored, which discards every status, or blocked.
    let mut ends = signal(SignalKind::child())?;
    SigSet::from(Signal::SIGCHLD).thread_unblock()?;
    // A zombie still counts as a member of its group, and a container's first process may never wait for it.
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true).unwrap_or_default();
    tokio::spawn(async move {
        while ends.recv().await.is_some() {
            while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG) {
                let mut running = RUNNING.lock().unwrap_or_else(PoisonError::into_inner);
                let id = pid.as_raw_nonzero().get().cast_unsigned();
                if let Some(listener) = running.get_or_insert_default().remove(&id) {
                    _ = listener.send(ExitStatus::from_raw(status.as_raw()));
                }
            }
        }
    });
    Ok(())
}
