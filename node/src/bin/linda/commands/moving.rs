//! `linda space move` and `balance`, and showing moves as they happen.

use std::collections::BTreeSet;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use clap::Args;
use indicatif::ProgressBar;
use tuplespace::{Error, Map, Tuple, tuple};
use tuplespace_node::admin::{Event, Moved, Planned};

use crate::client::{With, admin};
use crate::output::{Exit, Outcome, Printer, counted, progress, say};

/// How often progress gets a line where there is no terminal for a bar.
const LINE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Move {
    /// The space, or a partition such as jobs/3
    #[arg(value_name = "SPACE")]
    name: String,
    /// The group that is to have it
    group: String,
}

#[derive(Args)]
pub struct Balance {
    /// Only print the moves
    #[arg(long)]
    dry_run: bool,
}

#[derive(Default)]
pub struct Display {
    bar: Option<ProgressBar>,
    last_line: Option<Instant>,
    has_moved: bool,
}

impl Display {
    pub fn show(&mut self, event: Event<'_>) {
        match event {
            Event::Progress { total: 0, .. } => {}
            Event::Progress { sent, total, .. } if io::stderr().is_terminal() => {
                self.bar
                    .get_or_insert_with(|| progress::moving(total))
                    .set_position(sent.min(total));
            }
            Event::Progress { space, sent, total } => {
                if self.last_line.get_or_insert_with(Instant::now).elapsed() >= LINE_INTERVAL {
                    say(format_args!("moving {space}: {} of {total} tuples", sent.min(total)));
                    self.last_line = None;
                }
            }
            Event::Moved(Moved { space, from, to, .. }) if from == to => {
                say(format_args!("{space} is in {to} already"));
            }
            Event::Moved(Moved { space, from, to, tuples, pause }) => {
                (self.bar, self.last_line, self.has_moved) = (None, None, true);
                let pause = pause.map(|pause| format!(", and a pause of {} ms", pause.as_millis()));
                let (tuples, pause) = (counted(*tuples, "tuple"), pause.unwrap_or_default());
                say(format_args!("moved {space} from {from} to {to}, with {tuples}{pause}"));
            }
        }
    }

    /// A failure after some of several moves is partly done.
    pub fn judge(&mut self, outcome: tuplespace::Result<()>) -> Outcome {
        self.bar = None;
        outcome.map_err(|error| self.ending(error.into()))
    }

    fn ending(&self, exit: Exit) -> Exit {
        if self.has_moved { exit.after_some_work() } else { exit }
    }
}

pub async fn move_space(With { own: Move { name, group }, client }: With<Move>) -> Outcome {
    let (mut display, mut is_empty) = (Display::default(), false);
    let mut tell = |event: Event<'_>| {
        is_empty = matches!(event, Event::Moved(Moved { tuples: 0, .. }));
        display.show(event);
    };
    let moved = admin(&client)?.move_space(&name, &group, &mut tell).await;
    if is_empty {
        say(format_args!("linda: {name} is empty; if you expected tuples, check its name"));
    }
    display.judge(moved)
}

pub async fn balance(With { own, client }: With<Balance>) -> Outcome {
    let (admin, mut display) = (admin(&client)?, Display::default());
    let (plan, silent) = admin.plan_balance().await?;
    if !silent.is_empty() {
        say(format_args!("linda: no answer from {}, which the plan leaves out", silent.join(", ")));
    }
    if plan.is_empty() {
        say(format_args!("no move would even out the groups"));
    }
    if own.dry_run {
        let mut printer = Printer::new(client.json).map_err(|error| Exit::cannot_print(&error))?;
        return printer.tuples(&Vec::from_iter(plan.iter().map(line))).await;
    }
    let (mut refused, mut not_relieved) = (0, BTreeSet::new());
    for planned in &plan {
        // The plan counts on the room that the earlier move would have made there.
        if not_relieved.contains(&planned.to) {
            refused += 1;
            not_relieved.insert(&planned.from);
            continue;
        }
        match admin.carry_out(planned, &mut |event| display.show(event)).await {
            // The same plan would stop there every time.
            Err(Error::Unavailable(cause)) => {
                (display.bar, refused) = (None, refused + 1);
                not_relieved.insert(&planned.from);
                say(format_args!("linda: {cause}"));
            }
            moved => display.judge(moved)?,
        }
    }
    if refused > 0 {
        let moves = counted(plan.len() as u64, "move");
        return Err(
            display.ending(Exit::not_applied(format!("{refused} of {moves} could not be made")))
        );
    }
    Ok(())
}

fn line(Planned { space, from, to, memory, load }: &Planned) -> Tuple {
    let facts = [("memory_bytes", memory.cast_signed()), ("calls_per_second", load.cast_signed())];
    tuple!["move", &space[..], &from[..], &to[..], Map::from_iter(facts)]
}
