//! `linda lock`.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::task::Poll;
use std::time::{Duration, Instant};

use clap::Args;
use humantime::parse_duration;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::getpgrp;
use tokio::signal::unix::{SignalKind, signal};
use tuplespace::patterns::mutex::{Mutex, MutexGuard};
use tuplespace::patterns::rwlock::{ReadGuard, RwLock, WriteGuard};
use tuplespace::patterns::semaphore::{Permit, Semaphore};
use tuplespace::{Error, Result, Space};

use crate::client::{Connected, With, connected, deadline, within};
use crate::output::{Exit, Outcome};
use crate::process::Terminal;
use crate::process::group::{self, Event, Group};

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
    /// It gets the fencing number as LINDA_FENCE, and is killed if the lock is lost
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Beside the two that every command catches.
const PASSED_ON: [Signal; 4] = [Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2];

enum Guard {
    /// The mutex shuts out programs that use one, and the write lock those who share.
    Exclusive(#[expect(dead_code, reason = "it is only held")] MutexGuard, WriteGuard),
    Shared(ReadGuard),
    Permit(Permit),
}

impl Guard {
    async fn acquire(space: &Space, options: &Options) -> Result<Self> {
        let (name, deadline) = (&options.name, deadline(options.timeout));
        if let Some(permits) = options.permits {
            let semaphore = Semaphore::open(space, name, permits).await?;
            return semaphore.acquire().deadline(deadline).await.map(Self::Permit);
        }
        let lock = RwLock::open(space, name).await?;
        if options.shared {
            return lock.read().deadline(deadline).await.map(Self::Shared);
        }
        let mutex = Mutex::open(space, name).await?.lock().deadline(deadline).await?;
        Ok(Self::Exclusive(mutex, lock.write().deadline(deadline).await?))
    }

    fn fence(&self) -> Option<u64> {
        match self {
            Self::Exclusive(_, guard) => Some(guard.fence()),
            Self::Shared(_) => None,
            Self::Permit(permit) => Some(permit.fence()),
        }
    }

    async fn lost(&self) -> Error {
        match self {
            Self::Exclusive(_, guard) => guard.lost().await,
            Self::Shared(guard) => guard.lost().await,
            Self::Permit(permit) => permit.lost().await,
        }
    }
}

pub async fn run(With { mut own, mut client }: With<Options>) -> Outcome {
    group::check(&own.command)?;
    let began = Instant::now();
    client.patience = own.timeout;
    let (label, mut ended, mut had_terminal) = (client.label().map(String::from), None, false);
    connected(client, async |link| {
        // The command's own `linda` calls inherit it, which is how a ring of waits can be seen.
        let label =
            label.unwrap_or_else(|| format!("lock {} {}", own.name, link.space.unique_id()));
        let space = link.space.labelled(&label);
        own.timeout = own.timeout.map(|timeout| timeout.saturating_sub(began.elapsed()));
        let guard =
            link.signals.interrupt(within(own.timeout, Guard::acquire(&space, &own))).await?;
        let mut terminal = None;
        ended = Some(run_holding(link, &guard, &label, &own.command, &mut terminal).await?);
        had_terminal = terminal.is_some();
        Ok(())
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

/// The group is dead when this returns, and only then is the guard dropped.
async fn run_holding(
    link: &mut Connected,
    guard: &Guard,
    label: &str,
    words: &[OsString],
    terminal: &mut Option<Terminal>,
) -> Outcome<ExitStatus> {
    group::refuse_suspension()?;
    let mut command = group::command(words);
    command.env("LINDA_LABEL", label).env_remove("LINDA_FENCE");
    command.envs(guard.fence().map(|fence| ("LINDA_FENCE", fence.to_string())));
    let mut group = Group::start(&mut command).await?;
    // Caught only now, so that the command inherits what `nohup` has set.
    let catch = |kind: Signal| Ok((kind, signal(SignalKind::from_raw(kind as i32))?));
    let caught = PASSED_ON.into_iter().map(catch);
    let mut caught = caught.collect::<io::Result<Vec<_>>>().map_err(Exit::unknown)?;
    let (mut lost, mut wants_terminal) = (Box::pin(guard.lost()), false);
    loop {
        let other = std::future::poll_fn(|cx| {
            let first = caught
                .iter_mut()
                .find_map(|(kind, stream)| stream.poll_recv(cx).is_ready().then_some(*kind));
            first.map_or(Poll::Pending, Poll::Ready)
        });
        let passed_on = tokio::select! {
            biased;
            cause = &mut lost => {
                return Err(Exit::unknown(format!("the lock was lost, so the command was killed: {cause}")));
            }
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
        if wants_terminal && let Some(lent) = Terminal::lend(&group) {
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
