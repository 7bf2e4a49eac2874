//! Counting matches, where possible without looking at them.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::budget::{Budget, FILING};
use super::index::Key;
use super::search::FEW;
use super::{Entries, Store};
use crate::engine::probe::Probes;
use crate::engine::{Seq, trim, work};
use crate::tuple::Rule;
use crate::{Kind, Matcher, Template, Tuple, Value};

/// The kind of each of a tuple's fields.
type Kinds = SmallVec<[Kind; 16]>;

/// How many of a store's tuples there are of each list of kinds.
#[derive(Clone, Default)]
pub(super) struct Census {
    counts: HashMap<Kinds, usize>,
    /// It has the tuples before this place, which is `Seq::MAX` once it is taken.
    reach: Seq,
}

fn kinds(tuple: &Tuple) -> Kinds {
    tuple.fields().iter().map(Value::kind).collect()
}

impl Census {
    pub(super) fn bytes(&self) -> u64 {
        48 * self.counts.capacity() as u64
    }

    pub(super) fn insert(&mut self, seq: Seq, tuple: &Tuple) {
        if seq < self.reach {
            work::note();
            *self.counts.entry(kinds(tuple)).or_default() += 1;
        }
    }

    pub(super) fn remove(&mut self, seq: Seq, tuple: &Tuple) {
        if seq >= self.reach {
            return;
        }
        let kinds = kinds(tuple);
        match self.counts.get_mut(&kinds) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.counts.remove(&kinds);
                trim(&mut self.counts);
            }
        }
    }

    /// Counts the tuples that it lacks. `None` if the budget is spent first.
    fn complete(&mut self, entries: &Entries, budget: &mut Budget) -> Option<()> {
        for (seq, entry) in entries.iter_from(self.reach) {
            self.reach = seq + 1;
            self.insert(seq, &entry.tuple);
            budget.spend(FILING).then_some(())?;
        }
        self.reach = Seq::MAX;
        Some(())
    }

    /// How many tuples are as long as `fields`, and how many of those pass its formals.
    fn count(&self, fields: &[Matcher]) -> (usize, usize) {
        let passes = |(field, kind): (&Matcher, &Kind)| match field.rule() {
            // That one is a value to an index.
            Rule::Kind(Kind::Null) => true,
            Rule::Kind(wanted) => wanted == kind,
            _ => true,
        };
        let (mut as_long, mut passing) = (0, 0);
        for (kinds, count) in self.counts.iter().filter(|(kinds, _)| kinds.len() == fields.len()) {
            work::note();
            as_long += count;
            passing += if fields.iter().zip(kinds).all(passes) { *count } else { 0 };
        }
        (as_long, passing)
    }
}

impl Store {
    /// The number of matches, or `enough` or more if there are that many.
    pub(in crate::engine) fn count(
        &mut self,
        template: &Template,
        enough: usize,
        budget: &mut Budget,
    ) -> usize {
        let found = self.count_one_by_one(template, enough.min(FEW + 1), budget);
        if found <= FEW || found >= enough || budget.is_spent() {
            return found;
        }
        let looked_up = self.look_up_count(template, budget);
        looked_up.unwrap_or_else(|| self.count_one_by_one(template, enough, budget))
    }

    fn count_one_by_one(
        &mut self,
        template: &Template,
        enough: usize,
        budget: &mut Budget,
    ) -> usize {
        let mut count = 0;
        let visit = |_, _: &Tuple| {
            count += 1;
            count < enough
        };
        if self.scan(template, 0, budget, visit) {
            return count;
        }
        self.with_view(template, (0, enough), budget, |view, _| view.matches.len()).unwrap_or(0)
    }

    /// For a template of values and formals that has a match here, and so fits the store's tag.
    fn look_up_count(&mut self, template: &Template, budget: &mut Budget) -> Option<usize> {
        let Some(fields) = template.fields() else { return Some(self.len()) };
        let mut values = 0;
        for field in fields.iter().skip(usize::from(self.one_tag)) {
            match field.rule() {
                Rule::Equal(_) | Rule::Kind(Kind::Null) => values += 1,
                Rule::Any | Rule::Kind(_) => {}
                _ => return None,
            }
        }
        let census = self.census.get_or_insert_default();
        census.complete(&self.entries, budget)?;
        let (as_long, passing) = census.count(fields);
        if values == 0 {
            return Some(passing);
        }
        let probes = Probes::of(template, self.one_tag);
        let key = Key { hashed: probes.fixed().cloned().collect(), ordered: None };
        // A group's length is the answer only if its key is all that sets the matches apart.
        if passing < as_long || key.hashed.len() < values {
            return None;
        }
        self.indexes.build(key.clone(), &self.entries, budget);
        let index = self.indexes.get(&key)?;
        let group = index.group(index.hash(fields.len(), |path| probes.value_at(path))?)?;
        (!index.has_collided).then(|| group.len())
    }
}
