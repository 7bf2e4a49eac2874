//! What is to be explored.

use std::fmt;
use std::pin::Pin;
use std::rc::Rc;

use super::State;
use crate::{BoxError, IntoValue, Space, Tuple, Value};

pub(super) type Running = Pin<Box<dyn Future<Output = Result<Value, BoxError>>>>;

/// Processes, and what must hold of them.
#[derive(Default)]
#[must_use]
pub struct Program {
    pub(super) processes: Vec<Source>,
    pub(super) invariants: Vec<Invariant>,
}

pub(super) struct Source {
    pub name: String,
    pub phase: Phase,
    pub start: Box<dyn Fn(Space) -> Running>,
}

/// Only in the main phase do processes interleave or suffer faults.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Setup,
    Main,
    Finally,
}

pub(super) struct Invariant {
    pub name: String,
    pub holds: Box<dyn Fn(&State) -> bool>,
}

impl Program {
    /// A program with no processes, on an empty space.
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts these tuples before the processes start.
    pub fn tuples(self, tuples: impl IntoIterator<Item = impl Into<Tuple>>) -> Self {
        let tuples: Vec<Tuple> = tuples.into_iter().map(Into::into).collect();
        self.setup(async move |space| Ok(space.out_all(tuples.clone()).await?))
    }

    /// Runs `body` by itself, with no faults, before the processes start.
    pub fn setup(self, body: impl AsyncFn(Space) -> Result<(), BoxError> + 'static) -> Self {
        self.add("setup".into(), Phase::Setup, body)
    }

    /// Adds a process. What it returns is its [`Ending`](super::Ending) in the outcomes, and an
    /// error or a panic is a [`Failure`](super::Failure).
    pub fn process<T: IntoValue>(
        self,
        name: &str,
        body: impl AsyncFn(Space) -> Result<T, BoxError> + 'static,
    ) -> Self {
        self.add(name.into(), Phase::Main, body)
    }

    /// Adds `count` processes, each of which is given its number. They are named `name0`, `name1`, ...
    pub fn processes<T: IntoValue>(
        self,
        name: &str,
        count: usize,
        body: impl AsyncFn(Space, usize) -> Result<T, BoxError> + 'static,
    ) -> Self {
        let body = Rc::new(body);
        (0..count).fold(self, |program, number| {
            let body = Rc::clone(&body);
            program
                .process(&format!("{name}{number}"), async move |space| body(space, number).await)
        })
    }

    /// Runs `body` by itself, with no faults, once every process has ended. For last assertions.
    pub fn finally(self, body: impl AsyncFn(Space) -> Result<(), BoxError> + 'static) -> Self {
        self.add("finally".into(), Phase::Finally, body)
    }

    /// Requires `holds` of every state after the setup.
    pub fn invariant(mut self, name: &str, holds: impl Fn(&State) -> bool + 'static) -> Self {
        self.invariants.push(Invariant { name: name.into(), holds: Box::new(holds) });
        self
    }

    fn add<T: IntoValue>(
        mut self,
        name: String,
        phase: Phase,
        body: impl AsyncFn(Space) -> Result<T, BoxError> + 'static,
    ) -> Self {
        let body = Rc::new(body);
        let start = move |space| -> Running {
            let body = Rc::clone(&body);
            Box::pin(async move { Ok(body(space).await?.into_value()?) })
        };
        self.processes.push(Source { name, phase, start: Box::new(start) });
        self
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.processes.iter().map(|process| &process.name)).finish()
    }
}
