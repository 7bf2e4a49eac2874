//! Precedence graphs.

use std::sync::Barrier;

use tuplespace::patterns::graph::{Graph, Task, Worker};
use tuplespace::{BoxError, Error, Space, Value, Wait, template};

use crate::harness::{MOMENT, Outcome, assert_empty, die_holding, on_threads, park};
use crate::support::seed;

on_every_space! {
    a_node_runs_after_all_before_it_and_sees_their_results,
    the_branches_of_a_fork_run_at_once,
    a_node_may_have_more_neighbours_than_a_step_has_guards,
    a_cycle_is_named_and_nothing_runs,
    a_node_that_fails_ends_the_run with tuplespace::Limits::default().tuple_bytes(1000),
    a_vanished_workers_node_is_run_again_and_at_last_given_up,
    dropping_a_run_stops_its_workers_and_frees_its_name,
    a_token_for_no_node_is_discarded,
}

fn a_node_runs_after_all_before_it_and_sees_their_results(space: &Space) -> Outcome {
    let mut random = fastrand::Rng::with_seed(seed());
    // Names that sort against the edges, so that the order of the tuples is no help.
    let name = |node: usize| format!("n{}", 99 - node);
    let before =
        Vec::from_iter((0..12).map(|n| Vec::from_iter((0..n).filter(|_| random.u8(..4) == 0))));
    let (mut graph, mut paths) = (Graph::new(), Vec::new());
    for (node, earlier) in before.iter().enumerate() {
        graph =
            earlier.iter().fold(graph.node(&name(node)), |it, n| it.edge(&name(*n), &name(node)));
        paths.push(1 + earlier.iter().map(|n| paths[*n]).sum::<i64>());
    }
    let count_paths = |node: &Task| {
        let earlier = &before[99 - node.name()[1..].parse::<usize>()?];
        earlier.iter().try_fold(1, |sum, n| Ok(sum + node.result_of::<i64>(&name(*n)).wait()?))
    };
    let run = graph.start(space, "g").wait()?;
    let ran = on_threads(3, |_| Ok(Worker::join(space, "g").wait()?.work(count_paths).wait()?));
    let mut results: Vec<(String, i64)> = run.results().wait()?;
    results.sort_by(|a, b| b.cmp(a));
    assert_eq!((ran.iter().sum(), results), (12, (0..).map(name).zip(paths).collect()));
    drop(run);
    assert_empty(space)
}

fn the_branches_of_a_fork_run_at_once(space: &Space) -> Outcome {
    let all_three = Barrier::new(3);
    let body = move |node: &Task| Ok(node.name().len() == 1 && all_three.wait().is_leader());
    let results = Graph::fork_join("fork", ["a", "b", "c"], "join").run(space, body).wait()?;
    assert_eq!((&results[0].0[..], &results[4].0[..]), ("fork", "join"));
    assert_eq!(results.iter().filter(|(_, is_leader)| *is_leader).count(), 1);
    assert_eq!(Graph::new().run(space, |_| Ok(())).wait()?, []);
    assert_empty(space)
}

fn a_node_may_have_more_neighbours_than_a_step_has_guards(space: &Space) -> Outcome {
    let graph = Graph::fork_join("fork", (0..65).map(|n| n.to_string()), "join");
    let results = graph.run(space, |_| Ok(())).wait()?;
    assert_eq!((results.len(), &results[66].0[..]), (67, "join"));
    Ok(())
}

fn a_cycle_is_named_and_nothing_runs(space: &Space) -> Outcome {
    let ring = Graph::new().edge("in", "x").edge("x", "y").edge("y", "z").edge("z", "x");
    for (graph, cycle) in [
        (ring.edge("y", "a"), r#""y" -> "z" -> "x" -> "y""#),
        (Graph::new().edge("a", "a"), r#""a" -> "a""#),
    ] {
        let outcome = graph.run(space, |_| -> Result<(), _> { panic!("it ran") }).wait();
        assert_eq!(outcome, Err(Error::Invalid(format!("the graph has a cycle: {cycle}"))));
    }
    assert_empty(space)
}

fn a_node_that_fails_ends_the_run(space: &Space) -> Outcome {
    type Body = fn(&Task) -> Result<Value, BoxError>;
    let bodies: [(Body, _); 5] = [
        (|_| Err("no luck".into()), "no luck"),
        (|_| std::panic::resume_unwind(Box::new("on purpose")), "panicked: on purpose"),
        (|node| Ok(node.result_of("b").wait()?), "has finished"),
        (|_| Ok(vec![0_u8; 1000].into()), "tuple_bytes"),
        (|_| Err("long".repeat(1000).into()), r#"failed: """#),
    ];
    for (body, reason) in bodies {
        let outcome = Graph::new().edge("a", "b").run(space, body).wait();
        let is_told = |why: &str| why.starts_with(r#"node "a""#) && why.contains(reason);
        assert!(matches!(&outcome, Err(Error::Broken(why)) if is_told(why)), "{outcome:?}");
    }
    assert_empty(space)
}

fn a_vanished_workers_node_is_run_again_and_at_last_given_up(space: &Space) -> Outcome {
    for deaths in [2, 3] {
        let run = Graph::cobegin(["a"]).start(space, "g").wait()?;
        let worker = Worker::join(space, "g").wait()?;
        (0..deaths).for_each(|_| die_holding(|| worker.next_task().wait().unwrap().unwrap()));
        worker.work(|node| Ok(node.attempt())).wait()?;
        let given_up = Error::Broken(r#"node "a" failed: "its workers vanished""#.into());
        let expected = if deaths == 2 { Ok(vec![("a".into(), 3)]) } else { Err(given_up) };
        assert_eq!(run.results().wait(), expected);
    }
    Ok(())
}

fn dropping_a_run_stops_its_workers_and_frees_its_name(space: &Space) -> Outcome {
    let graph = Graph::new().edge("a", "b");
    let (run, worker) = (graph.start(space, "g").wait()?, Worker::join(space, "g").wait()?);
    assert!(matches!(graph.start(space, "g").wait(), Err(Error::Conflict(_))));
    let (node, idle) = (worker.next_task().wait()?.unwrap(), park(space, worker.next_task()));
    assert_eq!(run.results::<()>().timeout(MOMENT).wait(), Err(Error::Timeout));
    drop(run);
    let next_run = graph.start(space, "g").wait()?;
    assert!(idle.wait()?.is_none());
    assert_eq!(node.finish(()).wait(), Err(Error::Removed(r#"graph "g""#.into())));
    drop(next_run);
    assert_empty(space)
}

fn a_token_for_no_node_is_discarded(space: &Space) -> Outcome {
    let _run = Graph::cobegin(["a"]).start(space, "g").wait()?;
    let header = space.rd(template!["graph", "g", _, _]).wait()?;
    space.out(("graph.token", header.get::<&str>(2)?, "nobody")).wait()?;
    assert_eq!(Worker::join(space, "g").wait()?.work(|_| Ok(())).wait()?, 1);
    Ok(())
}
