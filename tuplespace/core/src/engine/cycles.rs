//! Finding parties that wait for each other.

use std::collections::{BTreeMap, BTreeSet};

use super::{Report, WaiterInfo};

/// For each party, the others that hold what it waits for, and by which call.
type Graph<'a> = BTreeMap<&'a str, Vec<(&'a str, &'a WaiterInfo)>>;

impl Report {
    /// Rings of blocked calls, in which each waits for a claimed or leased tuple that the next one's
    /// party holds, and the last for one of the first's. No party is in more than one.
    ///
    /// A party is a label, so give each thread or task its own. On a node,
    /// a process that gives none is one party. A ring is a deadlock unless somebody outside it can
    /// free what is wanted, as another holder of a semaphore can, or a timeout ends it.
    pub fn cycles(&self) -> Vec<Vec<&WaiterInfo>> {
        let (mut graph, mut cycles) = (self.graph(), Vec::new());
        while let Some(&first) = graph.keys().next() {
            // Each edge is followed once. A party with none left leads to no ring, and is dropped.
            let (mut path, mut on_path) = (Vec::<(&str, &WaiterInfo)>::new(), BTreeSet::new());
            let mut party = first;
            loop {
                if on_path.contains(party) {
                    let start = path.iter().position(|(on, _)| *on == party).unwrap_or(0);
                    let ring = path.split_off(start);
                    ring.iter().for_each(|(on, _)| _ = (graph.remove(on), on_path.remove(on)));
                    cycles.push(ring.into_iter().map(|(_, waiter)| waiter).collect());
                } else if let Some((holder, waiter)) = graph.get_mut(party).and_then(Vec::pop) {
                    on_path.insert(party);
                    path.push((std::mem::replace(&mut party, holder), waiter));
                    continue;
                }
                graph.remove(party);
                let Some((previous, _)) = path.pop() else { break };
                on_path.remove(previous);
                party = previous;
            }
        }
        cycles
    }

    fn graph(&self) -> Graph<'_> {
        let claimed = self.claims.iter().map(|claim| (&claim.label, &claim.tuple));
        let held = claimed.chain(self.leased.iter().map(|leased| (&leased.label, &leased.tuple)));
        let held =
            Vec::from_iter(held.filter_map(|(label, tuple)| Some((label.as_deref()?, tuple))));
        let (holders, mut graph) =
            (BTreeSet::from_iter(held.iter().map(|holding| holding.0)), Graph::new());
        for waiter in &self.waiters {
            let Some(party) = waiter.label.as_deref().filter(|label| holders.contains(label))
            else {
                continue;
            };
            let wanted = held.iter().filter(|(holder, tuple)| {
                *holder != party && waiter.templates.iter().any(|template| template.matches(tuple))
            });
            graph.entry(party).or_default().extend(wanted.map(|(holder, _)| (*holder, waiter)));
        }
        graph
    }
}
