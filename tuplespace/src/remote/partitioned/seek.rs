//! Finding a match in whichever partition has one.
//!
//! It tries one partition, then asks all whether they have a match, and tries those that do. Only then
//! does it wait, in all at once. So a busy worker makes one call for a job, and takes none that it must
//! give back.

use std::time::{Duration, Instant};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tuplespace_core::engine::{Command, Count, Effect, Guard, Patience, Plain, Reply, Step};

use super::call::Caller;
use crate::{Error, Result, Template};

/// Before a partition that is down is asked again.
const PAUSE: Duration = Duration::from_millis(250);

struct Seek {
    caller: Caller,
    command: Command,
    patience: Patience,
    began: Instant,
    /// Whether it passes over the partitions that are out of reach. A timeout says nothing of those, but a
    /// try that finds no match does.
    may_skip: bool,
}

pub(super) async fn run(caller: Caller, command: Command, first: usize) -> Result<Reply> {
    let patience = match command {
        Command::Run { patience, .. } | Command::Plain(Plain::Match(_, _, patience)) => patience,
        _ => Patience::None,
    };
    let may_skip = patience != Patience::None && caller.is_any_linked();
    let seek = Seek { caller, command, patience, began: Instant::now(), may_skip };
    match (seek.look(first).await?, patience) {
        (Some(found), _) => Ok(found),
        (None, Patience::None) => Ok(seek.nothing()),
        (None, Patience::For(Duration::ZERO)) => Err(Error::Timeout),
        (None, _) => seek.wait().await,
    }
}

fn is_outage(error: &Error) -> bool {
    matches!(error, Error::Unavailable(_) | Error::LeaseLost)
}

fn unless_missed(reply: Reply) -> Option<Reply> {
    matches!(&reply, Reply::Fired(fired) if !fired.matches.is_empty()).then_some(reply)
}

fn with_patience(mut command: Command, patience: Patience) -> Command {
    command.set_patience(patience);
    command
}

impl Seek {
    fn nothing(&self) -> Reply {
        match self.command {
            Command::TakeMany { .. } => Reply::Page { tuples: Vec::new(), next: 0 },
            _ => Reply::NoMatch,
        }
    }

    /// Whether it may be given up under way. A take could be lost with its session, so it is not.
    fn is_harmless(&self) -> bool {
        self.command.effect() <= Effect::Leased
    }

    /// A command that runs if the real one may, and neither changes nor carries a tuple.
    fn lookout(&self) -> Command {
        let any = |template: &Template| {
            Step::guard(Guard::Count(Count { template: template.clone(), min: 1, below: None }))
        };
        let of_step = |step: &Step| match step.guards.first() {
            Some(Guard::Match(query, _)) => Some(any(query.template())),
            _ => None,
        };
        let steps = match &self.command {
            Command::Run { steps, .. } => steps.iter().filter_map(of_step).collect(),
            Command::Plain(Plain::Match(template, ..)) => vec![any(template)],
            Command::TakeMany { query, .. } => vec![any(query.template())],
            _ => Vec::new(),
        };
        Command::Run { steps, patience: Patience::None }
    }

    fn attempt(&self) -> Command {
        with_patience(self.command.clone(), Patience::None)
    }

    async fn try_in(&self, nth: usize) -> Result<Option<Reply>> {
        self.caller.call(nth, self.attempt()).await.map(unless_missed)
    }

    /// The outer `None` is for a partition that is out of reach.
    async fn try_if_linked(&self, nth: usize) -> Option<Result<Option<Reply>>> {
        if self.is_harmless() {
            Some(self.caller.call_if_linked(nth, self.attempt()).await?.map(unless_missed))
        } else if self.caller.is_linked(nth) {
            Some(self.try_in(nth).await)
        } else {
            None
        }
    }

    /// Goes once through all partitions.
    async fn look(&self, first: usize) -> Result<Option<Reply>> {
        let mut others = Vec::from_iter(self.caller.all());
        match self.try_if_linked(first).await {
            Some(Ok(None)) => _ = others.remove(first),
            Some(Err(error)) if is_outage(&error) => {}
            Some(found) => return found,
            None => {}
        }
        let mut asked = FuturesUnordered::from_iter(others.into_iter().map(|nth| self.ask(nth)));
        let mut outage = None;
        while let Some((nth, has_match)) = asked.next().await {
            let found = match has_match {
                Ok(true) if self.may_skip => self.try_if_linked(nth).await.unwrap_or(Ok(None)),
                Ok(true) => self.try_in(nth).await,
                other => other.map(|_| None),
            };
            match found {
                Ok(None) => {}
                Err(error) if is_outage(&error) => outage = Some(error),
                found => return found,
            }
        }
        outage.filter(|_| !self.may_skip).map_or(Ok(None), Err)
    }

    async fn ask(&self, nth: usize) -> (usize, Result<bool>) {
        let answer = if self.may_skip {
            self.caller.call_if_linked(nth, self.lookout()).await.unwrap_or(Ok(Reply::NoMatch))
        } else {
            self.caller.probe(nth, self.lookout()).await
        };
        (nth, answer.map(|reply| reply != Reply::NoMatch))
    }

    /// Reads and claims stand in every partition's line. Anything else could happen in two at once, so
    /// it waits until one has a match, and then tries there.
    async fn wait(&self) -> Result<Reply> {
        let waiter = if self.is_harmless() { self.command.clone() } else { self.lookout() };
        let wait_in = |nth| self.wait_in(nth, &waiter).map(move |answer| (nth, answer));
        let mut waits = FuturesUnordered::from_iter(self.caller.all().map(wait_in));
        while let Some((nth, answer)) = waits.next().await {
            if self.is_harmless() || answer.is_err() {
                return answer;
            }
            match self.try_if_linked(nth).await {
                Some(Ok(Some(found))) => return Ok(found),
                Some(Err(error)) if !is_outage(&error) => return Err(error),
                _ if self.time_left() == Patience::For(Duration::ZERO) => break,
                _ => waits.push(wait_in(nth)),
            }
        }
        Err(Error::Timeout)
    }

    /// Rides out the partition's outage for as long as another is within reach.
    async fn wait_in(&self, nth: usize, waiter: &Command) -> Result<Reply> {
        let caller = &self.caller;
        loop {
            match caller.call(nth, with_patience(waiter.clone(), self.time_left())).await {
                Err(error) if is_outage(&error) && caller.is_any_linked() => {
                    caller.sleep(PAUSE).await;
                }
                answer => return answer,
            }
        }
    }

    fn time_left(&self) -> Patience {
        match self.patience {
            Patience::For(timeout) => Patience::For(timeout.saturating_sub(self.began.elapsed())),
            endless => endless,
        }
    }
}
