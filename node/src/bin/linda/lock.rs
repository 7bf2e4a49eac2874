//! `linda lock` and `linda barrier`.

use std::ffi::OsString;
use std::io;
use std::task::Poll;
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpgrp, tcgetpgrp, tcsetpgrp};
use tokio::signal::unix::{SignalKind, signal};
use tuplespace::patterns::barrier::Barrier;
use tuplespace::patterns::mutex::{Mutex, MutexGuard};
use tuplespace::patterns::rwlock::{ReadGuard, RwLock, WriteGuard};
use tuplespace::patterns::semaphore::{Permit, Semaphore};
use tuplespace::{Error, Result, Space};

use crate::args::{self, With};
use crate::client::{Shell, connected, within};
use crate::exit::{Exit, Outcome};
use crate::group::{self, Group};

/// Beside the two that every command catches.
const PASSED_ON: [Signal; 4] = [Signal::SIGHUP, Signal::SIGQUIT, Signal::SIGUSR1, Signal::SIGUSR2];

enum Guard {
    /// The mutex shuts out programs that use one, and the write lock those who share.
    Exclusive(#[expect(dead_code, reason = "it is only held")] MutexGuard, WriteGuard),
    Shared(ReadGuard),
    Permit(Permit),
}

fn deadline(timeout: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(timeout?)
}

impl Guard {
    async fn acquire(space: &Space, options: &args::Lock) -> Result<Self> {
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

pub async fn lock(With { own, client }: With<args::Lock>) -> Outcome {
    let label = client.label.clone();
    connected(client, async |shell| {
        // The command's own `linda` calls inherit it, which is how a ring of waits can be seen.
        let label =
            label.unwrap_or_else(|| format!("lock {} {}", own.name, shell.space.unique_id()));
        let space = shell.space.labelled(&label);
        let guard =
            shell.signals.interrupt(within(own.timeout, Guard::acquire(&space, &own))).await?;
        match run_holding(shell, &guard, &label, &own.command).await? {
            0 => Ok(()),
            status => Err(Exit { status, message: None }),
        }
    })
    .await
}

/// The group is dead when this returns, and only then is the guard dropped.
async fn run_holding(
    shell: &mut Shell,
    guard: &Guard,
    label: &str,
    words: &[OsString],
) -> Outcome<u8> {
    let mut command = group::command(words);
    command.env("LINDA_LABEL", label).env_remove("LINDA_FENCE");
    command.envs(guard.fence().map(|fence| ("LINDA_FENCE", fence.to_string())));
    let mut group = Group::start(&mut command).await?;
    // Caught only now, so that the command inherits what `nohup` has set.
    let catch = |it: Signal| Ok((it, signal(SignalKind::from_raw(it as i32))?));
    let caught = PASSED_ON.into_iter().chain([Signal::SIGCHLD]).map(catch);
    let mut caught = caught.collect::<io::Result<Vec<_>>>().map_err(Exit::unknown)?;
    let (terminal, mut lost) = (Terminal::lend(&group), Box::pin(guard.lost()));
    loop {
        let other = std::future::poll_fn(|cx| {
            let first = caught
                .iter_mut()
                .find_map(|(it, stream)| stream.poll_recv(cx).is_ready().then_some(*it));
            first.map_or(Poll::Pending, Poll::Ready)
        });
        tokio::select! {
            biased;
            cause = &mut lost => {
                return Err(Exit::unknown(format!("the lock was lost, so the command was killed: {cause}")));
            }
            ended = group.child.wait() => return ended.map(group::status_of).map_err(Exit::unknown),
            number = shell.signals.next() => Signal::try_from(i32::from(number)).into_iter().for_each(|it| group.signal(it)),
            signal = other => match signal {
                // Suspended, it would keep both the lock and the terminal for ever.
                Signal::SIGCHLD => terminal.iter().for_each(|_| group.signal(Signal::SIGCONT)),
                signal => group.signal(signal),
            },
        }
    }
}

/// The terminal, while the command has it. Only its foreground group can read from it.
struct Terminal;

impl Terminal {
    fn lend(group: &Group) -> Option<Self> {
        tcgetpgrp(io::stdin()).ok().filter(|foreground| *foreground == getpgrp())?;
        // Or else taking it back would suspend this process.
        SigSet::from(Signal::SIGTTOU).thread_block().ok()?;
        tcsetpgrp(io::stdin(), group.id).ok()?;
        group.signal(Signal::SIGCONT);
        Some(Self)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        _ = tcsetpgrp(io::stdin(), getpgrp());
    }
}

pub async fn barrier(With { own, client }: With<args::Barrier>) -> Outcome {
    connected(client, async |shell| {
        let pass = async {
            let (deadline, barrier) =
                (deadline(own.timeout), Barrier::open(&shell.space, &own.name, own.parties).await?);
            barrier.arrive().deadline(deadline).await.map(drop)
        };
        shell.signals.interrupt(within(own.timeout, pass)).await
    })
    .await
}
