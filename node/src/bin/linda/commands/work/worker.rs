//! Running jobs side by side until the work dries up or a signal comes.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use nix::sys::signal::Signal;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tuplespace::patterns::queue::Job;
use tuplespace::{Error, Tuple};

use super::source::{PAUSE, Source};
use super::tally::Tally;
use crate::client::OVERTIME;
use crate::output::{Exit, Outcome, brief, say};
use crate::process::job::{Attempt, Runner, Slot, Verdict};
use crate::process::{Signals, pipes};

/// How many idle slots ask for a job at once. More would only load the node.
const ASKERS: usize = 8;

/// How long a command runs before its claim is watched. That spares short ones two calls, and is a tenth
/// of the margin of a lease of two seconds.
const UNWATCHED: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Phase {
    Working,
    /// It starts no more jobs.
    Finishing,
    /// The same, because it was told to stop. What fails now may have been told so too.
    Stopping,
    Killing,
}

pub struct Worker<'a> {
    source: Source<'a>,
    runner: Runner,
    tally: &'a Tally,
    is_eval: bool,
    phase: watch::Sender<Phase>,
    askers: Semaphore,
    /// That of the present outage, which is told once.
    last_error: RefCell<Option<Error>>,
}

/// The status of a command that the signal has ended.
const fn ended_by(signal: Signal) -> Option<u8> {
    Some(128 + signal as u8)
}

impl<'a> Worker<'a> {
    pub fn new(source: Source<'a>, runner: Runner, tally: &'a Tally, is_eval: bool) -> Self {
        let (phase, askers) = (watch::Sender::new(Phase::Working), Semaphore::new(ASKERS));
        Self { source, runner, tally, is_eval, phase, askers, last_error: RefCell::default() }
    }

    pub async fn serve(&self, jobs: usize, signals: &mut Signals) -> Outcome {
        // No system has more processes.
        let mut slots =
            FuturesUnordered::from_iter((0..jobs.min(1 << 16)).map(|_| self.fill_slot()));
        let mut outcome = Ok(());
        loop {
            let event = tokio::select! {
                biased;
                signal = signals.next() => Err(signal),
                ended = slots.next() => Ok(ended),
            };
            match event {
                Ok(None) => return outcome,
                Ok(Some(ended)) => {
                    self.enter(Phase::Finishing);
                    outcome = outcome.and(ended);
                }
                Err(_) if *self.phase.borrow() == Phase::Working => {
                    self.tally.stopping();
                    self.enter(Phase::Stopping);
                }
                Err(signal) => {
                    self.enter(Phase::Killing);
                    _ = timeout(OVERTIME, slots.count()).await;
                    return Err(Exit::signalled(signal));
                }
            }
        }
    }

    fn enter(&self, next: Phase) {
        if *self.phase.borrow() < next {
            self.phase.send_replace(next);
        }
    }

    async fn reaches(&self, phase: Phase) {
        _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    /// Runs one job after another.
    async fn fill_slot(&self) -> Outcome {
        let (mut slot, mut next) = (Slot::default(), self.next_unless_finishing().await?);
        while let Some(job) = next {
            let running = self.tally.start();
            let verdict = match self.run(&job, &mut slot).await {
                Ok(verdict) => verdict,
                Err(exit) => {
                    self.enter(Phase::Finishing);
                    _ = job.give_back().await;
                    return Err(exit);
                }
            };
            // With nothing to put it waits for no room, and can share a commit with the next claim.
            let is_brief = matches!(&verdict, Verdict::Done(results) if results.is_empty());
            let conclude = self.conclude(job, verdict, &slot).inspect(|concluded| {
                drop(running);
                if concluded.is_err() {
                    self.enter(Phase::Finishing);
                }
            });
            next = if is_brief {
                // Neither may be dropped half-way for the other's error.
                let (concluded, next) = join(conclude, self.next_unless_finishing()).await;
                concluded.and(next)?
            } else {
                conclude.await?;
                self.next_unless_finishing().await?
            };
        }
        Ok(())
    }

    async fn next_unless_finishing(&self) -> Outcome<Option<Job<Tuple>>> {
        tokio::select! {
            biased;
            () = self.reaches(Phase::Finishing) => Ok(None),
            next = self.next() => next,
        }
    }

    async fn next(&self) -> Outcome<Option<Job<Tuple>>> {
        let _asking = self.askers.acquire().await;
        loop {
            match self.source.next().await {
                Ok(job) => return Ok(job.inspect(|_| _ = self.last_error.take())),
                Err(error) => self.unless_passing(error)?,
            }
            sleep(PAUSE).await;
        }
    }

    async fn conclude(&self, job: Job<Tuple>, verdict: Verdict, slot: &Slot) -> Outcome {
        let ended = match verdict {
            Verdict::Done(results) if self.may_be_cut(&results, slot).await => {
                say(format_args!(
                    "linda: {} goes back, since the signal to stop may have cut its results",
                    brief(job.tuple())
                ));
                job.give_back().await
            }
            Verdict::Done(results) if self.is_eval && results.len() != 1 => {
                job.bury(&format!("an eval has one result, not {}", results.len())).await
            }
            Verdict::Done(results) => job.finish(results).await.inspect(|()| self.tally.done()),
            Verdict::Failed(reason, status) if !self.is_stopped_with(status).await => {
                job.fail(&reason).await
            }
            Verdict::Hopeless(reason) => job.bury(&reason).await,
            Verdict::Failed(..) | Verdict::Interrupted => {
                _ = job.give_back().await;
                Ok(())
            }
        };
        match ended {
            // Results that could never be put have made a dead letter.
            Ok(()) | Err(Error::Limit(_)) => Ok(()),
            Err(error) => self.unless_passing(error),
        }
    }

    /// An error is the worker's own, and ends it.
    async fn run(&self, job: &Job<Tuple>, slot: &mut Slot) -> Outcome<Verdict> {
        let input = if self.is_eval { job.tuple().get(2)? } else { job.tuple().clone() };
        let fields = &input.fields()[usize::from(!self.is_eval && input.tag().is_some())..];
        let attempt = Attempt { input: &input, fields, number: job.attempt(), fence: job.fence() };
        let mut loss = None;
        let lost = async {
            sleep(UNWATCHED).await;
            job.lost().await
        };
        let interruption = async {
            tokio::select! {
                cause = lost => loss = Some(cause),
                () = self.reaches(Phase::Killing) => {}
            }
        };
        let verdict = self.runner.run(slot, &attempt, interruption).await?;
        loss.map_or(Ok(()), |cause| self.unless_passing(cause))?;
        if matches!(verdict, Verdict::Failed(..))
            && self.runner.is_passthrough
            && pipes::is_output_closed()
        {
            return Err(Exit::cannot_print(&std::io::ErrorKind::BrokenPipe.into()));
        }
        Ok(verdict)
    }

    /// Whether a command that has failed with `status` did so in a shutdown. A supervisor signals every
    /// process, in any order.
    async fn is_stopped_with(&self, status: Option<u8>) -> bool {
        if [Signal::SIGTERM, Signal::SIGINT].map(ended_by).contains(&status) {
            _ = timeout(PAUSE, self.reaches(Phase::Stopping)).await;
        }
        status.is_some() && *self.phase.borrow() >= Phase::Stopping
    }

    /// Whether a shutdown has signalled every process of a command that has results to give.
    async fn may_be_cut(&self, results: &[Tuple], slot: &Slot) -> bool {
        let has_results = !self.runner.is_passthrough || !results.is_empty();
        has_results
            && slot.was_terminated()
            && self.is_stopped_with(ended_by(Signal::SIGTERM)).await
    }

    /// A worker outlives an outage. What it had claimed has gone back by itself.
    fn unless_passing(&self, error: Error) -> Outcome {
        match error {
            Error::LeaseLost
            | Error::ClaimLost
            | Error::Unavailable(_)
            | Error::OutcomeUnknown(_) => {}
            Error::Limit(limit) if limit.is_transient() => {}
            lasting => return Err(lasting.into()),
        }
        if self.last_error.replace(Some(error.clone())).as_ref() != Some(&error) {
            say(format_args!("linda: {error}; going on"));
        }
        Ok(())
    }
}
