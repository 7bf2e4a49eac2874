//! Eight workers multiply two 128×128 matrices, and one is four times slower than the rest. At best
//! they are 7.25 times as fast as one. A bag of small tasks comes close without being told any speed.
//!
//! The clock is the explorer's virtual one, so the figures are exact. With `--nodes` it is real,
//! and each task also pays for its calls to the node.

mod parties;
mod place;

use std::time::Duration;

use clap::Parser;
use tuplespace::explore::{Ending, Explorer, Program};
use tuplespace::patterns::bag::Bag;
use tuplespace::{BoxError, Error, FromValue, Result, Space, Wait, template, tuple};

const N: i64 = 128;
const WORKERS: i64 = 8;
/// What an entry of the product costs a fast worker. It should dwarf a call, and yet keep tests short.
const COST: Duration = Duration::from_micros(if cfg!(test) { 50 } else { 2000 });

/// The first entry and the one after the last, counted row by row.
type Span = (i64, i64);
/// The first entry's number, and the entries.
type Piece = (i64, Vec<f64>);

#[derive(Clone, Copy)]
enum Plan {
    /// So many rows for each worker, the slow one first.
    Strips([i64; WORKERS as usize]),
    /// Tasks of so many entries, for whoever is idle.
    Bag(i64),
}

const PLANS: [(&str, Plan); 4] = [
    ("equal strips", Plan::Strips([16; 8])),
    ("strips balanced by hand", Plan::Strips([4, 17, 17, 18, 18, 18, 18, 18])),
    ("a bag with a row per task", Plan::Bag(N)),
    ("a bag with half a row per task", Plan::Bag(N / 2)),
];

/// An entry of the product of `a[i][k] = i + k` and `b[k][j] = k − j`.
fn entry(at: i64) -> f64 {
    (0..N).map(|k| ((at / N + k) * (k - at % N)) as f64).sum()
}

async fn compute(space: &Space, worker: i64, (from, to): Span) -> Result<Piece> {
    space.sleep(COST * (to - from) as u32 * if worker == 0 { 4 } else { 1 }).await?;
    Ok((from, (from..to).map(entry).collect()))
}

async fn worker(space: &Space, me: i64, plan: Plan) -> Result<()> {
    if let Plan::Strips(rows) = plan {
        let from = N * rows[..me as usize].iter().sum::<i64>();
        space.in_(template!["start"]).await?;
        let piece = compute(space, me, (from, from + N * rows[me as usize])).await?;
        return space.out(tuple!["piece", piece]).await;
    }
    let bag = Bag::<Span, Piece>::join(space, "uneven").await?;
    space.out(tuple!["joined"]).await?;
    while let Some(task) = bag.next_task().await? {
        let piece = compute(space, me, task.input()?).await?;
        task.finish(piece).await?;
    }
    Ok(())
}

/// Hands out the work, checks the product, and returns the speedup over one fast worker.
async fn coordinator(space: &Space, plan: Plan) -> Result<f64> {
    let (start, mut pieces) = (space.now(), Vec::<Piece>::new());
    if let Plan::Bag(size) = plan {
        let bag = Bag::<Span, Piece>::create(space, "uneven").await?;
        for _ in 0..WORKERS {
            space.in_(template!["joined"]).await?;
        }
        bag.add_all((0..N * N / size).map(|task| (task * size, (task + 1) * size))).await?;
        bag.seal().await?;
        while let Some(outcome) = bag.next_result().await? {
            pieces.push(outcome.map_err(|dead| Error::Broken(dead.to_string()))?);
        }
    } else {
        space.out_all((0..WORKERS).map(|_| ("start",))).await?;
        for _ in 0..WORKERS {
            pieces.push(space.in_(template!["piece", _]).await?.get(1)?);
        }
    }
    let speedup = (COST * (N * N) as u32).div_duration_f64(space.now() - start);
    pieces.sort_by_key(|piece| piece.0);
    assert!(pieces.into_iter().flat_map(|piece| piece.1).eq((0..N * N).map(entry)));
    Ok(speedup)
}

fn in_virtual_time(plan: Plan) -> Result<f64, BoxError> {
    let program = Program::new()
        .processes("w", WORKERS as usize, async move |space, me| {
            Ok(worker(&space, me as i64, plan).await?)
        })
        .process("coordinator", async move |space| Ok(coordinator(&space, plan).await?));
    let findings = Explorer::new().instant_operations().max_moves(100_000).sample(&program, 1, 1);
    match findings.outcomes().next().and_then(|end| end.ending("coordinator")) {
        Some(Ending::Returned(speedup)) => Ok(f64::from_value(speedup)?),
        _ => Err(findings.to_string().into()),
    }
}

fn in_real_time(space: &Space, plan: Plan) -> Result<f64> {
    let workers = || parties::together(space, WORKERS, |me| worker(space, me, plan).wait());
    Ok(parties::both(space, || coordinator(space, plan).wait(), workers)?.0)
}

fn main() -> Result<(), BoxError> {
    let place = place::Place::parse();
    let node = place.nodes.is_some().then(|| place.open_empty());
    println!(
        "speedups, in {}:",
        if node.is_some() { "half a minute of real time" } else { "virtual time" }
    );
    for (name, plan) in PLANS {
        let speedup = match &node {
            Some(space) => in_real_time(space, plan)?,
            None => in_virtual_time(plan)?,
        };
        println!("{name:>30}: {speedup:.2} {}", "#".repeat((speedup * 5.0) as usize));
    }
    Ok(())
}

#[test]
fn the_bag_does_as_well_as_strips_balanced_by_hand() {
    let speedups = PLANS.map(|(_, plan)| format!("{:.2}", in_virtual_time(plan).unwrap()));
    assert_eq!(speedups, ["2.00", "7.11", "6.40", "7.11"]);
}

#[test]
fn the_product_is_right_in_real_time_too() {
    place::on_each_kind(|space| {
        // The coordinator checks the product. A sleep never ends early, so no plan beats the ideal.
        assert!([1, 3].iter().all(|plan| in_real_time(space, PLANS[*plan].1).unwrap() <= 7.25));
    });
}
