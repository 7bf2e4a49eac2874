//! What a search reports.

use std::collections::BTreeSet;
use std::fmt;

use super::Schedule;
use crate::{Template, Tuple, Value, WaiterInfo};

/// The result of a search. `Display` gives a summary, or the failure with its trace.
#[derive(Clone, PartialEq, Eq)]
#[must_use]
pub struct Findings {
    pub(super) outcomes: BTreeSet<State>,
    pub(super) failure: Option<Failure>,
    /// Why some executions were not looked at.
    pub(super) gap: Option<String>,
    pub(super) states: usize,
    pub(super) histories: usize,
}

/// The space and the processes at one moment.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct State {
    pub(super) tuples: Vec<Tuple>,
    pub(super) endings: Vec<(String, Ending)>,
}

/// How a process ended.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// It returned this.
    Returned(Value),
    /// It stopped with no destructor run, and the space then ended its waits, claims and leases.
    Crashed,
    /// Its future was dropped.
    Cancelled,
}

/// An execution that went wrong. `Display` tells its story.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub(super) cause: Cause,
    pub(super) trace: Vec<String>,
    pub(super) schedule: Schedule,
}

/// What went wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The invariant of this name does not hold. If it panicked, the message follows the name.
    Invariant(String),
    /// A process returned an error, panicked, or did what an explored process may not.
    #[non_exhaustive]
    Process {
        /// Its name.
        name: String,
        /// The error or the panic's message.
        reason: String,
    },
    /// Nobody can move, and these calls still wait. Each is labelled with its process's name.
    Deadlock(Vec<WaiterInfo>),
}

impl Findings {
    pub(super) fn new() -> Self {
        Self { outcomes: BTreeSet::new(), failure: None, gap: None, states: 0, histories: 0 }
    }

    /// Whether every execution was covered, and none failed.
    pub fn is_verified(&self) -> bool {
        self.is_complete() && self.failure.is_none()
    }

    /// Whether every execution was covered. Not so if the search was random, reached a bound, or
    /// stopped at a failure.
    pub fn is_complete(&self) -> bool {
        self.gap.is_none()
    }

    /// The first failure. An exhaustive search finds one with the fewest moves.
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// The distinct states in which all processes had ended.
    pub fn outcomes(&self) -> impl ExactSizeIterator<Item = &State> {
        self.outcomes.iter()
    }

    /// How many states were visited.
    pub fn states(&self) -> usize {
        self.states
    }

    /// How many executions were followed to their end. [Without
    /// pruning](super::Explorer::without_pruning), that is the number of interleavings.
    pub fn histories(&self) -> usize {
        self.histories
    }
}

impl State {
    /// The visible tuples, sorted.
    pub fn tuples(&self) -> &[Tuple] {
        &self.tuples
    }

    /// How many visible tuples match.
    pub fn count(&self, template: impl Into<Template>) -> usize {
        let template = template.into();
        self.tuples.iter().filter(|tuple| template.matches(tuple)).count()
    }

    /// How the process of this name ended, if it has.
    pub fn ending(&self, process: &str) -> Option<&Ending> {
        self.endings().find(|(name, _)| *name == process).map(|(_, ending)| ending)
    }

    /// The processes that have ended, in the order in which they were added.
    pub fn endings(&self) -> impl Iterator<Item = (&str, &Ending)> {
        self.endings.iter().map(|(name, ending)| (&name[..], ending))
    }
}

impl Failure {
    /// What went wrong.
    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    /// The choices that lead to it.
    pub fn schedule(&self) -> &Schedule {
        &self.schedule
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Cause::Invariant(name) => writeln!(f, "the invariant {name:?} is broken")?,
            Cause::Process { name, reason } => {
                writeln!(f, "{} failed: {reason:?}", name.escape_debug())?
            }
            Cause::Deadlock(_) => writeln!(f, "deadlock")?,
        }
        (1..).zip(&self.trace).try_for_each(|(number, line)| writeln!(f, "{number:>4}. {line}"))?;
        if let Cause::Deadlock(waiters) = &self.cause {
            for WaiterInfo { label, description, .. } in waiters {
                writeln!(
                    f,
                    "{} waits for: {description}",
                    label.as_deref().unwrap_or("?").escape_debug()
                )?;
            }
        }
        write!(f, "schedule: {}", self.schedule)
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = format!("states: {}, outcomes: {}", self.states, self.outcomes.len());
        match (&self.failure, &self.gap) {
            (Some(failure), _) => write!(f, "FAILED: {failure}"),
            (None, Some(gap)) => write!(f, "INCOMPLETE: no failure found, but {gap} ({counts})"),
            (None, None) => write!(f, "complete: no execution fails ({counts})"),
        }
    }
}

/// As `Display`, so that a failed assertion tells the story.
impl fmt::Debug for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
