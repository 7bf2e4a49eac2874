//! The parts of a template that an index can look up.

use smallvec::SmallVec;

use crate::tuple::{Range, Rule};
use crate::{Matcher, Template, Tuple, Value};

/// A position in a tuple, at any depth. A map's values are numbered in the order of their keys,
/// which is enough because a map template fixes the keys.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Path(SmallVec<[usize; 2]>);

impl Path {
    pub(super) fn field(index: usize) -> Self {
        Self::default().then(index)
    }

    fn then(&self, index: usize) -> Self {
        let mut path = self.clone();
        path.0.push(index);
        path
    }

    #[inline]
    pub(super) fn get<'a>(&self, tuple: &'a Tuple) -> Option<&'a Value> {
        let (first, rest) = self.0.split_first()?;
        rest.iter().try_fold(tuple.fields().get(*first)?, |value, &index| match value {
            Value::Tuple(tuple) => tuple.fields().get(index),
            Value::Map(map) => map.entries().get(index).map(|entry| &entry.1),
            _ => None,
        })
    }
}

/// Something that is true of every match.
pub(super) struct Probe<'a> {
    pub path: Path,
    pub test: Test<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Test<'a> {
    Equal(&'a Value),
    /// Every option is a plain value.
    OneOf(&'a [Matcher]),
    Range(&'a Range),
}

pub(super) type Probes<'a> = SmallVec<[Probe<'a>; 2]>;

/// More would cost more to consult than they are likely to save.
const MAX_PROBES: usize = 64;

/// The probes of `template`, less the first field's if every candidate shares one tag.
pub(super) fn probes(template: &Template, one_tag: bool) -> Probes<'_> {
    let mut found = Probes::new();
    let fields = template.fields().unwrap_or_default().iter().enumerate();
    for (index, field) in fields.skip(usize::from(one_tag)) {
        collect(field, &Path::default(), index, &mut found);
    }
    found
}

fn collect<'a>(matcher: &'a Matcher, parent: &Path, index: usize, found: &mut Probes<'a>) {
    let mut descend = |fields: &mut dyn Iterator<Item = &'a Matcher>| {
        let path = parent.then(index);
        fields.enumerate().for_each(|(index, field)| collect(field, &path, index, found));
    };
    let test = match matcher.rule() {
        Rule::Equal(value) => Test::Equal(value),
        Rule::Range(range) => Test::Range(range),
        Rule::Choice(options) if options.iter().all(|option| option.value().is_some()) => {
            Test::OneOf(options)
        }
        Rule::Tuple(fields) => return descend(&mut fields.iter()),
        Rule::Map(entries) => return descend(&mut entries.iter().map(|entry| &entry.1)),
        _ => return,
    };
    if found.len() < MAX_PROBES {
        found.push(Probe { path: parent.then(index), test });
    }
}
