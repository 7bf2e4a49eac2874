//! `linda work`: its arguments. The queue is the library's.

mod source;
mod tally;
mod worker;

use std::env;
use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use tuplespace::patterns::queue::Queue;
use tuplespace::patterns::rate::RateLimiter;
use tuplespace::{Space, Template, Tuple, Value, template, tuple};

use self::source::Source;
use self::tally::Tally;
use self::worker::Worker;
use crate::client::{Client, Connected, With, connected};
use crate::input;
use crate::output::{Exit, Outcome};
use crate::process::job::Runner;
use crate::process::{group, program};

#[derive(Args)]
pub struct Options {
    /// The jobs
    #[arg(conflicts_with = "eval")]
    template: Option<String>,
    /// Serve the calls of `linda eval NAME` instead
    #[arg(long, value_name = "NAME")]
    eval: Option<String>,
    /// Add the job's fields after its tag to CMD's arguments: a string as it is, and others as JSON
    #[arg(long)]
    args: bool,
    /// Show what CMD prints; its results, if any, go in the file $LINDA_RESULTS
    #[arg(long)]
    passthrough: bool,
    /// Give CMD this worker's space, nodes and credentials, as --args and --passthrough do too
    #[arg(long)]
    inherit: bool,
    /// How many commands run at once
    #[arg(long, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,
    /// How often a job is tried before it is left as ("dead", JOB, REASON)
    #[arg(long, value_name = "N", default_value = "3")]
    attempts: NonZeroU32,
    /// How long a job rests after its first failure; it doubles with each, up to 5m
    #[arg(long, value_name = "D", default_value = "1s", value_parser = parse_duration)]
    backoff: Duration,
    /// Kill a command that takes longer, which fails its attempt
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Start at most so many in any such time, such as 10/s or 500/15m, between all workers of this template
    #[arg(long, value_name = "N/D", value_parser = rate)]
    rate: Option<(usize, Duration)>,
    /// Take first the job that is least in this field; the tag is field 0
    #[arg(long, value_name = "F", conflicts_with_all = ["greatest", "eval"])]
    least: Option<usize>,
    /// Take first the job that is greatest in this field
    #[arg(long, value_name = "F", conflicts_with = "eval")]
    greatest: Option<usize>,
    /// End once no job has come for this long, and none runs or rests anywhere
    #[arg(long, value_name = "D", num_args = 0..=1, default_missing_value = "0s", value_parser = idle_exit)]
    idle_exit: Option<IdleExit>,
    /// It gets a job as one line of JSON on standard input and as LINDA_1 and on, and prints one tuple a line
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// The time is optional, so what follows the flag may be the template.
#[derive(Clone)]
enum IdleExit {
    After(Duration),
    Template(String),
}

fn idle_exit(text: &str) -> Result<IdleExit, humantime::DurationError> {
    if text.trim_start().starts_with(['(', '[', '?']) {
        return Ok(IdleExit::Template(text.into()));
    }
    parse_duration(text).map(IdleExit::After)
}

fn rate(text: &str) -> Result<(usize, Duration), &'static str> {
    let rate = text.split_once('/').and_then(|(count, period)| {
        let period = parse_duration(period).or_else(|_| parse_duration(&format!("1{period}")));
        Some((
            count.parse().ok().filter(|count| *count > 0)?,
            period.ok().filter(|period| !period.is_zero())?,
        ))
    });
    rate.ok_or("expected a count and a time, such as 10/s or 500/15m")
}

impl Options {
    /// The jobs' template, and how long the worker may be idle.
    fn jobs(&self) -> Outcome<(Template, Option<Duration>)> {
        let (misplaced, idle_exit) = match &self.idle_exit {
            Some(IdleExit::Template(text)) => (Some(text), Some(Duration::ZERO)),
            Some(IdleExit::After(time)) => (None, Some(*time)),
            None => (None, None),
        };
        let template = match (&self.eval, &self.template, misplaced) {
            (Some(name), None, None) => template!["eval.call", name, ?tuple],
            (None, Some(text), None) | (None, None, Some(text)) => input::template(text)?,
            _ => {
                return Err(Exit::bad_input(
                    "give one template, such as '(\"job\", ?)', or --eval NAME",
                ));
            }
        };
        match self.least.or(self.greatest) {
            Some(field) if template.fields().is_none_or(|fields| field >= fields.len()) => {
                Err(Exit::bad_input(format!("the template {template} has no field {field}")))
            }
            Some(_) if !template.fixes_tags() => {
                Err(Exit::bad_input("--least and --greatest need a template that names its tag"))
            }
            _ => Ok((template, idle_exit)),
        }
    }

    fn runner(&self, client: &Client) -> Runner {
        let is_stale = |name: &str| name == "RESULTS" || name.parse::<u64>().is_ok();
        let inherited = env::vars_os().map(|(name, _)| name);
        let stale = inherited.filter(|name| {
            name.to_str().and_then(|name| name.strip_prefix("LINDA_")).is_some_and(is_stale)
        });
        let mut environment = Vec::from_iter(stale.map(|name| (name, None)));
        if self.args || self.passthrough || self.inherit {
            environment
                .extend(client.environment().map(|(name, value)| (name.into(), Some(value))));
        }
        Runner {
            words: self.command.clone(),
            has_args: self.args,
            is_passthrough: self.passthrough,
            timeout: self.timeout,
            environment,
        }
    }

    /// The queue of some of the jobs, or of all.
    fn queue(
        &self,
        space: &Space,
        jobs: Template,
        rate: Option<&RateLimiter>,
        tally: &Arc<Tally>,
    ) -> tuplespace::Result<Queue<Tuple>> {
        let tally = Arc::clone(tally);
        let mut queue =
            Queue::matching(space, jobs)?.attempts(self.attempts.get()).backoff(self.backoff);
        if let Some(field) = self.least {
            queue = queue.least(field);
        }
        if let Some(field) = self.greatest {
            queue = queue.greatest(field);
        }
        if let Some(rate) = rate {
            queue = queue.rate(rate.clone());
        }
        if self.eval.is_some() {
            queue = queue.burying_as(failed_eval);
        }
        Ok(queue.on_notice(move |notice| tally.note(notice)))
    }
}

fn failed_eval(call: &Tuple, reason: &str) -> Tuple {
    let field = |index| call.get::<Value>(index).unwrap_or(Value::Null);
    tuple!["eval.failed", field(1), field(2), reason]
}

pub async fn run(With { own, mut client }: With<Options>) -> Outcome {
    let (template, idle_exit) = own.jobs()?;
    program::check(&own.command)?;
    let (runner, is_eval) = (own.runner(&client), own.eval.is_some());
    let tally = Arc::new(Tally::new(own.attempts.get(), &template, is_eval, &client));
    client.patience = Some(idle_exit.unwrap_or(Duration::MAX));
    connected(client, async |Connected { space, signals, .. }| {
        group::refuse_suspension()?;
        let limiter =
            |(turns, period)| RateLimiter::new(space, &template.to_string(), turns, period);
        let rate = own.rate.map(limiter).transpose()?;
        let queue_of = |jobs| own.queue(space, jobs, rate.as_ref(), &tally);
        let source = Source::new(space, &template, &queue_of, idle_exit)?;
        let worker = Worker::new(source, runner, &tally, is_eval);
        tally.show_during(space, worker.serve(own.jobs.get(), signals)).await
    })
    .await
}
