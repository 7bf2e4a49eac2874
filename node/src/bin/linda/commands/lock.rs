//! `linda lock`.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::task::Poll;
use std::time::{Duration, Instant};

use clap::Args;
use humantime::parse_duration;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::getpgrp;
use tokio::signal::unix::{SignalKind, signal};
use tuplespace::patterns::named::{Guard, Mode};
use tuplespace::{Error, Put, Space, Step, Value, tuple};

use crate::client::{Connected, With, connected, within};
use crate::locks;
use crate::output::{Exit, Outcome, say};
use crate::process::group::{self, Event, Group, SURVIVES};
use crate::process::pipes::{self, GRACE};
use crate::process::{Terminal, program};

#[derive(Args)]
pub struct Options {
    /// The lock, which is made on first use
    name: String,
    /// Let this many hold it at once; all who use the name must give the same
    #[arg(long, value_name = "N", conflicts_with = "shared")]
    permits: Option<usize>,
    /// Hold it beside others who give --shared
    #[arg(long)]
    shared: bool,
    /// Give up after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// The status in place of that 1, to tell it from the command's own
    #[arg(long, value_name = "N")]
    busy_status: Option<u8>,
    /// Skip the command, with status 0, if it has succeeded under this lock within this time
    #[arg(long, value_name = "D", value_parser = parse_duration, conflicts_with_all = ["shared", "permits"])]
    once_per: Option<Duration>,
    /// Give the command this space, and these nodes and credentials
    #[arg(long)]
    inherit: bool,
    /// It gets the fencing number as LINDA_FENCE, and is killed if the lock is lost
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Beside the two that every command catches.
const PASSED_ON: [Signal; 4] = [Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2];

/// How long it waits before it looks whether the lock is broken.
const SUSPICION: Duration = Duration::from_secs(2);

pub async fn run(With { own, mut client }: With<Options>) -> Outcome {
    program::check(&own.command)?;
    let (deadline, mut command) = (client.wait_up_to(own.timeout), program::command(&own.command));
    if own.inherit {
        command.envs(client.environment());
    }
    let (label, mut ended, mut had_terminal) = (client.label().map(String::from), None, false);
    connected(client, async |link| {
        // The command's own `linda` calls inherit it, which is how a ring of waits can be seen.
        let label =
            label.unwrap_or_else(|| format!("lock {} {}", own.name, link.space.unique_id()));
        let space = link.space.labelled(&label);
        let Some(guard) = link.signals.interrupt(own.acquire(&space, deadline)).await? else {
            return Ok(());
        };
        command.env("LINDA_LABEL", label).env_remove("LINDA_FENCE");
        command.envs(guard.fence().map(|fence| ("LINDA_FENCE", fence.to_string())));
        let mut terminal = None;
        let (status, guard) = run_holding(link, guard, &mut command, &mut terminal).await?;
        (ended, had_terminal) = (Some(status), terminal.is_some());
        own.note_run(&space, status).await.map(|()| drop(guard))
    })
    .await?;
    // A shell stops its script on Ctrl-C only if it got that too, and its command died of it.
    if ended.and_then(|ended| ended.signal()) == Some(Signal::SIGINT as i32) {
        if had_terminal {
            _ = killpg(getpgrp(), Signal::SIGINT);
        }
        _ = signal_hook::low_level::emulate_default_handler(Signal::SIGINT as i32);
    }
    match ended.map_or(0, group::status_of) {
        0 => Ok(()),
        status => Err(Exit { status, message: None }),
    }
}

impl Options {
    fn mode(&self) -> Mode {
        match self.permits {
            Some(permits) => Mode::Permits(permits),
            None if self.shared => Mode::Shared,
            None => Mode::Exclusive,
        }
    }

    /// `None` if the command is not to run.
    async fn acquire(&self, space: &Space, deadline: Option<Instant>) -> Outcome<Option<Guard>> {
        let suspect = async {
            tokio::time::sleep(SUSPICION).await;
            self.tell_if_broken(space).await;
            std::future::pending().await
        };
        let began = Instant::now();
        let guard = tokio::select! {
            guard = within(deadline, Guard::acquire(space, &self.name, self.mode(), deadline)) => guard,
            never = suspect => never,
        };
        if matches!(guard, Err(Error::Timeout)) && began.elapsed() < SUSPICION {
            _ = tokio::time::timeout(SUSPICION, self.tell_if_broken(space)).await;
        }
        let guard = match (guard, self.busy_status) {
            (Err(Error::Timeout), Some(0)) => return Ok(None),
            (Err(error @ Error::Timeout), Some(status)) => {
                return Err(Exit { status, ..error.into() });
            }
            (guard, _) => guard?,
        };
        if self.once_per.is_some() && space.rdp(tuple![locks::RAN, &self.name]).await?.is_some() {
            say("linda: skipped, since the --once-per time of an earlier success is not over");
            return Ok(None);
        }
        Ok(Some(guard))
    }

    async fn tell_if_broken(&self, space: &Space) {
        if locks::is_broken(space, &self.name).await == Ok(true) {
            say(format_args!(
                "linda: the lock {} is broken, as by a copy or a drain; `linda release` mends it",
                Value::from(&self.name)
            ));
        }
    }

    /// The lock must still be held.
    async fn note_run(&self, space: &Space, status: ExitStatus) -> Outcome {
        let Some(period) = self.once_per.filter(|_| status.success()) else { return Ok(()) };
        let note = Put::from(tuple![locks::RAN, &self.name]).ttl(period).overdraw();
        let noted = space.step(Step::new().put(note)).await;
        noted.map(drop).map_err(|error| {
            Exit::unknown(format!("the command succeeded, but may run again too soon: {error}"))
        })
    }
}

/// The guard is dropped or returned only once the group is dead.
async fn run_holding(
    link: &mut Connected,
    guard: Guard,
    command: &mut Command,
    terminal: &mut Option<Terminal>,
) -> Outcome<(ExitStatus, Guard)> {
    group::refuse_suspension()?;
    let mut group = Group::new(None).await?;
    group
        .spawn(command)
        .await
        .map_err(|error| program::cannot_run(command.get_program(), &error))?;
    let ended = tokio::select! {
        biased;
        cause = guard.lost() => Err(cause),
        ended = see_out(link, &mut group, terminal) => Ok(ended),
    };
    let is_dead = group.kill().await;
    match ended {
        Ok(ended) if is_dead => Ok((ended?, guard)),
        Ok(ended) => {
            say(format_args!("linda: what the command left running {SURVIVES}"));
            Ok((ended?, guard))
        }
        Err(cause) if is_dead => {
            Err(Exit::unknown(format!("the lock was lost, so the command was killed: {cause}")))
        }
        Err(cause) => {
            // A goodbye would pass the lock on before the lease has ended.
            std::mem::forget(guard);
            Err(Exit::unknown(format!("the lock was lost ({cause}), but the command {SURVIVES}")))
        }
    }
}

/// Waits for the command, and then a while for what it has left running, which may have the last of its output.
async fn see_out(
    link: &mut Connected,
    group: &mut Group,
    terminal: &mut Option<Terminal>,
) -> Outcome<ExitStatus> {
    let status = supervise(link, group, terminal).await?;
    tokio::select! {
        () = group.emptied() => {}
        _ = link.signals.next() => {}
        () = pipes::grace() => say(format_args!("linda: ending what the command left running, after {GRACE:?}; its output may be cut")),
    }
    Ok(status)
}

/// Passes on signals and the terminal until the command ends.
async fn supervise(
    link: &mut Connected,
    group: &mut Group,
    terminal: &mut Option<Terminal>,
) -> Outcome<ExitStatus> {
    // Caught only now, so that the command inherits what `nohup` has set.
    let catch = |kind: Signal| Ok((kind, signal(SignalKind::from_raw(kind as i32))?));
    let caught = PASSED_ON.into_iter().map(catch);
    let mut caught = caught.collect::<io::Result<Vec<_>>>().map_err(Exit::unknown)?;
    let mut wants_terminal = false;
    loop {
        let other = std::future::poll_fn(|cx| {
            let first = caught
                .iter_mut()
                .find_map(|(kind, stream)| stream.poll_recv(cx).is_ready().then_some(*kind));
            first.map_or(Poll::Pending, Poll::Ready)
        });
        let passed_on = tokio::select! {
            biased;
            event = group.next() => match event.map_err(Exit::unknown)? {
                Event::Ended(status) => return Ok(status),
                Event::WantsTerminal => {
                    wants_terminal = true;
                    // If this is the command of another `linda lock`, that must lend it first.
                    Terminal::ask();
                    None
                }
            },
            number = link.signals.next() => Signal::try_from(i32::from(number)).ok(),
            signal = other => Some(signal),
            // A shell does not tell a running job that `fg` has given it the terminal.
            () = tokio::time::sleep(Duration::from_millis(50)), if wants_terminal => None,
        };
        if wants_terminal && let Some(lent) = Terminal::lend(group) {
            terminal.get_or_insert_with(|| Terminal(lent));
            wants_terminal = false;
            group.signal(Signal::SIGCONT);
        }
        // A stopped command would not act on it.
        passed_on
            .into_iter()
            .flat_map(|kind| [kind, Signal::SIGCONT])
            .for_each(|kind| group.signal(kind));
    }
}
