//! The bounded buffer, between three producers and two consumers. First it is a channel with room for
//! two items. Then it is a process between two synchronous channels, which chooses by guards.

mod parties;
mod place;

use std::collections::VecDeque;

use parties::{both, together};
use tuplespace::patterns::channel::{Channel, choose};
use tuplespace::{Result, Space, Wait};

const PRODUCERS: i64 = 3;
const ITEMS: i64 = 5;
const ROOM: usize = 2;

/// A producer, and the item's number among its items.
type Item = (i64, i64);

fn produce(buffer: &Channel<Item>, me: i64) -> Result<()> {
    (0..ITEMS).try_for_each(|number| buffer.send((me, number)).wait())
}

fn consume(buffer: &Channel<Item>) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    while let Some(item) = buffer.recv().wait()? {
        items.push(item);
    }
    Ok(items)
}

/// Returns what each consumer got.
fn trade(space: &Space, input: &Channel<Item>, output: &Channel<Item>) -> Result<Vec<Vec<Item>>> {
    let producers =
        || together(space, PRODUCERS, |me| produce(input, me)).and_then(|_| input.close().wait());
    Ok(both(space, producers, || together(space, 2, |_| consume(output)))?.1)
}

fn through_a_channel(space: &Space) -> Result<Vec<Vec<Item>>> {
    let buffer = Channel::bounded(space, "buffer", ROOM).wait()?;
    let consumed = trade(space, &buffer, &buffer)?;
    buffer.remove().wait()?;
    Ok(consumed)
}

fn buffer_process(space: &Space, input: &Channel<Item>, output: &Channel<Item>) -> Result<()> {
    enum Did {
        Take(Option<Item>),
        Give,
    }
    let (mut held, mut is_open) = (VecDeque::new(), true);
    while is_open || !held.is_empty() {
        let take = input.receiving(Did::Take).when(is_open && held.len() < ROOM);
        let give = held.front().map(|oldest| output.sending(*oldest, Did::Give));
        match choose(space, [take].into_iter().chain(give)).wait()? {
            Did::Take(Some(item)) => held.push_back(item),
            Did::Take(None) => is_open = false,
            Did::Give => _ = held.pop_front(),
        }
    }
    output.close().wait()
}

fn through_a_process(space: &Space) -> Result<Vec<Vec<Item>>> {
    let input = &Channel::synchronous(space, "input").wait()?;
    let output = &Channel::synchronous(space, "output").wait()?;
    let (consumed, ()) =
        both(space, || trade(space, input, output), || buffer_process(space, input, output))?;
    input.remove().wait()?;
    output.remove().wait()?;
    Ok(consumed)
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    for (way, consumed) in
        [("channel", through_a_channel(&space)?), ("process", through_a_process(&space)?)]
    {
        println!("through a {way}, as producer.item:");
        for (consumer, items) in consumed.iter().enumerate() {
            let names = items.iter().map(|(producer, number)| format!("{producer}.{number}"));
            println!("  consumer {consumer} got {}", Vec::from_iter(names).join(" "));
        }
    }
    Ok(())
}

#[test]
fn each_item_comes_once_and_in_its_producers_order() {
    let check = |consumed: Vec<Vec<Item>>| {
        for (items, producer) in
            consumed.iter().flat_map(|items| (0..PRODUCERS).map(move |p| (items, p)))
        {
            assert!(items.iter().filter(|item| item.0 == producer).is_sorted());
        }
        let mut all = consumed.concat();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter((0..PRODUCERS * ITEMS).map(|n| (n / ITEMS, n % ITEMS))));
    };
    place::on_each_kind(|space| {
        check(through_a_channel(space).unwrap());
        check(through_a_process(space).unwrap());
    });
}
