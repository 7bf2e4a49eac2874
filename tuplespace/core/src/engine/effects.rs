//! Carrying out a step whose guards hold: first all that can fail, then all that changes state.

use std::collections::BTreeMap;
use std::time::Duration;

use smallvec::SmallVec;

use super::bucket::{tag_of, weight};
use super::lifetime::Pending;
use super::store::{Entry, Hit, Hits};
use super::{
    Body, Caller, ClaimId, Engine, Event, Fired, Grip, Match, Mode, Owner, Part, Put, Query, Seq,
    Step, Terms, refuse_unless,
};
use crate::limits::OVERDRAFT_BYTES;
use crate::{Error, Limit, Result, Text, Tuple, Value};

const MANY_TAGS: usize = 1024;

impl Engine {
    /// Runs `steps[index]` on `hits`, or fails and changes nothing.
    pub(super) fn fire(
        &mut self,
        caller: &Caller,
        step: &Step,
        index: usize,
        hits: Hits,
    ) -> Result<Fired> {
        if step.only_matches() {
            refuse_unless(self.room.holdings || step.claims() == 0)?;
            return Ok(Fired {
                step: index,
                matches: self.grip_all(caller, step, hits),
                reversible: true,
            });
        }
        let mut puts: SmallVec<[(Pending, Duration); 1]> = SmallVec::new();
        for put in &step.puts {
            puts.push((self.prepare(put, &hits)?, put.options.delay));
        }
        let cleared = self.cleared_by(step, &hits);
        let added = puts.iter().map(|(pending, _)| &pending.entry.tuple);
        self.check_room(added.clone().map(weight).sum(), step, &hits, &cleared)?;
        self.check_memory(added, step)?;

        let matches = self.grip_all(caller, step, hits);
        step.completes().for_each(|claim| self.complete(claim));
        for (seq, tuple) in cleared {
            let taken = self.take(Hit { seq, tuple });
            self.let_go(&taken.tuple);
        }
        puts.into_iter().for_each(|(pending, delay)| self.admit(pending, delay));
        Ok(Fired { step: index, matches, reversible: false })
    }

    fn grip_all(&mut self, caller: &Caller, step: &Step, hits: Hits) -> SmallVec<[Match; 1]> {
        let mut matches = SmallVec::with_capacity(hits.len());
        for (hit, (_, mode)) in hits.into_iter().zip(step.matches()) {
            matches.push(self.grip(caller, matches.len(), hit, mode));
        }
        matches
    }

    /// Makes the step's one put unless a tuple has `key`, and returns whether it did.
    pub(super) fn put_unique(&mut self, key: Text, step: &Step) -> Result<bool> {
        if self.keys.contains_key(&key) {
            return Ok(false);
        }
        let (put, hits) = (&step.puts[0], Hits::new());
        let mut pending = self.prepare(put, &hits)?;
        self.check_room(weight(&pending.entry.tuple), step, &hits, &BTreeMap::new())?;
        self.check_memory([&pending.entry.tuple].into_iter(), step)?;
        pending.entry.terms.get_or_insert_default().key = Some(key);
        self.admit(pending, put.options.delay);
        Ok(true)
    }

    pub(super) fn take_many(&mut self, query: &Query, limit: usize) -> Fired {
        let hits = self.tuples.find(query, 0, limit);
        self.tuples.expect_removals(&query.template, hits.len());
        let matches = hits.into_iter().map(|hit| self.take(hit)).collect();
        Fired { step: 0, matches, reversible: true }
    }

    /// A step with effects stands, since others may have seen them. Its claims return regardless.
    pub(super) fn undo(&mut self, fired: Fired) {
        for Match { tuple, grip } in fired.matches {
            match grip {
                Grip::Taken { seq, terms } if fired.reversible => {
                    let entry = Entry { tuple, terms };
                    self.charge(&entry);
                    self.restore(seq, entry);
                }
                Grip::Claimed { id, .. } => self.unclaim(id),
                Grip::Taken { .. } | Grip::Read => {}
            }
        }
    }

    fn prepare(&mut self, put: &Put, hits: &Hits) -> Result<Pending> {
        let tuple = match &put.body {
            Body::Whole(tuple) => tuple.clone(),
            Body::Parts(parts) => {
                let tuple: Tuple =
                    parts.iter().map(|part| fill(part, hits)).collect::<Result<_>>()?;
                tuple.measure(self.limits.tuple_bytes)?;
                tuple
            }
        };
        let terms = put.options.owner.and_then(|owner| match owner {
            Owner::Lease(lease) => Terms { lease: Some(lease), ..Terms::default() }.boxed(),
            Owner::LikeMatch(index) => {
                let model = self.tuples.get(&hits[index].tuple, hits[index].seq)?;
                Terms { attempts: 0, key: None, ..model.terms() }.boxed()
            }
        });
        Ok(Pending { entry: Entry { tuple, terms }, ttl: put.options.ttl })
    }

    fn cleared_by(&mut self, step: &Step, hits: &Hits) -> BTreeMap<Seq, Tuple> {
        let mut cleared = BTreeMap::new();
        for template in &step.clears {
            let all = self.tuples.find(&template.into(), 0, usize::MAX);
            self.tuples.expect_removals(template, all.len());
            cleared.extend(all.into_iter().map(|hit| (hit.seq, hit.tuple)));
        }
        for (hit, (_, mode)) in hits.iter().zip(step.matches()) {
            if mode != Mode::Read {
                cleared.remove(&hit.seq);
            }
        }
        cleared
    }

    /// A step that does not make the space grow may run even when it is full.
    fn check_room(
        &mut self,
        added: u64,
        step: &Step,
        hits: &Hits,
        cleared: &BTreeMap<Seq, Tuple>,
    ) -> Result<()> {
        if added == 0 {
            return Ok(());
        }
        let taken = hits.iter().zip(step.matches()).filter(|(_, (_, mode))| *mode == Mode::Take);
        let completed = step.completes().map(|claim| &self.claims[&claim].entry.tuple);
        let removed = taken.map(|(hit, _)| &hit.tuple).chain(completed).chain(cleared.values());
        let growth = added.saturating_sub(removed.map(weight).sum());
        let overdraft = if step.may_overdraw() { OVERDRAFT_BYTES } else { 0 };
        match growth {
            0 => Ok(()),
            _ if !self.tuples.buckets.has_room(growth, overdraft) => Err(Limit::SpaceBytes.into()),
            _ => refuse_unless(self.room.tuples),
        }
    }

    /// What takes a node's memory and has no weight: claims, and tags once there are many.
    fn check_memory<'a>(
        &mut self,
        mut added: impl Iterator<Item = &'a Tuple>,
        step: &Step,
    ) -> Result<()> {
        refuse_unless(self.room.holdings || step.claims() == 0)?;
        let has_few_tags = self.tuples.tally.as_ref().is_none_or(|tally| tally.tags < MANY_TAGS);
        refuse_unless(
            self.room.tuples
                || has_few_tags
                || added.all(|tuple| self.tuples.has_tag(tag_of(tuple))),
        )
    }

    pub(super) fn grip(&mut self, caller: &Caller, index: usize, hit: Hit, mode: Mode) -> Match {
        match mode {
            Mode::Read => Match { tuple: hit.tuple, grip: Grip::Read },
            Mode::Take => self.take(hit),
            Mode::Claim { hold_for } => {
                let entry = self.hide(tag_of(&hit.tuple), hit.seq, Event::Taken);
                let id = ClaimId { call: caller.id, index };
                let grip = self.claim(id, caller.label.clone(), hit.seq, entry, hold_for, None);
                Match { tuple: hit.tuple, grip }
            }
        }
    }

    fn take(&mut self, Hit { seq, tuple }: Hit) -> Match {
        let entry = self.hide(tag_of(&tuple), seq, Event::Taken);
        self.refund(&entry);
        Match { tuple: entry.tuple, grip: Grip::Taken { seq, terms: entry.terms } }
    }
}

fn fill(part: &Part, hits: &Hits) -> Result<Value> {
    let (index, field, plus) = match *part {
        Part::Constant(ref value) => return Ok(value.clone()),
        Part::Matched { index, field, plus } => (index, field, plus),
    };
    match (&hits[index].tuple.fields()[field], plus) {
        (value, None) => Ok(value.clone()),
        (Value::Int(int), Some(plus)) => {
            let sum = plus.saturating_add((*int).into());
            sum.try_into().map(Value::Int).map_err(|_| Error::Overflow)
        }
        (other, Some(_)) => Err(Error::Invalid(format!(
            "cannot add to field {field} of match {index}: it is {}, not int",
            other.kind()
        ))),
    }
}
