//! Blocked steps, in one queue for each condition that somebody waits for.
//!
//! A blocked step waits on a single guard that does not hold, whatever its other guards are. When a
//! change may have made a condition true, its queue is served from the front for as long as the
//! condition stays true. A waiter that still cannot run moves to the queue of the guard that stops
//! it now, and keeps its rank. So a put costs the same whether 10 or 10,000 wait for it.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::listeners::{Change, Listener};
use super::tuples::Tuples;
use super::{CallId, Count};
use crate::Template;

pub(super) type QueueId = u64;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Condition {
    Count(Count),
    /// Any new match. For guards that each have a tuple, but not each one of its own.
    Grows(Template),
}

impl Condition {
    /// The changes that can make it true.
    fn triggers(&self) -> impl Iterator<Item = (Change, &Template)> {
        let (template, added, removed) = match self {
            Self::Count(count) => (&count.template, count.min > 0, count.below.is_some()),
            Self::Grows(template) => (template, true, false),
        };
        let changes = [added.then_some(Change::Added), removed.then_some(Change::Removed)];
        changes.into_iter().flatten().map(move |change| (change, template))
    }
}

/// The order of service: all who only read, then the others, each by arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub writes: bool,
    pub ticket: u64,
    pub call: CallId,
}

#[derive(Clone)]
struct Queue {
    condition: Condition,
    members: BTreeSet<Rank>,
    /// It cannot be true before this many more changes, so nobody counts until then.
    distance: usize,
}

#[derive(Clone, Default)]
pub(super) struct Queues {
    queues: HashMap<QueueId, Queue>,
    ids: HashMap<Condition, QueueId>,
    next_id: QueueId,
    /// Who may be able to run: the front of a queue, or a waiter on its own.
    agenda: BTreeSet<(Rank, Option<QueueId>)>,
}

impl Queues {
    pub(super) fn join(
        &mut self,
        (condition, distance): (Condition, usize),
        rank: Rank,
        tuples: &mut Tuples,
    ) -> QueueId {
        let id = *self.ids.entry(condition.clone()).or_insert(self.next_id);
        let queue = self.queues.entry(id).or_insert_with(|| {
            self.next_id += 1;
            for (change, template) in condition.triggers() {
                tuples.listen(change, Listener::Queue(id), template);
            }
            Queue { condition, members: BTreeSet::new(), distance }
        });
        queue.members.insert(rank);
        queue.distance = distance;
        id
    }

    pub(super) fn leave(&mut self, id: QueueId, rank: Rank, tuples: &mut Tuples) {
        let Some(queue) = self.queues.get_mut(&id) else { return };
        queue.members.remove(&rank);
        if queue.members.is_empty() {
            for (change, template) in queue.condition.triggers() {
                tuples.unlisten(change, Listener::Queue(id), template);
            }
            self.ids.remove(&queue.condition);
            self.queues.remove(&id);
            super::trim(&mut self.ids);
            super::trim(&mut self.queues);
        }
    }

    /// Notes a change that brings the queue's condition nearer.
    pub(super) fn stir(&mut self, id: QueueId) {
        let Some(Queue { condition, members, distance }) = self.queues.get_mut(&id) else { return };
        *distance = distance.saturating_sub(1);
        match condition {
            _ if *distance > 0 => {}
            Condition::Count(_) => {
                self.agenda.extend(members.first().map(|rank| (*rank, Some(id))))
            }
            Condition::Grows(_) => self.agenda.extend(members.iter().map(|rank| (*rank, None))),
        }
    }

    /// The first waiter in rank that is worth trying again. The caller must then take it out of
    /// its queues, or have it join them anew.
    pub(super) fn next(&mut self, tuples: &mut Tuples) -> Option<CallId> {
        loop {
            let (rank, id) = self.agenda.pop_first()?;
            let Some(id) = id else { return Some(rank.call) };
            let Some(Queue { condition: Condition::Count(count), members, distance }) =
                self.queues.get_mut(&id)
            else {
                continue;
            };
            let mut line = members.iter().map(|member| (*member, Some(id)));
            if members.first() != Some(&rank) {
                self.agenda.extend(line.next());
                continue;
            }
            // Trying a lone waiter is no dearer than testing its condition first.
            *distance = if members.len() == 1 { 0 } else { tuples.distance(count) };
            if *distance == 0 {
                self.agenda.extend(line.nth(1));
                return Some(rank.call);
            }
        }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.queues.is_empty() && self.ids.is_empty() && self.agenda.is_empty()
    }
}
