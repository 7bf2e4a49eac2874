//! A precedence graph that no nesting of cobegin and sequence can express.
//!
//! ```text
//! S0 ─┬─ S1 ── S3 ─┬─ S4 ─┬─ S6
//!     └─ S2 ───────┴─ S5 ─┘
//! ```
//!
//! S5 needs both S2 and S3, but S4 needs only S3. Nested blocks would have to make S4 wait for S2
//! too, or make somebody else wait who need not.

mod place;

use std::time::Duration;

use tuplespace::patterns::graph::Graph;
use tuplespace::{Result, Space, Wait, template, tuple};

const EDGES: [(&str, &str); 8] = [
    ("S0", "S1"),
    ("S0", "S2"),
    ("S1", "S3"),
    ("S3", "S4"),
    ("S3", "S5"),
    ("S2", "S5"),
    ("S4", "S6"),
    ("S5", "S6"),
];

fn graph() -> Graph {
    EDGES.iter().fold(Graph::new(), |graph, (first, then)| graph.edge(first, then))
}

/// Returns the nodes in the order in which they ended, each with when it began and ended, in ms.
fn run(space: &Space) -> Result<Vec<(String, (i64, i64))>> {
    let (start, shared) = (space.now(), space.clone());
    graph()
        .run(space, move |node| {
            let began = start.elapsed().as_millis() as i64;
            // S2 is so slow that it is still running when S4 starts.
            match node.name() {
                "S2" => drop(shared.in_(template!["S4 has started"]).wait()?),
                "S4" => shared.out(tuple!["S4 has started"]).wait()?,
                _ => {}
            }
            shared.sleep(Duration::from_millis(20)).wait()?;
            Ok((began, start.elapsed().as_millis() as i64))
        })
        .wait()
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    for (node, (began, ended)) in run(&space)? {
        println!(
            "{node} {}{}",
            " ".repeat(began as usize / 2),
            "=".repeat((ended - began) as usize / 2)
        );
    }
    if let Err(refusal) = graph().edge("S5", "S1").run(&space, |_| Ok(())).wait() {
        println!("\nwith an edge from S5 to S1: {refusal}");
    }
    Ok(())
}

#[test]
fn each_node_begins_after_those_before_it_end_and_waits_for_no_other() {
    place::on_each_kind(|space| {
        let times = std::collections::BTreeMap::from_iter(run(space).unwrap());
        assert!(EDGES.iter().all(|(first, then)| times[*first].1 <= times[*then].0), "{times:?}");
        assert!(times["S4"].0 <= times["S2"].1);
    });
}
