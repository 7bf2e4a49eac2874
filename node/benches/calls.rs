//! The allocations and instructions of one call: in a client, in its node, and in one process.
//!
//! valgrind counts the instructions of whole runs. Each run goes one kind of call further than the last.

#[path = "../tests/allocations/counted.rs"]
mod counted;

use std::path::Path;
use std::process::Command;
use std::{env, fs, mem};

use tuplespace::Space;

use self::counted::{CALLS, Call, CountedNode, Workload, served};

const TASKS: usize = 64;

fn this_program() -> Command {
    Command::new(env::current_exe().unwrap())
}

/// This program, with its count of instructions left in `file`.
fn under_valgrind(file: &Path) -> Command {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=cachegrind", "--cache-sim=no", "--log-file=/dev/null"]);
    valgrind.arg(format!("--cachegrind-out-file={}", file.display()));
    valgrind.arg(env::current_exe().unwrap());
    valgrind
}

fn instructions_in(file: &Path) -> Option<f64> {
    let counts = fs::read_to_string(file).ok()?;
    counts.lines().find_map(|line| line.strip_prefix("summary: "))?.trim().parse().ok()
}

/// Makes the first `kinds` kinds of call, through a node if that has a file for its count.
fn run_first(kinds: usize, node_file: Option<String>) {
    let node = node_file.map(|file| CountedNode::start(&mut under_valgrind(file.as_ref())));
    let (_node, space) = node.unzip();
    let mut workload = Workload::new(space.unwrap_or_default(), TASKS);
    Call::ALL[..kinds].iter().for_each(|call| workload.run(*call));
    // Tidying up would count too, and differ from run to run.
    mem::forget(workload);
}

/// The instructions of a client, its node, and a process alone. `None` without valgrind.
fn instructions(kinds: usize) -> Option<[f64; 3]> {
    let folder = tempfile::tempdir().unwrap();
    let [client, node, alone] = ["client", "node", "alone"].map(|name| folder.path().join(name));
    let kinds = kinds.to_string();
    assert!(
        under_valgrind(&client).env("KINDS", &kinds).env("NODE", &node).status().ok()?.success()
    );
    assert!(under_valgrind(&alone).env("KINDS", &kinds).status().ok()?.success());
    Some([instructions_in(&client)?, instructions_in(&node)?, instructions_in(&alone)?])
}

fn main() {
    if served() {
        return;
    }
    if let Ok(kinds) = env::var("KINDS") {
        return run_first(kinds.parse().unwrap(), env::var("NODE").ok());
    }
    let (mut node, space) = CountedNode::start(&mut this_program());
    let (mut remote, mut local) = (Workload::new(space, TASKS), Workload::new(Space::new(), TASKS));
    let allocations =
        Call::ALL.map(|call| (remote.count(call, Some(&mut node)), local.count(call, None)));
    drop((remote, node));
    println!(
        "| Call | Allocations: client | Node | In one process | Instructions: client | Node | In one process |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let mut before = instructions(0);
    for (nth, ([client, node], [alone, _])) in allocations.into_iter().enumerate() {
        let after = instructions(nth + 1);
        let cells = [0, 1, 2].map(|side| match (before, after) {
            (Some(before), Some(after)) => {
                format!("{:.0}", (after[side] - before[side]) / CALLS as f64)
            }
            _ => "needs valgrind".into(),
        });
        println!(
            "| {:?} | {client:.1} | {node:.1} | {alone:.1} | {} |",
            Call::ALL[nth],
            cells.join(" | ")
        );
        before = after;
    }
}
