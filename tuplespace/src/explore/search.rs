//! Choosing moves: all of them, random ones, or those of a schedule.

use std::collections::{HashSet, VecDeque};
use std::iter;

use super::schedule::Move;
use super::world::{Cast, Faults, World};
use super::{Cause, Failure, Findings, Program, Schedule};
use crate::{Error, Result};

/// Beyond this many, a queued state is kept as its schedule alone and rebuilt when its turn comes.
const MAX_QUEUED_WORLDS: usize = 20_000;

/// How to search. With no settings it injects no faults.
#[derive(Clone, Debug)]
#[must_use]
pub struct Explorer {
    crashes: usize,
    cancellations: usize,
    max_faults: usize,
    max_moves: usize,
    max_states: usize,
    prunes: bool,
    is_instant: bool,
}

impl Default for Explorer {
    fn default() -> Self {
        Self {
            crashes: 0,
            cancellations: 0,
            max_faults: usize::MAX,
            max_moves: 1000,
            max_states: 1_000_000,
            prunes: true,
            is_instant: false,
        }
    }
}

impl Explorer {
    /// A search with the default bounds and no faults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets up to `count` processes [crash](super::Ending::Crashed), each at any operation.
    pub fn crashes(mut self, count: usize) -> Self {
        self.crashes = count;
        self
    }

    /// Lets up to `count` processes be [cancelled](super::Ending::Cancelled), each before any
    /// operation, while it waits, or after it has happened but before its answer is seen.
    pub fn cancellations(mut self, count: usize) -> Self {
        self.cancellations = count;
        self
    }

    /// Allows up to `count` faults in all, each either a crash or a cancellation.
    pub fn faults(self, count: usize) -> Self {
        Self { crashes: count, cancellations: count, max_faults: count, ..self }
    }

    /// Follows no execution further than this; 1,000 by default.
    pub fn max_moves(self, max_moves: usize) -> Self {
        Self { max_moves, ..self }
    }

    /// Ends an exhaustive search after this many states; 1,000,000 by default.
    pub fn max_states(self, max_states: usize) -> Self {
        Self { max_states, ..self }
    }

    /// Follows every interleaving to its end, even through states seen before.
    pub fn without_pruning(self) -> Self {
        Self { prunes: false, ..self }
    }

    /// Lets time pass only while every process waits, as if operations took none.
    ///
    /// A [sleep](crate::Space::sleep) then stands for work of that length, and the clock tells how
    /// long the program takes. Executions in which an operation is slow are left out.
    pub fn instant_operations(self) -> Self {
        Self { is_instant: true, ..self }
    }

    /// Tries every execution within the bounds, shortest first, and stops at the first failure.
    pub fn explore(&self, program: &Program) -> Findings {
        let mut cast = Cast::new(program);
        loop {
            if let Some(findings) = self.breadth_first(&mut cast) {
                return findings;
            }
        }
    }

    /// Tries `runs` executions chosen at random, and stops at the first failure. The same seed
    /// gives the same executions.
    pub fn sample(&self, program: &Program, seed: u64, runs: usize) -> Findings {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut findings = Findings::new();
        // Faults are spread over the length of a run, which the one before gives away.
        let mut length = 1;
        for _ in 0..runs {
            let choose = |moves: &[Move], made: usize| {
                let wants_fault = random.usize(..=length) == 0;
                let (fitting, other) = self
                    .allowed(moves)
                    .partition::<Vec<Move>, _>(|next| next.is_fault() == wants_fault);
                random
                    .choice(fitting)
                    .or_else(|| random.choice(other))
                    .filter(|_| made < self.max_moves)
            };
            length = follow(self.budget(), &mut Cast::new(program), &mut findings, choose);
            if findings.failure.is_some() {
                return findings;
            }
        }
        Findings {
            gap: Some(format!("only {runs} random executions were tried, from seed {seed}")),
            ..findings
        }
    }

    fn allowed(&self, moves: &[Move]) -> impl Iterator<Item = Move> {
        let time_stands =
            self.is_instant && moves.iter().any(|next| *next != Move::Tick && !next.is_fault());
        moves.iter().copied().filter(move |next| !(time_stands && *next == Move::Tick))
    }

    fn budget(&self) -> Faults {
        let Self { crashes, cancellations, max_faults, .. } = *self;
        Faults {
            crashes,
            cancellations,
            in_all: max_faults.min(crashes.saturating_add(cancellations)),
        }
    }

    /// `None` if the program turned out to see more of the tuples' order than was kept apart.
    fn breadth_first(&self, cast: &mut Cast) -> Option<Findings> {
        let (order, mut findings, mut seen) = (cast.order, Findings::new(), HashSet::new());
        // For each state, the one before it and the move between them.
        let mut origins: Vec<Option<(usize, Move)>> = vec![None];
        let mut queue = VecDeque::from([(0, 0, None)]);
        while let Some((id, depth, world)) = queue.pop_front() {
            let path = || {
                let origins = iter::successors(origins[id], |(before, _)| origins[*before]);
                Vec::from_iter(origins.map(|(_, made)| made)).into_iter().rev().collect()
            };
            let mut world: Box<World> =
                world.unwrap_or_else(|| Box::new(rebuild(self.budget(), path(), cast)));
            let moves = world.moves(cast);
            if let Err(cause) = findings.note(&mut world, &moves, cast) {
                findings.fail(cause, Schedule { faults: self.budget(), moves: path() }, cast);
                break;
            }
            for next in self.allowed(&moves) {
                if depth == self.max_moves {
                    findings.gap = Some(format!("some executions go on past {depth} moves"));
                    break;
                }
                let mut after = world.clone();
                after.make(next, cast);
                if cast.order != order {
                    return None;
                }
                if self.prunes && !seen.insert(after.fingerprint(order)) {
                    continue;
                }
                if origins.len() >= self.max_states {
                    findings.gap = Some(format!("there are more than {} states", self.max_states));
                    break;
                }
                queue.push_back((
                    origins.len(),
                    depth + 1,
                    (queue.len() < MAX_QUEUED_WORLDS).then_some(after),
                ));
                origins.push(Some((id, next)));
            }
        }
        Some(findings)
    }
}

impl Schedule {
    /// Runs the one execution that this describes.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the schedule has a move that `program` cannot make.
    pub fn replay(&self, program: &Program) -> Result<Findings> {
        let mut findings =
            Findings { gap: Some("only one execution was tried".into()), ..Findings::new() };
        let choose = |moves: &[Move], made| {
            self.moves.get(made).copied().filter(|next| moves.contains(next))
        };
        match follow(self.faults, &mut Cast::new(program), &mut findings, choose) {
            made if made == self.moves.len() => Ok(findings),
            made => Err(Error::Invalid(format!(
                "move {} of the schedule does not fit the program",
                made + 1
            ))),
        }
    }
}

fn rebuild(faults: Faults, moves: Vec<Move>, cast: &mut Cast) -> World {
    let mut world = World::new(faults, cast);
    moves.into_iter().for_each(|next| world.make(next, cast));
    world
}

/// Runs one execution for as long as `choose` gives moves, and returns how many were made.
fn follow(
    faults: Faults,
    cast: &mut Cast,
    findings: &mut Findings,
    mut choose: impl FnMut(&[Move], usize) -> Option<Move>,
) -> usize {
    let (mut world, mut made) = (World::new(faults, cast), Vec::new());
    loop {
        let moves = world.moves(cast);
        if let Err(cause) = findings.note(&mut world, &moves, cast) {
            findings.fail(cause, Schedule { faults, moves: made.clone() }, cast);
            return made.len();
        }
        let Some(next) = choose(&moves, made.len()) else { return made.len() };
        world.make(next, cast);
        made.push(next);
    }
}

impl Findings {
    fn note(&mut self, world: &mut World, moves: &[Move], cast: &Cast) -> Result<(), Cause> {
        self.states += 1;
        let outcome = world.judge(moves, cast)?;
        self.histories += usize::from(outcome.is_some());
        self.outcomes.extend(outcome);
        Ok(())
    }

    /// Runs the failing execution once more, to tell its story.
    fn fail(&mut self, cause: Cause, schedule: Schedule, cast: &mut Cast) {
        cast.trace = Some(Vec::new());
        rebuild(schedule.faults, schedule.moves.clone(), cast);
        self.failure =
            Some(Failure { cause, trace: cast.trace.take().unwrap_or_default(), schedule });
        self.gap = Some("the search stopped at a failure".into());
    }
}
