//! Operations in one process are done at once, and must still let their runtime go on.

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use tokio::task::spawn;
use tuplespace::patterns::bag::Bag;
use tuplespace::{Result, Space, Template, Tuple, template, tuple};

#[tokio::test]
async fn a_loop_of_ready_operations_lets_another_task_run() -> Result<()> {
    let space = Space::new();
    let other = space.clone();
    spawn(async move { other.out(tuple!["stop"]).await });
    for _ in 0..1000 {
        if space.inp(template!["stop"]).await?.is_some() {
            return Ok(());
        }
    }
    panic!("the other task never ran");
}

#[tokio::test]
async fn it_does_so_beside_a_call_that_waits() -> Result<()> {
    let space = Space::new();
    let other = space.clone();
    spawn(async move { other.out(tuple!["stop"]).await });
    let mut stop = space.in_(template!["stop"]).into_future();
    for _ in 0..1000 {
        tokio::select! {
            biased;
            stopped = &mut stop => return stopped.map(drop),
            put = space.out(tuple!["busy"]) => put?,
        }
    }
    panic!("the other task never ran");
}

#[tokio::test]
async fn a_bags_worker_yields_after_each_task_and_loses_none() -> Result<()> {
    let space = Space::new();
    let bag: Bag<i64, i64> = Bag::create(&space, "bag").attempts(1).await?;
    bag.add_all(0..300).await?;
    bag.seal().await?;
    let done = async || space.count(template!["bag.result", _, _]).await;
    // As a timeout would, this ends the worker as soon as it yields.
    for before in 0..3 {
        assert_eq!(bag.work(|n, _| Ok(n)).now_or_never(), None);
        assert_eq!(done().await?, before + 1);
    }
    assert_eq!((bag.work(|n, _| Ok(n)).await?, done().await?), (297, 300));
    Ok(())
}

#[tokio::test]
async fn operations_that_start_together_stay_in_order() -> Result<()> {
    let (space, tuples) = (Space::new(), Vec::from_iter((0..1000).map(|i| tuple!["n", i])));
    // So few at a time that they are all polled with one waker.
    for some in tuples.chunks(25) {
        try_join_all(some.iter().map(|tuple| space.out(tuple.clone()).into_future())).await?;
    }
    assert_eq!(space.read_all(Template::any()).await?, tuples);
    Ok(())
}

#[test]
fn a_single_poll_that_wakes_nobody_always_gets_its_answer() {
    let space = Space::new();
    for _ in 0..1000 {
        assert_eq!(space.rdp(template![]).into_future().now_or_never(), Some(Ok(None::<Tuple>)));
    }
}
