//! The parts of a template that an index can look up.

use smallvec::{SmallVec, smallvec};

use crate::tuple::{Range, Rule};
use crate::{Kind, Matcher, Template, Tuple, Value};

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

/// What is true of a field of every match.
#[derive(Clone, Copy)]
pub(super) enum Test<'a> {
    Equal(&'a Value),
    /// Every option is a plain value.
    OneOf(&'a [Matcher]),
    Range(&'a Range),
}

/// More would cost more to consult than they are likely to save.
const MAX_PROBES: usize = 64;

/// The most combinations of several choices' options that are looked up one by one.
const MAX_COMBINATIONS: usize = 256;

pub(super) struct Probes<'a> {
    /// `None` if the template matches tuples of any length.
    pub len: Option<usize>,
    pub list: SmallVec<[(Path, Test<'a>); 2]>,
}

impl<'a> Probes<'a> {
    /// Leaves out the first field if every candidate shares one tag.
    #[inline]
    pub(super) fn of(template: &'a Template, one_tag: bool) -> Self {
        let mut probes = Self { len: template.fields().map(<[_]>::len), list: SmallVec::new() };
        let fields = template.fields().unwrap_or_default().iter().enumerate();
        for (index, field) in fields.skip(usize::from(one_tag)) {
            probes.add(field, &Path::default(), index);
        }
        probes
    }

    fn add(&mut self, matcher: &'a Matcher, parent: &Path, index: usize) {
        let mut descend = |fields: &mut dyn Iterator<Item = &'a Matcher>| {
            let path = parent.then(index);
            fields.enumerate().for_each(|(index, field)| self.add(field, &path, index));
        };
        let test = match matcher.rule() {
            Rule::Equal(value) => Test::Equal(value),
            Rule::Kind(Kind::Null) => Test::Equal(&Value::Null),
            Rule::Range(range) => Test::Range(range),
            Rule::Choice(options) if options.iter().all(|option| option.value().is_some()) => {
                Test::OneOf(options)
            }
            Rule::Tuple(fields) => return descend(&mut fields.iter()),
            Rule::Map(entries) => return descend(&mut entries.iter().map(|entry| &entry.1)),
            _ => return,
        };
        if self.list.len() < MAX_PROBES {
            self.list.push((parent.then(index), test));
        }
    }

    /// The positions at which the template has a plain value.
    pub(super) fn fixed(&self) -> impl Iterator<Item = &Path> {
        self.list.iter().filter(|(_, test)| matches!(test, Test::Equal(_))).map(|(path, _)| path)
    }

    /// The positions of the plain values, the first choice, and further choices while they are small.
    pub(super) fn listed(&self) -> Vec<Path> {
        let mut combinations: usize = 1;
        let is_listed = |(_, test): &&(Path, Test)| match test {
            Test::Equal(_) => true,
            Test::OneOf(options) => {
                let is_first = combinations == 1;
                combinations = combinations.saturating_mul(options.len());
                is_first || combinations <= MAX_COMBINATIONS
            }
            Test::Range(_) => false,
        };
        self.list.iter().filter(is_listed).map(|(path, _)| path.clone()).collect()
    }

    /// The values that a match can have at `path`, if the template lists them.
    pub(super) fn values_at(&self, path: &Path) -> SmallVec<[&'a Value; 1]> {
        match self.test_at(path) {
            Some(Test::Equal(value)) => smallvec![value],
            Some(Test::OneOf(options)) => options.iter().filter_map(Matcher::value).collect(),
            Some(Test::Range(_)) | None => SmallVec::new(),
        }
    }

    #[inline]
    pub(super) fn test_at(&self, path: &Path) -> Option<Test<'a>> {
        self.list.iter().find(|probe| probe.0 == *path).map(|probe| probe.1)
    }

    #[inline]
    pub(super) fn value_at(&self, path: &Path) -> Option<&'a Value> {
        if let Test::Equal(value) = self.test_at(path)? { Some(value) } else { None }
    }

    pub(super) fn range_at(&self, path: &Path) -> Option<&'a Range> {
        if let Test::Range(range) = self.test_at(path)? { Some(range) } else { None }
    }
}
