//! The reverse of a search: given a tuple, find the templates that match it.
//!
//! Templates are grouped by *shape*, the positions at which they fix a value or a range. A tuple
//! costs one lookup for each shape, however many templates there are.

mod intervals;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::RangeInclusive;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use smallvec::{SmallVec, smallvec};

use self::intervals::Intervals;
use super::probe::{Path, Probes, Test};
use super::queues::{QueueId, Rank};
use super::{WatchId, work};
use crate::tuple::ordinal;
use crate::{Matcher, Template, Tuple, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Listener {
    Queue(Rank, QueueId),
    Watch(WatchId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Change {
    Added,
    /// Added too, but its listeners hear of it one by one, for as long as it is there.
    Offered,
    Removed,
}

/// Who wants to hear of which tuples being added or removed.
#[derive(Clone)]
pub(super) struct Listeners {
    /// By [`Change`].
    shapes: [Vec<Shape>; 3],
    hasher: RandomState,
    one_tag: bool,
}

#[derive(Clone, Default, PartialEq)]
struct Positions {
    values: SmallVec<[Path; 1]>,
    range: Option<Path>,
}

#[derive(Clone)]
struct Shape {
    positions: Positions,
    /// By the hash of the fixed values.
    groups: HashMap<u64, Group>,
}

#[derive(Clone, Default)]
struct Group {
    templates: BTreeMap<Listener, Template>,
    /// The same listeners by their range, if the shape has one.
    intervals: Intervals<Listener>,
}

/// Where one template is filed.
struct Filing {
    positions: Positions,
    /// One for each option of its first choice.
    hashes: SmallVec<[u64; 1]>,
    span: Option<RangeInclusive<u64>>,
}

impl Listeners {
    pub(super) fn new(one_tag: bool) -> Self {
        Self { shapes: Default::default(), hasher: RandomState::default(), one_tag }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shapes.iter().all(Vec::is_empty)
    }

    pub(super) fn insert(&mut self, change: Change, listener: Listener, template: &Template) {
        let Filing { positions, hashes, span } = self.filing(template);
        let shapes = &mut self.shapes[change as usize];
        let at =
            shapes.iter().position(|shape| shape.positions == positions).unwrap_or_else(|| {
                shapes.push(Shape { positions, groups: HashMap::default() });
                shapes.len() - 1
            });
        for hash in hashes {
            let group = shapes[at].groups.entry(hash).or_default();
            group.templates.insert(listener, template.clone());
            if let Some(span) = &span {
                group.intervals.insert(span, listener);
            }
        }
    }

    pub(super) fn remove(&mut self, change: Change, listener: Listener, template: &Template) {
        let Filing { positions, hashes, span } = self.filing(template);
        let shapes = &mut self.shapes[change as usize];
        let Some(at) = shapes.iter().position(|shape| shape.positions == positions) else { return };
        let groups = &mut shapes[at].groups;
        for hash in hashes {
            let Some(group) = groups.get_mut(&hash) else { continue };
            group.templates.remove(&listener);
            if let Some(span) = &span {
                group.intervals.remove(span, listener);
            }
            if group.templates.is_empty() {
                groups.remove(&hash);
            }
        }
        if groups.is_empty() {
            shapes.swap_remove(at);
        } else {
            super::trim(groups);
        }
    }

    /// Whether anybody listens for this.
    #[inline]
    pub(super) fn any(&self, change: Change, tuple: &Tuple) -> bool {
        self.foremost(change, tuple).is_some()
    }

    /// Whether anybody would hear of a put of `tuple`.
    #[inline]
    pub(super) fn await_put(&self, tuple: &Tuple) -> bool {
        self.any(Change::Offered, tuple) || self.any(Change::Added, tuple)
    }

    /// The first in order of those who listen for this.
    #[inline]
    pub(super) fn foremost(&self, change: Change, tuple: &Tuple) -> Option<Listener> {
        self.least(change, tuple, |_| true)
    }

    /// Adds everybody who listens for this to `found`.
    pub(super) fn collect(&self, change: Change, tuple: &Tuple, found: &mut BTreeSet<Listener>) {
        self.least(change, tuple, |listener| {
            found.insert(listener);
            false
        });
    }

    /// The least listener for this that `accept` takes. If that takes none, it is shown them all.
    #[inline]
    fn least(
        &self,
        change: Change,
        tuple: &Tuple,
        mut accept: impl FnMut(Listener) -> bool,
    ) -> Option<Listener> {
        let mut least = None;
        for Shape { positions, groups } in &self.shapes[change as usize] {
            // A tuple without one of the positions hashes as if it had null, and fails to match.
            let values =
                positions.values.iter().map(|path| path.get(tuple).unwrap_or(&Value::Null));
            let Some(Group { templates, intervals }) = groups.get(&self.hash(values)) else {
                continue;
            };
            let mut fits = |listener: Listener, template: &Template| {
                work::note();
                template.matches(tuple) && accept(listener)
            };
            let found = match &positions.range {
                None => {
                    templates.iter().find(|(id, template)| fits(**id, template)).map(|(id, _)| *id)
                }
                Some(path) => (path.get(tuple).and_then(ordinal))
                    .and_then(|point| intervals.least(point, |id| fits(id, &templates[&id]))),
            };
            least = least.into_iter().chain(found).min();
        }
        least
    }

    #[inline]
    fn hash<'a>(&self, values: impl Iterator<Item = &'a Value>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        values.for_each(|value| value.hash(&mut hasher));
        hasher.finish()
    }

    /// Uses every value, the first choice and the narrowest range.
    fn filing(&self, template: &Template) -> Filing {
        let mut positions = Positions::default();
        let mut values: SmallVec<[&Value; 4]> = SmallVec::new();
        let mut choice = None;
        let mut span: Option<RangeInclusive<u64>> = None;
        let width = |span: &RangeInclusive<u64>| span.end() - span.start();
        for (path, test) in Probes::of(template, self.one_tag).list {
            match test {
                Test::Equal(value) => {
                    positions.values.push(path);
                    values.push(value);
                }
                Test::OneOf(options) => _ = choice.get_or_insert((path, options)),
                Test::Range(range) => {
                    // An empty range matches nothing, so any point will do.
                    let own = range.span().unwrap_or(0..=0);
                    if span.as_ref().is_none_or(|span| width(&own) < width(span)) {
                        (positions.range, span) = (Some(path), Some(own));
                    }
                }
            }
        }
        let hash = |option| self.hash(values.iter().copied().chain(option));
        let hashes = match choice {
            None => smallvec![hash(None)],
            Some((path, options)) => {
                positions.values.push(path);
                options.iter().map(Matcher::value).map(hash).collect()
            }
        };
        Filing { positions, hashes, span }
    }
}
