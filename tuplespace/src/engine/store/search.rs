//! Finding matches in a store.
//!
//! A search walks the narrowest list of candidates that the present indexes offer. Only when too
//! many fail to match does it build an index for another of the template's fields, so a queue that
//! is served from its head never pays for one. With nothing left to build it allows itself more
//! misses, which lets a wider range count as narrow. So the cost is within a constant of the
//! cheapest route, though no route's cost is known beforehand.

use std::ops::ControlFlow;

use itertools::Itertools;

use super::index::{Group, Key};
use super::{Hit, Hits, Store};
use crate::engine::probe::{Path, Probe, Test, probes};
use crate::engine::{Query, Seq};
use crate::{Matcher, Template, Tuple};

/// The misses allowed at first. A store no larger than this is simply scanned.
const FEW: usize = if cfg!(test) { 2 } else { 16 };

/// Where the candidates come from.
enum Source<'a> {
    All,
    Group(&'a Group),
    Groups(Vec<&'a Group>),
    Listed(Vec<Seq>),
}

/// One search in progress.
struct Walk<'a, F> {
    template: &'a Template,
    /// Gets each match, and says whether it wants more.
    visit: F,
    misses_allowed: usize,
}

impl<F: FnMut(Seq, &Tuple) -> bool> Walk<'_, F> {
    /// Breaks when the search is over, and continues with the place at which it gave up.
    #[inline]
    fn over<'t>(
        &mut self,
        candidates: impl Iterator<Item = (Seq, &'t Tuple)>,
    ) -> ControlFlow<(), Seq> {
        let mut misses = 0;
        for (seq, tuple) in candidates {
            #[cfg(test)]
            crate::engine::tests::count_visit();
            if self.template.matches(tuple) {
                if !(self.visit)(seq, tuple) {
                    break;
                }
            } else if misses < self.misses_allowed {
                misses += 1;
            } else {
                return ControlFlow::Continue(seq);
            }
        }
        ControlFlow::Break(())
    }
}

impl Store {
    /// Shows `visit` the matches from `from` on, oldest first, for as long as it returns true.
    #[inline]
    pub(in crate::engine) fn scan(
        &mut self,
        template: &Template,
        mut from: Seq,
        visit: impl FnMut(Seq, &Tuple) -> bool,
    ) {
        let mut walk = Walk { template, visit, misses_allowed: FEW };
        if self.len() <= FEW {
            _ = self.walk(Source::All, from, &mut walk);
            return;
        }
        let probes = probes(template, self.one_tag);
        let mut untried = 0;
        loop {
            let (source, _) = self.narrowest(template, &probes, walk.misses_allowed);
            let ControlFlow::Continue(reached) = self.walk(source, from, &mut walk) else { return };
            from = reached;
            if !self.build_index(&probes, &mut untried) {
                walk.misses_allowed *= 4;
            }
        }
    }

    /// What `keep` makes of the oldest match.
    #[inline]
    pub(in crate::engine) fn oldest<T>(
        &mut self,
        template: &Template,
        keep: impl Fn(Seq, &Tuple) -> T,
    ) -> Option<T> {
        // A queue's match is its head. With an index about, looking there is likely a waste.
        if !self.indexes.any() {
            let (seq, head) = self.entries.oldest()?;
            if template.matches(&head.tuple) {
                return Some(keep(seq, &head.tuple));
            }
        }
        let mut oldest = None;
        self.scan(template, 0, |seq, tuple| {
            oldest = Some(keep(seq, tuple));
            false
        });
        oldest
    }

    /// The first `limit` matches in the query's order. `from` applies to the order of age only.
    pub(in crate::engine) fn find(&mut self, query: &Query, from: Seq, limit: usize) -> Hits {
        let mut hits = Hits::new();
        if limit == 0 {
            return hits;
        }
        if query.priority.is_none() {
            self.scan(&query.template, from, gather(&mut hits, limit));
        } else if let Some(best) = self.walk_by_priority(query, limit) {
            hits = best;
        } else {
            self.scan(&query.template, 0, gather(&mut hits, usize::MAX));
            hits.sort_unstable_by(|a, b| query.compare(a, b));
            hits.truncate(limit);
        }
        hits
    }

    /// Walks the priority field's ordered index, unless the candidates are few enough to sort.
    fn walk_by_priority(&mut self, query: &Query, limit: usize) -> Option<Hits> {
        let (template, priority) = (&query.template, query.priority?);
        let path = Path::field(priority.field);
        let probes = probes(template, self.one_tag);
        let range = probes.iter().find_map(|probe| match probe.test {
            Test::Range(range) if probe.path == path => Some(range),
            _ => None,
        });
        let (mut misses_allowed, mut untried) = (FEW, 0);
        while self.narrowest(template, &probes, misses_allowed).1 > misses_allowed {
            self.indexes.build_ordered(&path, &self.entries);
            let in_order = self.indexes.by_order(&path)?.iter(range, priority.greatest);
            let mut hits = Hits::new();
            let mut walk = Walk { template, visit: gather(&mut hits, limit), misses_allowed };
            if walk.over(in_order.map(|seq| (seq, &self.entries[seq].tuple))).is_break() {
                drop(walk);
                return Some(hits);
            }
            if !self.build_index(&probes, &mut untried) {
                misses_allowed *= 4;
            }
        }
        None
    }

    /// The shortest list of candidates, and its length. A range counts if it has at most `few`.
    #[inline]
    fn narrowest(&self, template: &Template, probes: &[Probe], few: usize) -> (Source<'_>, usize) {
        let nothing = || (Source::Listed(Vec::new()), 0);
        let whole = |group| {
            Option::map_or_else(group, nothing, |group| (Source::Group(group), group.len()))
        };
        let mut best = match (template.fields(), self.one_len, self.indexes.by_len()) {
            (Some(fields), Some(len), _) if fields.len() != len => nothing(),
            (Some(fields), None, Some(index)) => whole(index.group(fields.len())),
            _ => (Source::All, self.len()),
        };
        for Probe { path, test } in probes {
            if best.1 <= 1 {
                break;
            }
            let offer = match *test {
                Test::Equal(value) => {
                    self.indexes.by_value(path).map(|index| whole(index.group(value)))
                }
                Test::OneOf(options) => self.indexes.by_value(path).map(|index| {
                    let values = options.iter().filter_map(Matcher::value);
                    let groups = values.filter_map(|value| index.group(value)).collect_vec();
                    let len = groups.iter().map(|group| group.len()).sum();
                    (Source::Groups(groups), len)
                }),
                Test::Range(range) => self.indexes.by_order(path).and_then(|index| {
                    let seqs = index.iter(Some(range), false).take(few + 1).collect_vec();
                    let len = seqs.len();
                    (len <= few).then_some((Source::Listed(seqs), len))
                }),
            };
            best = offer.filter(|offer| offer.1 < best.1).unwrap_or(best);
        }
        best
    }

    #[inline]
    fn walk(
        &self,
        source: Source,
        from: Seq,
        walk: &mut Walk<impl FnMut(Seq, &Tuple) -> bool>,
    ) -> ControlFlow<(), Seq> {
        match source {
            Source::All => {
                walk.over(self.entries.iter_from(from).map(|(seq, entry)| (seq, &entry.tuple)))
            }
            Source::Group(group) => walk.over(group.iter_from(from)),
            Source::Groups(groups) => {
                let merged =
                    groups.iter().map(|group| group.iter_from(from)).kmerge_by(|a, b| a.0 < b.0);
                // A choice may name one value twice.
                walk.over(merged.dedup_by(|a, b| a.0 == b.0))
            }
            Source::Listed(mut seqs) => {
                seqs.retain(|seq| *seq >= from);
                seqs.sort_unstable();
                walk.over(seqs.iter().map(|seq| (*seq, &self.entries[*seq].tuple)))
            }
        }
    }

    /// Builds the next missing index that could help, and returns whether there was one.
    ///
    /// `untried` only rises, so a search ends even if its indexes displace each other.
    fn build_index(&mut self, probes: &[Probe], untried: &mut usize) -> bool {
        while let Some(Probe { path, test }) = probes.get(*untried) {
            *untried += 1;
            let built = match test {
                Test::Range(_) => self.indexes.build_ordered(path, &self.entries),
                _ => self.indexes.build_hashed(Key::At(path.clone()), &self.entries),
            };
            if built {
                return true;
            }
        }
        self.one_len.is_none() && self.indexes.build_hashed(Key::Len, &self.entries)
    }
}

fn gather(hits: &mut Hits, limit: usize) -> impl FnMut(Seq, &Tuple) -> bool {
    move |seq, tuple| {
        hits.push(Hit { seq, tuple: tuple.clone() });
        hits.len() < limit
    }
}
