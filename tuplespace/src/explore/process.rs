//! A process as a tree of its histories.
//!
//! A future cannot be copied, so a search cannot keep one for each state. But a process depends
//! only on its inputs, so each sequence of them need be run just once, and a state of the search
//! can name the process's state by a node of this tree.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use tuplespace_core::engine::{CallId, ClientId, Reply, Time};

use super::Ending;
use super::program::{Running, Source};
use super::recorder::{Recorder, Request};
use crate::{Result, Space, reason_if_failed};

pub(super) type NodeId = usize;

/// Where every process is before it has started.
pub(super) const ROOT: NodeId = 0;

/// A process that wakes itself this often in a row is taken to be spinning.
const MAX_YIELDS: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Input {
    Start(Time),
    Answer(Time, CallId, Result<Reply>),
    Cancel,
}

/// What a process does on one input, up to its next wait.
#[derive(PartialEq)]
pub(super) struct Reaction {
    pub requests: Vec<Rc<Request>>,
    pub reads_clock: bool,
    /// How it ended, or why it failed.
    pub end: Option<Result<Ending, String>>,
}

struct Node {
    parent: NodeId,
    input: Input,
    reaction: Reaction,
}

pub(super) struct Process<'a> {
    pub source: &'a Source,
    client: ClientId,
    epoch: Instant,
    /// Node `n` is at `n - 1`, since the root has no input.
    nodes: Vec<Node>,
    children: HashMap<(NodeId, Input), NodeId>,
    /// The latest run, and the node at which it stands.
    live: Option<(NodeId, Run)>,
}

impl<'a> Process<'a> {
    pub(super) fn new(source: &'a Source, client: ClientId, epoch: Instant) -> Self {
        Self { source, client, epoch, nodes: Vec::new(), children: HashMap::new(), live: None }
    }

    pub(super) fn react(&mut self, parent: NodeId, input: Input) -> (NodeId, &Reaction) {
        let key = (parent, input);
        let node = self.children.get(&key).copied().unwrap_or_else(|| {
            let node = self.nodes.len() + 1;
            let reaction = match self.run_to(parent) {
                Some(mut run) => {
                    let reaction = run.feed(&key.1);
                    self.live = Some((node, run));
                    reaction
                }
                None => {
                    let reason = "it behaved in two ways on the same replies".into();
                    Reaction { requests: Vec::new(), reads_clock: false, end: Some(Err(reason)) }
                }
            };
            self.nodes.push(Node { parent, input: key.1.clone(), reaction });
            self.children.insert(key, node);
            node
        });
        (node, &self.nodes[node - 1].reaction)
    }

    /// `None` if the process no longer does what it did before.
    fn run_to(&mut self, target: NodeId) -> Option<Run> {
        if let Some((_, run)) = self.live.take().filter(|live| live.0 == target) {
            return Some(run);
        }
        let node = |id: NodeId| id.checked_sub(1).map(|at| &self.nodes[at]);
        let path: Vec<_> =
            std::iter::successors(node(target), |child| node(child.parent)).collect();
        let mut run = Run::new(self.source, Recorder::new(self.client, self.epoch));
        path.iter().rev().all(|node| run.feed(&node.input) == node.reaction).then_some(run)
    }
}

struct Run {
    future: Option<Running>,
    recorder: Arc<Recorder>,
    woken: Arc<Woken>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Run {
    fn new(source: &Source, recorder: Recorder) -> Self {
        let recorder = Arc::new(recorder);
        let space = Space::without_threads(recorder.clone()).labelled(&source.name);
        Self { future: Some((source.start)(space)), recorder, woken: Arc::default() }
    }

    fn feed(&mut self, input: &Input) -> Reaction {
        match input {
            Input::Start(now) => self.recorder.set_time(*now),
            Input::Answer(now, call, answer) => {
                self.recorder.set_time(*now);
                self.recorder.answer(*call, answer.clone());
            }
            Input::Cancel => {}
        }
        let end = reason_if_failed(|| {
            let Some(mut future) = self.future.take().filter(|_| *input != Input::Cancel) else {
                return Ok(Some(Ending::Cancelled));
            };
            let waker = Waker::from(Arc::clone(&self.woken));
            for _ in 0..MAX_YIELDS {
                self.woken.0.store(false, Ordering::Relaxed);
                match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                    Poll::Ready(result) => return Ok(Some(Ending::Returned(result?))),
                    Poll::Pending if self.woken.0.load(Ordering::Relaxed) => {}
                    Poll::Pending if self.recorder.has_open_calls() => {
                        self.future = Some(future);
                        return Ok(None);
                    }
                    Poll::Pending => break,
                }
            }
            Err("it waits for something other than the space".into())
        });
        let requests = self.recorder.take_requests().into_iter().map(Rc::new).collect();
        Reaction { requests, reads_clock: self.recorder.take_clock_read(), end: end.transpose() }
    }
}

impl Drop for Run {
    /// A panic in a destructor is reported when the process is cancelled there, and not here.
    fn drop(&mut self) {
        self.feed(&Input::Cancel);
    }
}
