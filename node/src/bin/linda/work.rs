//! `linda work` and `linda revive`.

use std::io::{self, Write};
use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::sleep;
use tuplespace::{Claim, Error, Space, Step, Template, Tuple, Value, template, tuple};

use crate::args::{self, With};
use crate::client::{Shell, connected};
use crate::exit::{Exit, Outcome};
use crate::{group, input, job};

const DEAD: &str = "dead";
const MAX_BACKOFF: Duration = Duration::from_secs(300);

/// Between two tries while the cluster is out of reach, and two looks at others' claims.
const PAUSE: Duration = Duration::from_millis(250);

struct Worker<'a> {
    space: &'a Space,
    template: Template,
    options: &'a args::Work,
}

fn say(message: std::fmt::Arguments) {
    _ = writeln!(io::stderr(), "linda: {message}");
}

/// A worker outlives an outage. What it had claimed has gone back by itself.
fn unless_passing(error: Error) -> Outcome {
    match error {
        Error::LeaseLost | Error::ClaimLost | Error::Unavailable(_) | Error::OutcomeUnknown(_) => {
            say(format_args!("{error}; going on"));
            Ok(())
        }
        lasting => Err(lasting.into()),
    }
}

pub async fn work(With { own, client }: With<args::Work>) -> Outcome {
    let template = match &own.eval {
        Some(name) => template!["eval.call", name, ?tuple],
        None => input::template(own.template.as_deref().unwrap_or_default())?,
    };
    group::check(&own.command)?;
    connected(client, async |Shell { space, signals, .. }| {
group::refuse_suspension()?;
        let worker = Worker { space, template, options: &own };
        let (mut running, mut resting) = (FuturesUnordered::new(), FuturesUnordered::new());
        // It outlives the other branches, since dropping a claim that was granted costs an attempt.
        let mut next = pin!(worker.next());
        let mut ending: Option<Outcome> = None;
        loop {
            if running.is_empty()
                && let Some(outcome) = ending.take()
            {
                return outcome;
            }
            tokio::select! {
                biased;
                signal = signals.next() => {
                    if ending.replace(Ok(())).is_some() {
                        return Err(Exit::signalled(signal));
                    }
                    next.set(worker.next());
                }
                Some(done) = running.next() => match done {
                    Ok(failed) => resting.extend(Option::map(failed, |claim| worker.rest(claim))),
                    Err(exit) => {
ending = Some(Err(exit));
next.set(worker.next());
}
                },
                Some(()) = resting.next() => {}
                claimed = &mut next, if ending.is_none() && running.len() < own.jobs.get() => {
                    next.set(worker.next());
                    match claimed {
                        Ok(Some(claim)) => running.push(worker.attempt(claim)),
                        other => ending = Some(other.map(drop)),
                    }
                }
            }
        }
    })
    .await
}

impl Worker<'_> {
    /// The next job, or `None` if the work has dried up.
    async fn next(&self) -> Outcome<Option<Claim>> {
        let mut patience = self.options.idle_exit;
        loop {
            let claim = self.space.claim(&self.template);
            let error = match patience.into_iter().fold(claim, |it, time| it.timeout(time)).await {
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
            let claims = self.space.inspect().await?.claims;
            Ok::<_, Error>(claims.iter().any(|claim| self.template.matches(&claim.tuple)))
        };
        // Twice, since a job may be claimed or released between two looks.
        Ok(!is_claimed().await?
            && self.space.rdp(&self.template).await?.is_none()
            && !is_claimed().await?)
    }

    /// Returns the claim if the job is to be tried again.
    async fn attempt(&self, claim: Claim) -> Outcome<Option<Claim>> {
        let (attempt, attempts) = (claim.attempt(), self.options.attempts.get());
        let failure = match attempt <= attempts {
            true => self.run(&claim).await?,
            false => Some("its worker vanished".into()),
        };
        let Some(reason) = failure else { return Ok(None) };
        let (job, quoted) = (claim.tuple().to_string(), Value::from(&reason[..]));
        let job = &job[..job.floor_char_boundary(200)];
        say(format_args!(
            "attempt {} of {attempts} at {job} failed: {quoted}",
            attempt.min(attempts)
        ));
        if attempt < attempts {
            return Ok(Some(claim));
        }
        let letter = match &self.options.eval {
            Some(name) => tuple!["eval.failed", name, self.input(&claim)?, reason],
            None => tuple![DEAD, claim.tuple(), reason],
        };
        match self.space.step(Step::new().complete(&claim).put(letter)).await {
            Err(refused @ Error::Limit(_)) => {
                say(format_args!("{job} stays, since no dead letter can hold it: {refused}"));
                Ok(Some(claim))
            }
            other => other.map(drop).or_else(unless_passing).map(|()| None),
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
        match self.space.step(Step::new().complete(claim).put_all(results)).await {
            Err(refused @ Error::Limit(_)) => Ok(Some(refused.to_string())),
            other => other.map(drop).or_else(unless_passing).map(|()| None),
        }
    }

    /// Keeps a failed job from every worker for a while, without taking up a place among the jobs.
    async fn rest(&self, claim: Claim) {
        let (first, doubled) = (self.options.backoff, 2u32.saturating_pow(claim.attempt() - 1));
        sleep(first.saturating_mul(doubled).min(MAX_BACKOFF.max(first))).await;
    }
}

/// Puts back as many dead letters as there were at its start, since they may die again.
pub async fn revive(With { own, client }: With<args::Optional>) -> Outcome {
    let letters = template![DEAD, input::template(&own.template)?, ?str];
    connected(client, async |Shell { space, printer, signals }| {
        let mut revived = 0;
        let revive_all = async {
            for _ in 0..space.count(&letters).await? {
                let Some(letter) = space.try_claim(&letters).await? else { break };
                let job: Tuple = letter.tuple().get(1)?;
                letter.complete([job]).await?;
                revived += 1;
            }
            Ok::<_, Error>(())
        };
        let outcome = signals.interrupt(revive_all).await;
        outcome.map_err(|exit| if revived > 0 { exit.after_some_work() } else { exit })?;
        printer.text(&format!("{revived}\n")).await
    })
    .await
}
