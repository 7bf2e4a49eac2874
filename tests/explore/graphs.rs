//! Precedence graphs under every interleaving and fault.

use std::collections::BTreeSet;

use tuplespace::explore::{Explorer, Program};
use tuplespace::patterns::graph::{Graph, Worker};
use tuplespace::{Result, Space, Tuple};

use crate::checks::{HOUR, assert_empty, granted, returned};

const EDGES: [(&str, &str); 2] = [("a", "c"), ("b", "c")];

async fn work(space: &Space) -> Result<()> {
    let Some(worker) = granted(Worker::join(space, "g").timeout(HOUR).await)? else {
        return Ok(());
    };
    while let Some(node) = worker.next_task().await? {
        for (before, _) in EDGES.iter().filter(|edge| edge.1 == node.name()) {
            granted(node.result_of::<()>(before).await)?;
        }
        granted(node.finish(()).await)?;
    }
    Ok(())
}

#[test]
fn each_node_finishes_once_in_every_order_that_the_edges_allow_and_no_other() {
    let program = Program::new()
        .process("owner", async |space| {
            let graph = EDGES.iter().fold(Graph::new(), |graph, edge| graph.edge(edge.0, edge.1));
            let run = graph.start(&space, "g").await?;
            let results = run.results::<()>().await?;
            Ok(Tuple::from_iter(results.into_iter().map(|(node, ())| node)))
        })
        .processes("worker", 2, async |space, _| Ok(work(&space).await?))
        .finally(async |space| Ok(assert_empty(&space).await?));
    let findings = Explorer::new().instant_operations().faults(1).explore(&program);
    assert!(findings.is_verified(), "{findings}");
    let orders = findings.outcomes().filter_map(|state| returned(state, "owner"));
    assert_eq!(BTreeSet::from_iter(orders), [("a", "b", "c"), ("b", "a", "c")].into());
}
