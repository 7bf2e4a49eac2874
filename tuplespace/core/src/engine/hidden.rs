//! Finding and removing the tuples that no template matches: delayed, resting and claimed ones.
//!
//! They have no indexes. Delayed and resting tuples share one order, that of their tickets, and a
//! page is a bounded stretch of it.

use std::collections::BTreeMap;

use itertools::{Either, Itertools};

use super::bucket::{Tag, tag_of, tags_of, weight};
use super::claims::Origin;
use super::lifetime::Pending;
use super::{Caller, ClaimId, Engine, Fired, Listed, Match, Reply, refuse_unless, work};
use crate::limits::MAX_GUARDS;
use crate::{Error, Result, Template, Tuple, tuple};

/// The weight of the tuples that are looked at for one page.
const STRETCH_BYTES: u64 = 1 << 20;

impl Engine {
    /// Up to `limit` delayed or resting matches with their tickets, and the ticket to go on from. That is
    /// 0 at the end.
    fn find_delayed(
        &self,
        template: &Template,
        from: u64,
        limit: usize,
    ) -> (Vec<(u64, Tuple)>, u64) {
        let (mut found, mut bytes) = (Vec::new(), 0);
        let has_none = |tag: &&Tag| !self.delayed_by_tag.contains_key(*tag);
        if tags_of(template).is_some_and(|tags| tags.iter().all(has_none)) {
            return (found, 0);
        }
        let delayed =
            self.delayed.range(from..).map(|(ticket, (_, pending))| (*ticket, &pending.entry));
        let resting = self.claims.range(ClaimId::resting(from)..);
        let resting = resting.map(|(id, claim)| (id.call.number, &claim.entry));
        for (ticket, entry) in delayed.merge_by(resting, |a, b| a.0 < b.0) {
            if found.len() == limit || bytes >= STRETCH_BYTES {
                return (found, ticket);
            }
            work::note();
            bytes += weight(&entry.tuple);
            if template.matches(&entry.tuple) {
                found.push((ticket, entry.tuple.clone()));
            }
        }
        (found, 0)
    }

    pub(super) fn read_delayed(&self, template: &Template, from: u64, limit: usize) -> Reply {
        let (found, next) = self.find_delayed(template, from, limit);
        Reply::Page { tuples: found.into_iter().map(|(_, tuple)| tuple).collect(), next }
    }

    /// Claims as many as one step can complete. Releasing one resumes its wait.
    pub(super) fn claim_delayed(
        &mut self,
        caller: &Caller,
        template: &Template,
        from: u64,
    ) -> Result<Fired> {
        refuse_unless(self.room.holdings)?;
        let (found, _) = self.find_delayed(template, from, MAX_GUARDS);
        let mut matches = Vec::new();
        for (index, (ticket, tuple)) in found.into_iter().enumerate() {
            let (seq, entry, origin) = if let Some(claim) = self.end_claim(ClaimId::resting(ticket))
            {
                let due = claim.deadline.unwrap_or(self.now);
                (claim.seq, claim.entry, Origin::Resting { due, ticket })
            } else {
                let (due, _) = self.delayed[&ticket];
                let Pending { entry, ttl } = self.end_delay(due, ticket);
                (0, entry, Origin::Delayed { due, ticket, ttl })
            };
            let (id, label) = (ClaimId { call: caller.id, index }, caller.label.clone());
            let grip = self.claim(id, label, seq, entry, None, Some(Box::new(origin)));
            matches.push(Match { tuple, grip });
        }
        Ok(Fired { step: 0, matches: matches.into(), reversible: true })
    }

    /// How many matches are visible, claimed or resting, or `enough` if that is less.
    pub(super) fn count_unfinished(&mut self, template: &Template, enough: usize) -> usize {
        let visible = self.tuples.count(template, enough);
        let of_tag = |tag: &Tag| self.resting.range((tag.clone(), 0)..=(tag.clone(), u64::MAX));
        let resting = match tags_of(template) {
            Some(tags) => Either::Left(tags.into_iter().flat_map(of_tag)),
            None => Either::Right(self.resting.iter()),
        };
        let resting = resting.map(|(_, ticket)| &self.claims[&ClaimId::resting(*ticket)]);
        let hidden =
            self.held_claims().map(|(_, claim)| claim).chain(resting).inspect(|_| work::note());
        visible
            + hidden
                .filter(|claim| template.matches(&claim.entry.tuple))
                .take(enough - visible)
                .count()
    }

    /// `(tag, visible, claimed, delayed or resting)` for each tag. `next` is above 0 if there are too many.
    pub(super) fn count_by_tag(&mut self) -> Reply {
        let most = Listed::USUAL.tags;
        let (visible, omitted) = self.tuples.tags(most);
        let mut counts =
            BTreeMap::from_iter(visible.into_iter().map(|(tag, len)| (tag, [len, 0, 0])));
        for (_, claim) in self.held_claims() {
            counts.entry(tag_of(&claim.entry.tuple).clone()).or_default()[1] += 1;
        }
        for (tag, len) in self.delayed_by_tag.iter().take(most) {
            counts.entry(tag.clone()).or_default()[2] = *len;
        }
        let rows = counts.into_iter().map(|(tag, counts)| {
            let [visible, claimed, delayed] = counts.map(|count| count as i64);
            tuple![tag, visible, claimed, delayed]
        });
        let omitted = omitted.max(self.delayed_by_tag.len().saturating_sub(most));
        Reply::Page { tuples: rows.collect(), next: omitted as u64 }
    }

    /// Discards every tuple, and returns how many there were. It would break a lock that is held.
    pub(super) fn purge(&mut self) -> Result<usize> {
        let held = self.claims.len() - self.resting.len() + self.leases.ids().len();
        if held > 0 {
            return Err(Error::Denied(format!(
                "the space is in use: clients hold {held} of its claims or leases"
            )));
        }
        let visible = self.take_many(&Template::any().into(), usize::MAX).matches;
        let count = visible.len() + self.delayed.len() + self.resting.len();
        visible.into_iter().for_each(|taken| self.let_go(&taken.tuple));
        while let Some((&ticket, &(due, _))) = self.delayed.first_key_value() {
            let pending = self.end_delay(due, ticket);
            self.discard(&pending.entry);
        }
        while let Some((&id, _)) = self.claims.first_key_value() {
            self.complete(id);
        }
        Ok(count)
    }
}
