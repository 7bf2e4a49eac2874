//! Watches, pages, channels and a bag's results as streams.

use futures_util::{StreamExt, TryStreamExt};
use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::channel::Channel;
use tuplespace::{Error, Event, Pages, Space, Wait, Watch, template, tuple};

use crate::harness::{Outcome, assert_empty, park};

on_every_space! {
    a_watch_ends_after_its_first_error,
    pages_end_after_the_last,
    a_channels_messages_end_when_it_is_closed_and_empty,
    a_bags_results_end_with_the_bag,
}

const _: () = {
    const fn is_shareable<T: Send + Sync + Unpin>() {}
    (is_shareable::<Watch>(), is_shareable::<Pages>()).0
};

fn a_watch_ends_after_its_first_error(space: &Space) -> Outcome {
    let mut watch = space.watch(template!["a"]).wait()?;
    let next = park(space, watch.next());
    space.out(tuple!["a"]).wait()?;
    assert_eq!(next.wait(), Some(Ok(Event::Put(tuple!["a"]))));
    space.shutdown().wait();
    assert_eq!(watch.collect::<Vec<_>>().wait(), [Err(Error::Closed)]);
    Ok(())
}

fn pages_end_after_the_last(space: &Space) -> Outcome {
    space.out_all((0..5).map(|i| ("a", i))).wait()?;
    let lengths = |size| space.pages(template!["a", _], size).map_ok(|page| page.len());
    assert_eq!(lengths(2).collect::<Vec<_>>().wait(), [Ok(2), Ok(2), Ok(1)]);
    assert!(matches!(lengths(0).collect::<Vec<_>>().wait()[..], [Err(Error::Invalid(_))]));
    Ok(())
}

fn a_channels_messages_end_when_it_is_closed_and_empty(space: &Space) -> Outcome {
    let channel: Channel<i64> = Channel::unbounded(space, "c").wait()?;
    (0..3).try_for_each(|i| channel.send(i).wait())?;
    let mistaken = Channel::<String>::unbounded(space, "c").wait()?.messages();
    assert!(matches!(mistaken.collect::<Vec<_>>().wait()[..], [Err(Error::Convert(_))]));
    channel.close().wait()?;
    assert_eq!(channel.messages().try_collect::<Vec<_>>().wait()?, [0, 1, 2]);
    Ok(())
}

fn a_bags_results_end_with_the_bag(space: &Space) -> Outcome {
    let bag: Bag<i64, i64> = Bag::create(space, "bag").wait()?;
    bag.add_all([1, 2]).wait()?;
    bag.seal().wait()?;
    bag.work(|n, _| Ok(-n)).wait()?;
    let mut results = bag.results();
    assert_eq!(results.by_ref().try_collect::<Vec<_>>().wait()?, [Ok(-1), Ok(-2)]);
    assert_eq!(results.next().wait(), None);
    assert_empty(space)
}
