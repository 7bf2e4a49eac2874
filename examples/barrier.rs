//! Prefix sums in ⌈log₂ n⌉ rounds, with one thread for each number and a barrier between the
//! rounds: first a counter barrier, then a tree and a butterfly.

mod parties;
mod place;

use parties::together;
use tuplespace::patterns::barrier::{Barrier, Passage, Shape, StagedBarrier};
use tuplespace::{Result, Space, Wait, template, tuple};

const PARTIES: usize = 6;

/// Adds up the numbers 1 to `me + 1`, doubling in each round how far back the sum reaches.
fn prefix_sum(space: &Space, me: i64, mut arrive: impl FnMut() -> Result<Passage>) -> Result<i64> {
    let (mut sum, mut distance) = (me + 1, 1);
    while distance < PARTIES as i64 {
        space.out(tuple!["sum", me, sum]).wait()?;
        arrive()?;
        if let Some(earlier) = space.rdp(template!["sum", me - distance, _]).wait()? {
            sum += earlier.get::<i64>(2)?;
        }
        arrive()?;
        space.in_(template!["sum", me, _]).wait()?;
        distance *= 2;
    }
    Ok(sum)
}

fn with_counter(space: &Space) -> Result<Vec<i64>> {
    let barrier = Barrier::open(space, "rounds", PARTIES).wait()?;
    let sums =
        together(space, PARTIES as i64, |me| prefix_sum(space, me, || barrier.arrive().wait()))?;
    barrier.remove().wait()?;
    Ok(sums)
}

fn with_stages(space: &Space, shape: Shape) -> Result<Vec<i64>> {
    let barrier = StagedBarrier::open(space, "rounds", PARTIES, shape).wait()?;
    let sums = together(space, PARTIES as i64, |me| {
        let mut party = barrier.join(me as usize).wait()?;
        prefix_sum(space, me, || party.arrive().wait())
    })?;
    barrier.remove().wait()?;
    Ok(sums)
}

fn run(space: &Space) -> Result<[Vec<i64>; 3]> {
    Ok([
        with_counter(space)?,
        with_stages(space, Shape::Tree)?,
        with_stages(space, Shape::Butterfly)?,
    ])
}

fn main() -> Result<()> {
    println!("the sums of 1 to {PARTIES}, each from its own thread after three rounds");
    for (barrier, sums) in
        ["counter", "tree", "butterfly"].into_iter().zip(run(&place::from_arguments())?)
    {
        println!("{barrier:>9}: {sums:?}");
    }
    Ok(())
}

#[test]
fn every_barrier_gives_the_prefix_sums() {
    place::on_each_kind(|space| {
        assert_eq!(run(space).unwrap(), [[1, 3, 6, 10, 15, 21]; 3]);
    });
}
