//! The allocations of the common calls. `cargo bench --bench calls` prints them.

mod counted;

use std::process::Command;
use std::{env, thread};

use tuplespace::Space;

use self::counted::{Call, CountedNode, Workload, served};

/// In the client, in the node and in one process. A tuple that is decoded takes two here, and a
/// template one.
fn allowed(call: Call) -> [f64; 3] {
    match call {
        Call::Put => [0.0, 2.0, 0.0],
        Call::Take | Call::Claim => [2.0, 1.0, 0.0],
        Call::Completion => [0.0, 0.0, 0.0],
        Call::LockAndUnlock => [9.0, 11.0, 7.0],
    }
}

/// So many that what a whole batch takes counts for little.
const TASKS: usize = 256;

/// For what a whole batch takes, and the nodes of trees. It is less than one more for each call.
const SHARED: f64 = 0.9;

/// The counts are the whole process's, so there must be no other test here.
#[test]
fn a_call_allocates_no_more_than_it_must() {
    if served() {
        return;
    }
    let mut again = Command::new(env::current_exe().unwrap());
    again.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    let (mut node, space) = CountedNode::start(&mut again);
    let (mut remote, mut local) = (Workload::new(space, TASKS), Workload::new(Space::new(), TASKS));
    for call in Call::ALL {
        let ([client, node], [alone, _]) =
            (remote.count(call, Some(&mut node)), local.count(call, None));
        let (counts, allowed) = ([client, node, alone], allowed(call));
        println!("{call:?}: {counts:.2?}");
        // The lower bound shows that they are counted at all.
        let is_right =
            |side: usize| (allowed[side] * 0.75..allowed[side] + SHARED).contains(&counts[side]);
        assert!((0..3).all(is_right), "{call:?} takes {counts:.2?}, not {allowed:?}");
    }
}
