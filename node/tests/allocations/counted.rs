//! The common calls, with the allocations of the client and of its node counted.
//!
//! The node is a process of its own, so that each side has its own count.

use std::alloc::System;
use std::env;
use std::io::{self, BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use futures_util::future::join_all;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Claim, Credentials, Space, Template, Tuple, Wait, template, tuple};
use tuplespace_node::{Authority, Identity, Node, Role};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

pub const CALLS: usize = 12_800;

const NODE_CREDENTIALS: &str = "COUNTED_NODE";

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Put,
    Take,
    Claim,
    Completion,
    LockAndUnlock,
}

impl Call {
    /// In an order in which each finds what it needs.
    pub const ALL: [Self; 5] =
        [Self::Put, Self::Take, Self::Claim, Self::Completion, Self::LockAndUnlock];
}

pub fn allocations() -> usize {
    let stats = ALLOCATOR.stats();
    stats.allocations + stats.reallocations
}

/// In a process that [`CountedNode::start`] has started, serves until its input ends, and returns true.
pub fn served() -> bool {
    let Ok(pem) = env::var(NODE_CREDENTIALS) else { return false };
    let node = Node::in_memory(Credentials::from_pem(pem).unwrap());
    let node = node.listen(([127, 0, 0, 1], 0)).start().unwrap();
    println!("answer: {}", node.address());
    io::stdin().lines().for_each(|_| println!("answer: {}", allocations()));
    true
}

pub struct CountedNode {
    process: Child,
    answers: Lines<BufReader<ChildStdout>>,
}

impl CountedNode {
    /// `command` must lead to [`served`].
    pub fn start(command: &mut Command) -> (Self, Space) {
        let identity = Identity::new("node", Role::Node);
        let pem = Authority::generate().unwrap().issue_pem(&identity).unwrap();
        command.env(NODE_CREDENTIALS, &pem).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut node = Self { process, answers };
        let connect = Space::connect(node.answer()).timeout(std::time::Duration::from_secs(60));
        (node, connect.credentials(Credentials::from_pem(pem).unwrap()).wait().unwrap())
    }

    fn answer(&mut self) -> String {
        let answer = |line: io::Result<String>| Some(line.ok()?.split_once("answer: ")?.1.into());
        self.answers.find_map(answer).expect("the node answers")
    }

    pub fn allocations(&mut self) -> usize {
        writeln!(self.process.stdin.as_mut().unwrap()).unwrap();
        self.answer().parse().unwrap()
    }
}

impl Drop for CountedNode {
    fn drop(&mut self) {
        _ = self.process.wait();
    }
}

/// Its tuple and template are built once, so that only the library's work counts.
pub struct Workload {
    space: Space,
    item: Tuple,
    any_item: Template,
    tasks: Vec<(Mutex, Vec<Claim>)>,
}

impl Workload {
    /// So many `tasks` each have one call open at a time.
    pub fn new(space: Space, tasks: usize) -> Self {
        let item = tuple!["queue", &[7u8; 32][..]];
        // The puts bring enough for the takes, and these are for the claims.
        space.out_all(vec![item.clone(); CALLS]).wait().unwrap();
        let mutex = |nth: usize| Mutex::open(&space, &nth.to_string()).wait().unwrap();
        let tasks = (0..tasks).map(|nth| (mutex(nth), Vec::with_capacity(CALLS / tasks))).collect();
        Self { space, item, any_item: template!["queue", ?bytes], tasks }
    }

    /// Makes [`CALLS`] of them.
    pub fn run(&mut self, call: Call) {
        let Self { space, item, any_item, tasks } = self;
        let each = CALLS / tasks.len();
        let task = async |(mutex, claims): &mut (Mutex, Vec<Claim>)| {
            for _ in 0..each {
                match call {
                    Call::Put => space.out(item.clone()).await?,
                    Call::Take => drop(space.in_(&*any_item).await?),
                    Call::Claim => claims.push(space.claim(&*any_item).await?),
                    Call::Completion => claims.pop().unwrap().consume().await?,
                    Call::LockAndUnlock => mutex.lock().await?.unlock().await?,
                }
            }
            tuplespace::Result::<()>::Ok(())
        };
        join_all(tasks.iter_mut().map(&task)).wait().into_iter().for_each(Result::unwrap);
    }

    /// The allocations for each call in this process, and in the node if there is one.
    pub fn count(&mut self, call: Call, mut node: Option<&mut CountedNode>) -> [f64; 2] {
        let mut totals = || [allocations(), node.as_mut().map_or(0, |node| node.allocations())];
        let before = totals();
        self.run(call);
        let after = totals();
        [0, 1].map(|side| (after[side] - before[side]) as f64 / CALLS as f64)
    }
}
