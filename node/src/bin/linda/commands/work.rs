//! `linda work`.

use std::ffi::OsString;
use std::mem;
use std::num::{NonZeroU32, NonZeroUsize};
use std::pin::pin;
use std::time::Duration;

use clap::Args;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use humantime::parse_duration;
use tokio::time::sleep;
use tuplespace::{Claim, Error, Report, Space, Step, Template, Tuple, Value, template, tuple};

use crate::client::{Connected, With, connected};
use crate::input;
use crate::output::{Exit, Outcome, say};
use crate::process::{Signals, group, job};

#[derive(Args)]
pub struct Options {
    /// The jobs
    #[arg(required_unless_present = "eval", conflicts_with = "eval")]
    template: Option<String>,
    /// Serve the calls of `linda eval NAME` instead
    #[arg(long, value_name = "NAME")]
    eval: Option<String>,
    /// How often a job is tried before it is left as ("dead", JOB, REASON)
    #[arg(long, value_name = "N", default_value = "3")]
    attempts: NonZeroU32,
    /// How long a job rests after its first failure; it doubles with each, up to 5m
    #[arg(long, value_name = "D", default_value = "1s", value_parser = parse_duration)]
    backoff: Duration,
    /// How many commands run at once
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// End once no job has come for this long, and none is claimed by anybody
    #[arg(long, value_name = "D", num_args = 0..=1, default_missing_value = "0s", value_parser = parse_duration)]
    idle_exit: Option<Duration>,
    /// It gets a job as one line of JSON on standard input, and prints one tuple a line
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub(super) const DEAD: &str = "dead";
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// Between two tries while the cluster is out of reach, and two looks at others' claims.
const PAUSE: Duration = Duration::from_millis(250);

struct Worker<'a> {
    space: &'a Space,
    template: Template,
    options: &'a Options,
}

/// A worker outlives an outage. What it had claimed has gone back by itself.
fn unless_passing(error: Error) -> Outcome {
    match error {
        Error::LeaseLost | Error::ClaimLost | Error::Unavailable(_) | Error::OutcomeUnknown(_) => {}
        Error::Limit(limit) if limit.is_transient() => {}
        lasting => return Err(lasting.into()),
    }
    say(format_args!("linda: {error}; going on"));
    Ok(())
}

pub async fn run(With { own, client }: With<Options>) -> Outcome {
    let template = match &own.eval {
        Some(name) => template!["eval.call", name, ?tuple],
        None => input::template(own.template.as_deref().unwrap_or_default())?,
    };
    group::check(&own.command)?;
    connected(client, async |Connected { space, signals, .. }| {
        group::refuse_suspension()?;
        Worker { space, template, options: &own }.serve(signals).await
    })
    .await
}

/// What a worker wakes up to.
enum Event {
    Signal(u8),
    /// With the claim, if the job is to be tried again.
    Attempted(Outcome<Option<Claim>>),
    Rested,
    /// With none, if the work has dried up.
    Claimed(Outcome<Option<Claim>>),
}

impl Worker<'_> {
    async fn serve(&self, signals: &mut Signals) -> Outcome {
        let (mut running, mut resting) = (FuturesUnordered::new(), FuturesUnordered::new());
        // It outlives the other branches, since dropping a claim that was granted costs an attempt.
        let mut next = pin!(self.next());
        let mut ending: Option<Outcome> = None;
        loop {
            if running.is_empty()
                && let Some(outcome) = ending.take()
            {
                return outcome;
            }
            let has_room = ending.is_none() && running.len() < self.options.jobs.get();
            let event = tokio::select! {
                biased;
                signal = signals.next() => Event::Signal(signal),
                Some(outcome) = running.next() => Event::Attempted(outcome),
                Some(()) = resting.next() => Event::Rested,
                outcome = &mut next, if has_room => Event::Claimed(outcome),
            };
            match event {
                Event::Signal(signal) if ending.is_some() => return Err(Exit::signalled(signal)),
                Event::Signal(_) | Event::Claimed(Ok(None)) => ending = Some(Ok(())),
                Event::Attempted(Err(exit)) | Event::Claimed(Err(exit)) => ending = Some(Err(exit)),
                Event::Attempted(Ok(Some(claim))) => resting.push(self.rest(claim)),
                Event::Attempted(Ok(None)) | Event::Rested => {}
                Event::Claimed(Ok(Some(claim))) => {
                    next.set(self.next());
                    running.push(self.attempt(claim));
                }
            }
            if ending.is_some() {
                // This withdraws the wait for a job.
                next.set(self.next());
            }
        }
    }

    /// The next job, or `None` if the work has dried up.
    async fn next(&self) -> Outcome<Option<Claim>> {
        let mut patience = self.options.idle_exit;
        loop {
            let mut claim = self.space.claim(&self.template);
            if let Some(time) = patience {
                claim = claim.timeout(time);
            }
            let error = match claim.await {
                Ok(claim) => return Ok(Some(claim)),
                Err(Error::Timeout) => match self.has_dried_up().await {
                    Ok(true) => return Ok(None),
                    other => other.err(),
                },
                Err(error) => Some(error),
            };
            if let Some(error) = error {
                unless_passing(error)?;
                sleep(PAUSE).await;
            }
            patience = patience.map(|time| time.max(PAUSE));
        }
    }

    /// A job that anybody has claimed may yet come back, or lead to more.
    async fn has_dried_up(&self) -> tuplespace::Result<bool> {
        let is_claimed = async || {
            let Report { claims, omitted_claims, .. } = self.space.inspect().await?;
            let is_listed = claims.iter().any(|claim| self.template.matches(&claim.tuple));
            Ok::<_, Error>(is_listed || omitted_claims > 0)
        };
        // Twice, since a job may be claimed or released between two looks.
        Ok(!is_claimed().await?
            && self.space.rdp(&self.template).await?.is_none()
            && !is_claimed().await?)
    }

    /// Returns the claim if the job is to be tried again.
    async fn attempt(&self, claim: Claim) -> Outcome<Option<Claim>> {
        let (attempt, attempts) = (claim.attempt(), self.options.attempts.get());
        let failure = if attempt <= attempts {
            self.run(&claim).await?
        } else {
            Some("its worker vanished".into())
        };
        let Some(reason) = failure else { return Ok(None) };
        let (job, quoted) = (claim.tuple().to_string(), Value::from(&reason[..]));
        let job = &job[..job.floor_char_boundary(200)];
        say(format_args!(
            "linda: attempt {} of {attempts} at {job} failed: {quoted}",
            attempt.min(attempts)
        ));
        if attempt < attempts {
            return Ok(Some(claim));
        }
        let letter = match &self.options.eval {
            Some(name) => tuple!["eval.failed", name, self.input(&claim)?, reason],
            None => tuple![DEAD, claim.tuple(), reason],
        };
        match self.finish(Step::new().complete(&claim).put(letter)).await {
            Err(refused @ Error::Limit(_)) => {
                say(format_args!(
                    "linda: {job} stays, since no dead letter can hold it: {refused}"
                ));
                Ok(Some(claim))
            }
            other => other.or_else(unless_passing).map(|()| None),
        }
    }

    fn input(&self, claim: &Claim) -> tuplespace::Result<Tuple> {
        if self.options.eval.is_some() { claim.tuple().get(2) } else { Ok(claim.tuple().clone()) }
    }

    /// Runs the command and completes the claim. Returns why the job failed, if it is still ours.
    async fn run(&self, claim: &Claim) -> Outcome<Option<String>> {
        let input = self.input(claim)?;
        let results = tokio::select! {
            cause = claim.lost() => return unless_passing(cause).map(|()| None),
            results = job::run(&self.options.command, claim, &input) => results?,
        };
        let results = match results {
            Ok(results) if self.options.eval.is_some() && results.len() != 1 => {
                return Ok(Some(format!("an eval has one result, not {}", results.len())));
            }
            Ok(results) => results,
            Err(reason) => return Ok(Some(reason)),
        };
        match self.finish(Step::new().complete(claim).put_all(results)).await {
            Err(refused @ Error::Limit(_)) => Ok(Some(refused.to_string())),
            other => other.or_else(unless_passing).map(|()| None),
        }
    }

    /// Runs a job's last step. A node that is short of memory is no fault of the job's, so it waits for that.
    async fn finish(&self, step: Step) -> tuplespace::Result<()> {
        let mut has_said = false;
        loop {
            match self.space.step(step.clone()).await {
                Err(Error::Limit(limit)) if limit.is_transient() => {
                    if !mem::replace(&mut has_said, true) {
                        say(format_args!("linda: {}; waiting for room", Error::Limit(limit)));
                    }
                    sleep(PAUSE).await;
                }
                other => return other.map(drop),
            }
        }
    }

    /// Keeps a failed job from every worker for a while, without taking up a place among the jobs.
    async fn rest(&self, claim: Claim) {
        let (first, doubled) = (self.options.backoff, 2u32.saturating_pow(claim.attempt() - 1));
        sleep(first.saturating_mul(doubled).min(MAX_BACKOFF.max(first))).await;
    }
}
