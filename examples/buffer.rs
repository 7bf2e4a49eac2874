//! The bounded buffer: three producers and two consumers share a channel with room for two items.

mod parties;
mod place;

use parties::together;
use tuplespace::patterns::channel::Channel;
use tuplespace::{Result, Space, Wait};

const PRODUCERS: i64 = 3;
const ITEMS: i64 = 5;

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
fn run(space: &Space) -> Result<Vec<Vec<Item>>> {
    let buffer = Channel::bounded(space, "buffer", 2).wait()?;
    let mut sides = together(space, 2, |side| {
        if side == 0 {
            return together(space, 2, |_| consume(&buffer));
        }
        together(space, PRODUCERS, |me| produce(&buffer, me))?;
        buffer.close().wait().map(|()| Vec::new())
    })?;
    buffer.remove().wait()?;
    Ok(sides.swap_remove(0))
}

fn main() -> Result<()> {
    for (consumer, items) in run(&place::from_arguments()?)?.iter().enumerate() {
        let names = items.iter().map(|(producer, number)| format!("p{producer}.{number}"));
        println!("consumer {consumer} got {}", Vec::from_iter(names).join(" "));
    }
    Ok(())
}

#[test]
fn each_item_comes_once_and_in_its_producers_order() {
    place::on_each_kind(|space| {
        let consumed = run(space).unwrap();
        for (items, producer) in consumed.iter().flat_map(|it| (0..PRODUCERS).map(move |p| (it, p)))
        {
            assert!(items.iter().filter(|item| item.0 == producer).is_sorted());
        }
        let mut all = consumed.concat();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter((0..PRODUCERS * ITEMS).map(|n| (n / ITEMS, n % ITEMS))));
    });
}
