//! Nodes that know only their neighbours. With probes and echoes, one finds the whole topology. With
//! a broadcast, it reaches everybody.

mod parties;
mod place;

use std::collections::BTreeSet;

use parties::together;
use tuplespace::{IntoValue, Result, Serde, Space, Wait, template, tuple};

const NODES: i64 = 7;
const LINKS: [Link; 9] = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (3, 5), (4, 5), (5, 6)];

type Link = (i64, i64);

fn neighbours(me: i64) -> impl Iterator<Item = i64> {
    (0..NODES).filter(move |other| LINKS.contains(&(me.min(*other), me.max(*other))))
}

/// Every link carries one message each way. A probe is an empty one, and an echo has links in it.
fn probe_and_echo(space: &Space, me: i64) -> Result<BTreeSet<Link>> {
    let send = |to: i64, links: &BTreeSet<Link>| {
        space.out(tuple!["message", me, to, Serde(links).into_value()?]).wait()
    };
    let receive = || -> Result<(i64, Serde<BTreeSet<Link>>)> {
        let message = space.in_(template!["message", _, me, _]).wait()?;
        Ok((message.get(1)?, message.get(3)?))
    };
    let parent = if me == 0 { None } else { Some(receive()?.0) };
    let others = Vec::from_iter(neighbours(me).filter(|other| Some(*other) != parent));
    others.iter().try_for_each(|other| send(*other, &BTreeSet::new()))?;

    let mut links = BTreeSet::from_iter(neighbours(me).map(|other| (me.min(other), me.max(other))));
    for _ in others {
        links.extend(receive()?.1.0);
    }
    parent.into_iter().try_for_each(|parent| send(parent, &links))?;
    Ok(links)
}

/// Passes the first copy of the news to every neighbour. Returns it, with the way that it came.
fn broadcast(space: &Space, me: i64) -> Result<String> {
    let receive = || space.in_(template!["news", me, _]).wait()?.get::<String>(2);
    let news = if me == 0 { "news from 0".into() } else { format!("{} to {me}", receive()?) };
    space.out_all(neighbours(me).map(|to| ("news", to, &news))).wait()?;
    for _later_copy in neighbours(me).skip(usize::from(me != 0)) {
        receive()?;
    }
    Ok(news)
}

fn run(space: &Space) -> Result<(BTreeSet<Link>, Vec<String>)> {
    let topology = together(space, NODES, |me| probe_and_echo(space, me))?.swap_remove(0);
    Ok((topology, together(space, NODES, |me| broadcast(space, me))?))
}

fn main() -> Result<()> {
    let (topology, news) = run(&place::from_arguments())?;
    println!("node 0 finds the links {topology:?}\n{}", news.join("\n"));
    Ok(())
}

#[test]
fn the_topology_is_found_and_all_are_reached() {
    place::on_each_kind(|space| {
        let (topology, news) = run(space).unwrap();
        assert_eq!(topology, LINKS.into());
        for (node, news) in (0..NODES).map(|node| (node, &news[node as usize])) {
            assert!(news.starts_with("news from 0") && news.ends_with(&node.to_string()), "{news}");
        }
    });
}
