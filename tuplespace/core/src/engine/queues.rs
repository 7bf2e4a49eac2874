//! Blocked steps, in one queue for each condition that somebody waits for.
//!
//! A blocked step waits on a single guard that does not hold, whatever its other guards are. When a
//! change may have made a condition true, its queue is served from the front for as long as the
//! condition stays true. A waiter that still cannot run moves to the queue of the guard that stops
//! it now, and keeps its rank.
//!
//! Most queues wait for a single match. A new tuple is offered to those one at a time, in order of
//! rank, until it is gone. So a put costs the same whether 10 or 10,000 wait for it.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::listeners::{Change, Listener};
use super::tuples::Tuples;
use super::{CallId, Count, Seq, work};
use crate::{Template, Tuple};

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
        let (template, changes) = match self {
            Self::Count(Count { template, min: 1, below: None }) => {
                (template, [Some(Change::Offered), None])
            }
            Self::Count(Count { template, min, below }) => {
                (template, [(*min > 0).then_some(Change::Added), below.map(|_| Change::Removed)])
            }
            Self::Grows(template) => (template, [Some(Change::Added), None]),
        };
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

impl Rank {
    pub(super) const FIRST: Self = Self { writes: false, ticket: 0, call: CallId::MIN };
}

#[derive(Clone)]
struct Queue {
    condition: Condition,
    members: BTreeSet<Rank>,
    /// It cannot be true before this many more changes, so nobody counts until then.
    distance: usize,
    /// The rank under which it listens, which is not behind that of its front. `None` from when it
    /// is offered a tuple until its condition is found false.
    listens_as: Option<Rank>,
}

impl Queue {
    fn listen_as(&mut self, rank: Option<Rank>, id: QueueId, tuples: &mut Tuples) {
        for (change, template) in self.condition.triggers() {
            if let Some(old) = self.listens_as {
                tuples.unlisten(change, Listener::Queue(old, id), template);
            }
            if let Some(new) = rank {
                tuples.listen(change, Listener::Queue(new, id), template);
            }
        }
        self.listens_as = rank;
    }

    /// Notes that the condition is false, by at least `distance` changes.
    fn wait(&mut self, distance: usize, id: QueueId, tuples: &mut Tuples) {
        self.distance = distance;
        let front = self.members.first().copied();
        if self.listens_as.is_none() || front < self.listens_as {
            self.listen_as(front, id, tuples);
        }
    }
}

/// What is to be looked at when a rank's turn comes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Waiter,
    Queue(QueueId),
    /// A new tuple, which the queue of this rank was the last to be offered.
    Offer(Seq, Tuple),
}

#[derive(Clone, Default)]
pub(super) struct Queues {
    queues: HashMap<QueueId, Queue>,
    ids: HashMap<Condition, QueueId>,
    next_id: QueueId,
    /// Whoever can run is reached through an item that is not behind it in rank.
    agenda: BTreeSet<(Rank, Item)>,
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
            Queue { condition, members: BTreeSet::new(), distance, listens_as: None }
        });
        queue.members.insert(rank);
        queue.wait(distance, id, tuples);
        id
    }

    pub(super) fn leave(&mut self, id: QueueId, rank: Rank, tuples: &mut Tuples) {
        let Some(queue) = self.queues.get_mut(&id) else { return };
        queue.members.remove(&rank);
        if queue.members.is_empty() {
            queue.listen_as(None, id, tuples);
            self.ids.remove(&queue.condition);
            self.queues.remove(&id);
            super::trim(&mut self.ids);
            super::trim(&mut self.queues);
        }
    }

    /// Has a waiter tried again.
    pub(super) fn wake(&mut self, rank: Rank) {
        self.agenda.insert((rank, Item::Waiter));
    }

    /// Notes a change that brings the queue's condition nearer.
    pub(super) fn stir(&mut self, id: QueueId) {
        let Some(queue) = self.queues.get_mut(&id) else { return };
        queue.distance = queue.distance.saturating_sub(1);
        let members = queue.members.iter();
        match queue.condition {
            _ if queue.distance > 0 => {}
            Condition::Count(_) => {
                self.agenda.extend(members.take(1).map(|rank| (*rank, Item::Queue(id))))
            }
            Condition::Grows(_) => self.agenda.extend(members.map(|rank| (*rank, Item::Waiter))),
        }
    }

    /// Offers a visible tuple to the foremost queue that listens for it.
    pub(super) fn offer(&mut self, seq: Seq, tuple: Tuple, tuples: &mut Tuples) {
        if self.queues.is_empty() {
            return;
        }
        let Some(Listener::Queue(rank, id)) = tuples.foremost(Change::Offered, &tuple) else {
            return;
        };
        if let Some(queue) = self.queues.get_mut(&id) {
            queue.listen_as(None, id, tuples);
        }
        self.stir(id);
        self.agenda.insert((rank, Item::Offer(seq, tuple)));
    }

    /// The first waiter in rank that is worth trying again. The caller must then take it out of
    /// its queues, or have it join them anew.
    pub(super) fn next(&mut self, tuples: &mut Tuples) -> Option<CallId> {
        loop {
            let (rank, item) = self.agenda.pop_first()?;
            work::note();
            match item {
                Item::Waiter => return Some(rank.call),
                Item::Queue(id) if self.may_serve(id, rank, tuples) => return Some(rank.call),
                Item::Offer(seq, tuple) if tuples.get(&tuple, seq).is_some() => {
                    self.offer(seq, tuple, tuples)
                }
                Item::Queue(_) | Item::Offer(..) => {}
            }
        }
    }

    /// Whether `rank` is the queue's front and worth trying. Keeps the rest on the agenda unless the
    /// condition is false.
    fn may_serve(&mut self, id: QueueId, rank: Rank, tuples: &mut Tuples) -> bool {
        let Some(queue) = self.queues.get_mut(&id) else { return false };
        let Condition::Count(count) = &queue.condition else { return false };
        let mut members = queue.members.iter().map(|member| (*member, Item::Queue(id)));
        if queue.members.first() != Some(&rank) {
            self.agenda.extend(members.next());
            return false;
        }
        // Trying a lone waiter is no dearer than testing its condition first.
        let distance = if queue.members.len() == 1 { 0 } else { tuples.distance(count) };
        if distance == 0 {
            self.agenda.extend(members.nth(1));
        } else {
            queue.wait(distance, id, tuples);
        }
        distance == 0
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.queues.is_empty() && self.ids.is_empty() && self.agenda.is_empty()
    }
}
