//! Counting matches, where possible without looking at them.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Store;
use super::index::Key;
use super::search::FEW;
use crate::engine::probe::Probes;
use crate::engine::{trim, work};
use crate::tuple::Rule;
use crate::{Kind, Matcher, Template, Tuple, Value};

/// The kind of each of a tuple's fields.
type Kinds = SmallVec<[Kind; 16]>;

/// How many of a store's tuples there are of each list of kinds.
#[derive(Clone, Default)]
pub(super) struct Census(HashMap<Kinds, usize>);

fn kinds(tuple: &Tuple) -> Kinds {
    tuple.fields().iter().map(Value::kind).collect()
}

impl Census {
    pub(super) fn insert(&mut self, tuple: &Tuple) {
        work::note();
        *self.0.entry(kinds(tuple)).or_default() += 1;
    }

    pub(super) fn remove(&mut self, tuple: &Tuple) {
        let kinds = kinds(tuple);
        match self.0.get_mut(&kinds) {
            Some(count @ 2..) => *count -= 1,
            _ => {
                self.0.remove(&kinds);
                trim(&mut self.0);
            }
        }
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
        for (kinds, count) in self.0.iter().filter(|(kinds, _)| kinds.len() == fields.len()) {
            work::note();
            as_long += count;
            passing += if fields.iter().zip(kinds).all(passes) { *count } else { 0 };
        }
        (as_long, passing)
    }
}

impl Store {
    /// The number of matches, or `enough` or more if there are that many.
    pub(in crate::engine) fn count(&mut self, template: &Template, enough: usize) -> usize {
        let found = self.count_one_by_one(template, enough.min(FEW + 1));
        if found <= FEW || found >= enough {
            return found;
        }
        self.look_up_count(template).unwrap_or_else(|| self.count_one_by_one(template, enough))
    }

    fn count_one_by_one(&mut self, template: &Template, enough: usize) -> usize {
        let mut count = 0;
        self.scan(template, 0, |_, _| {
            count += 1;
            count < enough
        });
        count
    }

    /// For a template of values and formals that has a match here, and so fits the store's tag.
    fn look_up_count(&mut self, template: &Template) -> Option<usize> {
        let Some(fields) = template.fields() else { return Some(self.len()) };
        let mut values = 0;
        for field in fields.iter().skip(usize::from(self.one_tag)) {
            match field.rule() {
                Rule::Equal(_) | Rule::Kind(Kind::Null) => values += 1,
                Rule::Any | Rule::Kind(_) => {}
                _ => return None,
            }
        }
        let census = self.census.get_or_insert_with(|| {
            let mut census = Census::default();
            self.entries.iter_from(0).for_each(|(_, entry)| census.insert(&entry.tuple));
            Box::new(census)
        });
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
        self.indexes.build(key.clone(), &self.entries);
        let index = self.indexes.get(&key)?;
        let group = index.group(index.hash(fields.len(), |path| probes.value_at(path))?)?;
        (!index.has_collided).then(|| group.len())
    }
}
