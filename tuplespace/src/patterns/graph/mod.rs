//! Precedence graphs: each node runs once all that come before it have finished.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("graph", name, id, unfinished)` | The header of a run. |
//! | `("graph.node", id, node, awaited, successors)` | A node. It is ready when `awaited` is 0, and claimed while it runs. |
//! | `("graph.token", id, node)` | A predecessor of `node` has finished. Any worker may count it off. |
//! | `("graph.done", id, node, result)` | The node has finished. |
//! | `("graph.failed", id, node, reason)` | The node has failed, and no more will start. |
//!
//! **Invariant.** A node's `awaited` is the number of its unfinished predecessors plus its tokens.
//! A node finishes in one step, which completes its claim, puts its result and a token for each
//! successor, and updates the header.
//!
//! **A crash** of a worker gives its node to another, and the third on one node fails the run. A node
//! may thus run more than once, but has one result. Every tuple is leased to the [`Run`], so if that
//! is dropped they all vanish and the workers stop.
//!
//! ```
//! use tuplespace::patterns::graph::Graph;
//! use tuplespace::{Space, Wait};
//!
//! let graph = Graph::cobegin(["low", "high"]).edge("low", "sum").edge("high", "sum");
//! let results = graph.run(&Space::new(), |node| match node.name() {
//!     "low" => Ok((1..=50).sum()),
//!     "high" => Ok((51..=100).sum()),
//!     _ => Ok(node.result_of::<i64>("low").wait()? + node.result_of::<i64>("high").wait()?),
//! }).wait()?;
//! assert_eq!(results[2], ("sum".into(), 5050));
//! # Ok::<(), tuplespace::Error>(())
//! ```

mod run;
mod worker;

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;

pub use self::run::Run;
pub use self::worker::{Task, Worker};
use crate::{Error, Result};

const HEADER: &str = "graph";
const NODE: &str = "graph.node";
const TOKEN: &str = "graph.token";
const DONE: &str = "graph.done";
const FAILED: &str = "graph.failed";

/// Named nodes, and which must finish before which may start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Graph {
    successors: BTreeMap<String, BTreeSet<String>>,
}

impl Graph {
    /// A graph with no nodes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Nodes that may all run at once.
    pub fn cobegin(nodes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        nodes.into_iter().fold(Self::new(), |graph, node| graph.node(node.as_ref()))
    }

    /// First `fork`, then all `branches` at once, and then `join`.
    pub fn fork_join(
        fork: &str,
        branches: impl IntoIterator<Item = impl AsRef<str>>,
        join: &str,
    ) -> Self {
        branches.into_iter().fold(Self::new().edge(fork, join), |graph, branch| {
            graph.edge(fork, branch.as_ref()).edge(branch.as_ref(), join)
        })
    }

    /// Adds a node, unless it is there.
    pub fn node(mut self, name: &str) -> Self {
        self.successors.entry(name.into()).or_default();
        self
    }

    /// Says that `first` must finish before `then` may start, and adds either if it is new.
    pub fn edge(mut self, first: &str, then: &str) -> Self {
        self.successors.entry(first.into()).or_default().insert(then.into());
        self.node(then)
    }

    fn predecessors(&self) -> BTreeMap<&str, BTreeSet<&str>> {
        let mut all: BTreeMap<_, BTreeSet<_>> =
            self.successors.keys().map(|node| (&node[..], BTreeSet::new())).collect();
        for (node, successors) in &self.successors {
            successors.iter().for_each(|next| _ = all.entry(next).or_default().insert(&node[..]));
        }
        all
    }

    /// Each node with its number of predecessors. Fails with a cycle, if there is one.
    fn awaited(&self) -> Result<Vec<(&str, usize)>> {
        let mut left = self.predecessors();
        let counts = left.iter().map(|(node, before)| (*node, before.len())).collect();
        let mut ready = Vec::from_iter(
            left.iter().filter(|(_, before)| before.is_empty()).map(|(node, _)| *node),
        );
        while let Some(node) = ready.pop() {
            left.remove(node);
            for next in &self.successors[node] {
                let awaited = left.entry(next).or_default();
                awaited.remove(node);
                ready.extend(awaited.is_empty().then_some(&next[..]));
            }
        }
        // Each node that is left has a predecessor that is left, so going back leads into a cycle.
        let back = |from| std::iter::successors(from, |node: &&str| left[node].first().copied());
        let Some(start) = back(left.keys().next().copied()).nth(left.len()) else {
            return Ok(counts);
        };
        let cycle = back(Some(start)).skip(1).take_while_inclusive(|node| *node != start);
        let names =
            cycle.collect_vec().into_iter().rev().chain([start]).map(|node| format!("{node:?}"));
        Err(Error::Invalid(format!("the graph has a cycle: {}", names.format(" -> "))))
    }
}
