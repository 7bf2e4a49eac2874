//! Hashing all that an engine's future replies depend on, and little else, so that a model checker
//! recognises a state however it was reached.

use std::hash::{Hash, Hasher};

use itertools::Itertools;

use super::bucket::tag_of;
use super::{CallId, ClaimId, Engine, Fired, Grip, Seq, Terms};
use crate::Tuple;

/// How much of the tuples' order the commands to come can see.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    WithinTags,
    /// For templates that span tags, and cursors.
    Exact,
}

/// A tuple that has a place in the order, though perhaps only to return to.
struct Place<'a> {
    seq: Seq,
    tuple: &'a Tuple,
    terms: Option<&'a Terms>,
    away_with: Option<ClaimId>,
}

impl Engine {
    /// `unseen` are the steps that may yet be undone.
    pub fn fingerprint<'a>(
        &mut self,
        unseen: impl Iterator<Item = (CallId, &'a Fired)>,
        order: Order,
        state: &mut impl Hasher,
    ) {
        let next_seq = self.tuples.buckets.peek_seq();
        let visible = self.tuples.buckets.all().flat_map(|(_, bucket)| bucket.store.iter());
        let claimed = self.claims.iter().map(|(id, claim)| ((claim.seq, &claim.entry), Some(*id)));
        let mut places = (visible.map(|entry| (entry, None)).chain(claimed))
            .map(|((seq, entry), away_with)| Place {
                seq,
                tuple: &entry.tuple,
                terms: entry.terms.as_deref(),
                away_with,
            })
            .collect_vec();
        for (call, fired) in unseen {
            for (index, each) in fired.matches.iter().enumerate() {
                if let Grip::Taken { seq, ref terms } = each.grip {
                    let away_with = Some(ClaimId { call, index });
                    places.push(Place {
                        seq,
                        tuple: &each.tuple,
                        terms: terms.as_deref(),
                        away_with,
                    });
                }
            }
        }
        places.sort_by_key(|place| (tag_of(place.tuple), place.seq));
        let exact = |seq| (order == Order::Exact).then_some(seq);
        list(
            state,
            places
                .iter()
                .map(|place| (exact(place.seq), place.tuple, place.terms, place.away_with)),
        );

        (self.now, self.closed, self.last_fence, exact(next_seq)).hash(state);
        list(
            state,
            self.claims
                .iter()
                .map(|(id, claim)| (id, claim.fence, claim.deadline, claim.since, &claim.origin)),
        );
        list(state, self.timers.delays().map(|(due, ticket)| (due, &self.delayed[&ticket].1)));
        list(state, self.leases.ids());
        list(state, self.watches.iter());
        let waiters = self.waiters.iter().sorted_by_key(|waiter| waiter.ticket);
        list(
            state,
            waiters.map(|waiter| (waiter.caller.id, &waiter.wants, waiter.deadline, waiter.since)),
        );
    }
}

fn list(state: &mut impl Hasher, items: impl Iterator<Item = impl Hash>) {
    items.for_each(|item| Some(item).hash(state));
    None::<()>.hash(state);
}
