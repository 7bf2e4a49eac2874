//! Sorting by passing messages: through a tree of merging filters, and along a row of peers who swap
//! with their neighbours.

mod parties;
mod place;

use parties::together;
use tuplespace::patterns::channel::Channel;
use tuplespace::{Result, Space, Wait};

const NUMBERS: [i64; 8] = [31, 4, 15, 92, 65, 35, 8, 15];
const N: i64 = NUMBERS.len() as i64;

fn merge(left: &Channel<i64>, right: &Channel<i64>, out: &Channel<i64>) -> Result<()> {
    let (mut a, mut b) = (left.recv().wait()?, right.recv().wait()?);
    while let Some(least) = a.into_iter().chain(b).min() {
        out.send(least).wait()?;
        if a == Some(least) { a = left.recv().wait()? } else { b = right.recv().wait()? }
    }
    Ok(())
}

/// Filter `n` merges the streams `2n` and `2n + 1` into stream `n`. The leaves hold one number each.
fn merge_network(space: &Space) -> Result<Vec<i64>> {
    let stream = |n: i64| Channel::unbounded(space, &format!("stream {n}")).wait();
    together(space, 2 * N - 1, |me| {
        let (n, out) = (me + 1, stream(me + 1)?);
        if n < N {
            merge(&stream(2 * n)?, &stream(2 * n + 1)?, &out)?
        } else {
            out.send(NUMBERS[(n - N) as usize]).wait()?
        }
        out.close().wait()
    })?;
    let root = stream(1)?;
    let sorted = std::iter::from_fn(|| root.recv().wait().transpose()).collect();
    (1..2 * N).try_for_each(|n| stream(n)?.remove().wait())?;
    sorted
}

/// In even rounds peers 0 and 1, 2 and 3 and so on compare their numbers, and in odd rounds the others.
fn odd_even_exchange(space: &Space) -> Result<Vec<i64>> {
    let link = |left: i64| Channel::<i64>::synchronous(space, &format!("link {left}")).wait();
    let sorted = together(space, N, |me| {
        let mut mine = NUMBERS[me as usize];
        for round in 0..N {
            // One of a pair must receive first, or both would wait in their sends for ever.
            if (me + round) % 2 == 0 && me + 1 < N {
                let right = link(me)?;
                right.send(mine).wait()?;
                mine = right.recv().wait()?.expect("a link is never closed");
            } else if (me + round) % 2 == 1 && me > 0 {
                let left = link(me - 1)?;
                let theirs = left.recv().wait()?.expect("a link is never closed");
                left.send(theirs.min(mine)).wait()?;
                mine = theirs.max(mine);
            }
        }
        Ok(mine)
    })?;
    (0..N - 1).try_for_each(|left| link(left)?.remove().wait())?;
    Ok(sorted)
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    println!("         unsorted: {NUMBERS:?}");
    println!("    merge network: {:?}", merge_network(&space)?);
    println!("odd-even exchange: {:?}", odd_even_exchange(&space)?);
    Ok(())
}

#[test]
fn both_sort() {
    let mut sorted = NUMBERS;
    sorted.sort_unstable();
    place::on_each_kind(|space| {
        assert_eq!(merge_network(space).unwrap(), sorted);
        assert_eq!(odd_even_exchange(space).unwrap(), sorted);
    });
}
