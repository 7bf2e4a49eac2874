//! Finding matches in a store.
//!
//! A search walks the shortest list of candidates that the present indexes offer. Only when too
//! many fail to match does it build an index to fit its template, so a queue that is served from
//! its head never pays for one. With nothing left to build it allows itself more misses, which lets
//! a wider range count as short. So it costs about as much as the cheaper of a scan and a range.

use std::ops::ControlFlow;
use std::slice;

use itertools::Itertools;

use super::index::{Group, Index, Key};
use super::{Hit, Hits, Store};
use crate::engine::probe::{Path, Probes, Test};
use crate::engine::{Query, Seq, work};
use crate::{Template, Tuple};

/// The misses allowed at first. A store no larger than this is simply scanned.
pub(super) const FEW: usize = if cfg!(test) { 2 } else { 16 };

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
            work::note();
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
        let probes = Probes::of(template, self.one_tag);
        let mut wanted = None;
        loop {
            let (source, _) = self.shortest(&probes, walk.misses_allowed);
            let ControlFlow::Continue(reached) = self.walk(source, from, &mut walk) else { return };
            from = reached;
            let wanted = wanted.get_or_insert_with(|| self.keys_for(&probes).into_iter());
            if !wanted.any(|key| self.indexes.build(key, &self.entries)) {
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
        if self.indexes.all().is_empty() {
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
            hits.sort_unstable_by(|a, b| query.compare(a.place(), b.place()));
            hits.truncate(limit);
        }
        hits
    }

    /// Walks an index in the order of priority, unless the candidates are few enough to sort.
    fn walk_by_priority(&mut self, query: &Query, limit: usize) -> Option<Hits> {
        let (template, priority) = (&query.template, query.priority?);
        let (probes, path) = (Probes::of(template, self.one_tag), Path::field(priority.field));
        let key = Key { hashed: probes.listed(), ordered: Some(path.clone()) };
        let (mut misses_allowed, mut wanted) = (FEW, None);
        while self.shortest(&probes, misses_allowed).1 > misses_allowed {
            self.indexes.build(key.clone(), &self.entries);
            let index = self.indexes.get(&key)?;
            let in_order = |hash| {
                let seqs = index.in_order(hash, probes.range_at(&path), priority.greatest);
                seqs.map(|seq| (seq, &self.entries[seq].tuple))
            };
            let merged = (index.hashes(&probes).into_iter().map(in_order))
                .kmerge_by(|a, b| query.compare(*a, *b).is_lt());
            let mut hits = Hits::new();
            let mut walk = Walk { template, visit: gather(&mut hits, limit), misses_allowed };
            if walk.over(merged).is_break() {
                drop(walk);
                return Some(hits);
            }
            let wanted = wanted.get_or_insert_with(|| self.keys_for(&probes).into_iter());
            if !wanted.any(|key| self.indexes.build(key, &self.entries)) {
                misses_allowed *= 4;
            }
        }
        None
    }

    /// The shortest list of candidates, and its length. A range counts if it has at most `few`.
    #[inline]
    fn shortest(&self, probes: &Probes, few: usize) -> (Source<'_>, usize) {
        if probes.len.zip(self.one_len).is_some_and(|(wanted, all)| wanted != all) {
            return (Source::Listed(Vec::new()), 0);
        }
        let mut best = (Source::All, self.len());
        for index in self.indexes.all() {
            best = candidates(index, probes, few).filter(|offer| offer.1 < best.1).unwrap_or(best);
            if best.1 <= 1 {
                break;
            }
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
                walk.over(merged)
            }
            Source::Listed(mut seqs) => {
                seqs.retain(|seq| *seq >= from);
                seqs.sort_unstable();
                walk.over(seqs.iter().map(|seq| (*seq, &self.entries[*seq].tuple)))
            }
        }
    }

    /// The indexes that could help, the most telling first: all the fixed values with one range or
    /// choice, and then the fixed values alone.
    fn keys_for(&self, probes: &Probes) -> Vec<Key> {
        let fixed = probes.fixed().cloned().collect_vec();
        let mut keys = Vec::from_iter(probes.list.iter().filter_map(|(path, test)| match test {
            Test::Equal(_) => None,
            Test::OneOf(_) => {
                Some(Key { hashed: [&fixed[..], slice::from_ref(path)].concat(), ordered: None })
            }
            Test::Range(_) => Some(Key { hashed: fixed.clone(), ordered: Some(path.clone()) }),
        }));
        if !fixed.is_empty() || self.one_len.is_none() {
            keys.push(Key { hashed: fixed, ordered: None });
        }
        keys
    }
}

/// What `index` offers a template and how many those are, if the template fits its key.
#[inline]
fn candidates<'a>(index: &'a Index, probes: &Probes, few: usize) -> Option<(Source<'a>, usize)> {
    let len = probes.len?;
    let listed = |seqs: Vec<Seq>| (seqs.len(), Source::Listed(seqs));
    let (count, source) = match (index.hash(len, |path| probes.value_at(path)), &index.key.ordered)
    {
        (Some(hash), None) => index
            .group(hash)
            .map_or(listed(Vec::new()), |group| (group.len(), Source::Group(group))),
        (Some(hash), Some(path)) => {
            let in_range = index.in_order(hash, Some(probes.range_at(path)?), false);
            Some(listed(in_range.take(few + 1).collect())).filter(|(count, _)| *count <= few)?
        }
        (None, None) => {
            let (last, others) = index.key.hashed.split_last()?;
            let Test::OneOf(_) = probes.test_at(last)? else { return None };
            if others.iter().any(|path| probes.value_at(path).is_none()) {
                return None;
            }
            let hashes = index.hashes(probes);
            let groups = hashes.iter().filter_map(|hash| index.group(*hash)).collect_vec();
            (groups.iter().map(|group| group.len()).sum(), Source::Groups(groups))
        }
        (None, Some(_)) => return None,
    };
    Some((source, count))
}

fn gather(hits: &mut Hits, limit: usize) -> impl FnMut(Seq, &Tuple) -> bool {
    move |seq, tuple| {
        hits.push(Hit { seq, tuple: tuple.clone() });
        hits.len() < limit
    }
}
