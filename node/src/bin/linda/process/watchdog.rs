//! The first member of a command's process group: this program again, reading a pipe from its parent.
//!
//! When the pipe closes, even by `kill -9`, it kills the group. So no command runs on without its lock or
//! claim. Each line that it reads is the id of a new command, or asks whether the group has other members.
//! It writes a byte for each answer, and for each signal by which a terminal stops the group. If a supervisor
//! has sent the group SIGTERM, that goes before the next answer.

use std::io::{self, BufRead, IsTerminal, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::{Pid, getpgid, getpgrp, getppid, setpgid};

pub const FLAG: &str = "--keep-process-group";
pub const QUESTION: &str = "?\n";

/// Neither is a signal's number. It also writes the first once it is ready.
pub const ALONE: u8 = 0;
pub const NOT_ALONE: u8 = u8::MAX;

pub const STOPS: [Signal; 3] = [Signal::SIGTSTP, Signal::SIGTTIN, Signal::SIGTTOU];

/// This program, as the leader of a new group.
pub fn own_program() -> io::Result<Command> {
    // On Linux this is still there after an upgrade has replaced the file.
    let program =
        if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(program);
    command.arg0("linda").process_group(0).stderr(Stdio::null());
    Ok(command)
}

/// The watchdog's whole life. It removes the file `scratch`, and the folder that has it, at the end.
pub fn run(scratch: Option<PathBuf>) {
    // It leads no group unless `Group::new` made it, and then it must kill none.
    if getpgrp() != Pid::this() || io::stdin().is_terminal() {
        return;
    }
    // What is passed on to the command must not end it.
    _ = SigSet::all().thread_block();
    _ = std::thread::Builder::new().spawn(|| {
        let reported = SigSet::from_iter(STOPS);
        while reported.wait().is_ok_and(|signal| report(signal as u8).is_ok()) {}
    });
    // Caught on this thread, so that no answer can overtake the word of it.
    let was_terminated = Arc::new(AtomicBool::new(false));
    if signal_hook::flag::register(Signal::SIGTERM as i32, Arc::clone(&was_terminated)).is_ok() {
        _ = SigSet::from(Signal::SIGTERM).thread_unblock();
    }
    let answer = |byte| {
        if was_terminated.swap(false, SeqCst) {
            _ = report(Signal::SIGTERM as u8);
        }
        _ = report(byte);
    };
    let (mut command, mut refuge) = (None, None);
    _ = report(ALONE);
    for line in io::stdin().lock().lines().map_while(Result::ok) {
        match line.parse() {
            Ok(id @ 2..) => command = Some(Pid::from_raw(id)),
            _ if command.is_some_and(has_members) || !is_alone(&mut refuge) => answer(NOT_ALONE),
            _ => {
                command = None;
                answer(ALONE);
            }
        }
    }
    // The command may have made a group of its own, as `timeout` does.
    command.into_iter().for_each(|id| _ = killpg(id, Signal::SIGKILL));
    if let Some(scratch) = scratch {
        _ = (
            std::fs::remove_file(&scratch),
            scratch.parent().map(Path::to_owned).map(std::fs::remove_dir),
        );
    }
    _ = killpg(Pid::this(), Signal::SIGKILL);
}

pub fn has_members(group: Pid) -> bool {
    killpg(group, None) != Err(Errno::ESRCH)
}

fn report(byte: u8) -> io::Result<()> {
    io::stdout().write_all(&[byte]).and_then(|()| io::stdout().flush())
}

/// No call lists a group's members, so it steps into another for a moment and sees if its own remains.
fn is_alone(refuge: &mut Option<Pid>) -> bool {
    let own = Pid::this();
    *refuge = refuge.or_else(find_refuge);
    let is_alone = refuge.is_some_and(|refuge| setpgid(own, refuge).is_ok()) && !has_members(own);
    setpgid(own, own).is_ok() && is_alone
}

fn find_refuge() -> Option<Pid> {
    // The group of a container's first process may have no id in there. That of a child which is never
    // waited for will do.
    let of_parent = getpgid(Some(getppid())).ok().filter(|group| group.as_raw() > 0);
    of_parent.or_else(|| {
        let child =
            own_program().ok()?.arg("--version").stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        Some(Pid::from_raw(child.ok()?.id().cast_signed()))
    })
}
