//! Finding matches in a store.
//!
//! A search walks the shortest list of candidates that the present indexes offer. Only when too
//! many fail to match does it build an index to fit its template, so a queue that is served from
//! its head never pays for one. With nothing left to build it allows itself more misses, which lets
//! a wider range count as short. So it costs about as much as the cheaper of a scan and a range.
//!
//! On a node, a search that is not brief goes on in a [view](super::views).

use std::{slice, vec};

use itertools::Either::{Left, Right};
use itertools::Itertools;

use super::budget::{Allowance, Budget};
use super::index::{Group, Index, Key};
use super::{Entries, Hit, Hits, Store};
use crate::engine::probe::{Path, Probes, Test};
use crate::engine::{Query, Seq, work};
use crate::{Template, Tuple};

/// The misses allowed at first. A store no larger than this is simply scanned.
pub(super) const FEW: usize = if cfg!(test) { 2 } else { 16 };

/// Where the candidates come from.
pub(super) enum Source<'a> {
    All,
    Group(&'a Group),
    Groups(Vec<&'a Group>),
    Listed(Vec<Seq>),
}

impl<'a> Source<'a> {
    /// Those from `from` on, oldest first.
    #[inline]
    pub(super) fn candidates(
        self,
        entries: &'a Entries,
        from: Seq,
    ) -> impl Iterator<Item = (Seq, &'a Tuple)> {
        match self {
            Self::All => {
                Left(Left(entries.iter_from(from).map(|(seq, entry)| (seq, &entry.tuple))))
            }
            Self::Group(group) => Left(Right(group.iter_from(from))),
            Self::Groups(groups) => {
                let each = groups.into_iter().map(move |group| group.iter_from(from));
                Right(Left(each.kmerge_by(|a: &(Seq, _), b: &(Seq, _)| a.0 < b.0)))
            }
            Self::Listed(mut seqs) => {
                seqs.retain(|seq| *seq >= from);
                seqs.sort_unstable();
                Right(Right(seqs.into_iter().map(|seq| (seq, &entries[seq].tuple))))
            }
        }
    }
}

/// One search in progress.
struct Walk<'a> {
    template: &'a Template,
    misses_allowed: usize,
    allowance: Allowance,
    /// The indexes that are yet to be tried.
    keys: Option<vec::IntoIter<Key>>,
}

/// Why a walk has stopped short, and at which place.
struct Stop {
    at: Seq,
    has_missed: bool,
    is_too_long: bool,
}

impl<'a> Walk<'a> {
    #[inline]
    fn new(template: &'a Template, budget: &Budget) -> Self {
        Self { template, misses_allowed: FEW, allowance: budget.allowance(template), keys: None }
    }

    /// Shows `visit` the matches for as long as it returns true.
    #[inline]
    fn over<'t>(
        &mut self,
        candidates: impl Iterator<Item = (Seq, &'t Tuple)>,
        mut visit: impl FnMut(Seq, &Tuple) -> bool,
    ) -> Result<(), Stop> {
        let mut misses = 0;
        for (seq, tuple) in candidates {
            work::note();
            let is_too_long = !self.allowance.covers(tuple);
            if !self.template.matches(tuple) {
                misses += 1;
            } else if !is_too_long && !visit(seq, tuple) {
                break;
            }
            if is_too_long || misses > self.misses_allowed {
                return Err(Stop { at: seq, has_missed: misses > 0, is_too_long });
            }
        }
        Ok(())
    }

    /// Builds an index or else allows more misses. Returns whether to walk on.
    fn recover(
        &mut self,
        stop: &Stop,
        store: &mut Store,
        probes: &Probes,
        budget: &mut Budget,
    ) -> bool {
        let keys = self.keys.get_or_insert_with(|| store.keys_for(probes).into_iter());
        if stop.has_missed && keys.any(|key| store.indexes.build(key, &store.entries, budget)) {
            self.allowance = budget.allowance(self.template);
            return true;
        }
        self.misses_allowed *= 4;
        !stop.is_too_long && !budget.is_spent()
    }
}

impl Store {
    /// Shows `visit` the matches from `from` on, oldest first, for as long as it returns true.
    /// Returns false if it has not got to the end, and the search is one for a view.
    #[inline]
    pub(super) fn scan(
        &mut self,
        template: &Template,
        mut from: Seq,
        budget: &mut Budget,
        mut visit: impl FnMut(Seq, &Tuple) -> bool,
    ) -> bool {
        if budget.is_spent() || self.views.as_ref().is_some_and(|views| views.has(template, budget))
        {
            return false;
        }
        let mut walk = Walk::new(template, budget);
        if self.len() <= FEW {
            let all = self.entries.iter_from(from).map(|(seq, entry)| (seq, &entry.tuple));
            return walk.over(all, visit).is_ok();
        }
        let probes = Probes::of(template, self.one_tag);
        loop {
            let (source, _) = self.shortest(&probes, walk.misses_allowed);
            let Err(stop) = walk.over(source.candidates(&self.entries, from), &mut visit) else {
                return true;
            };
            if !walk.recover(&stop, self, &probes, budget) {
                return false;
            }
            from = stop.at;
        }
    }

    /// What `keep` makes of the oldest match, in a store that keeps no views.
    #[inline]
    pub(in crate::engine) fn oldest<T>(
        &mut self,
        template: &Template,
        keep: impl Fn(Seq, &Tuple) -> T,
    ) -> Option<T> {
        // A queue's match is its head. With an index about, looking there is likely a waste.
        if self.indexes.is_empty() {
            let (seq, head) = self.entries.oldest()?;
            if template.matches(&head.tuple) {
                return Some(keep(seq, &head.tuple));
            }
        }
        let mut oldest = None;
        self.scan(template, 0, &mut Budget::default(), |seq, tuple| {
            oldest = Some(keep(seq, tuple));
            false
        });
        oldest
    }

    /// The oldest tuple if it matches, as in a queue. With a cache about, it likely does not.
    #[inline]
    pub(in crate::engine) fn matching_head(&self, template: &Template) -> Option<Hit> {
        let (seq, head) = self.entries.oldest().filter(|_| !self.has_caches())?;
        work::note();
        template.matches(&head.tuple).then(|| Hit::of((seq, &head.tuple)))
    }

    /// The first `limit` matches in the query's order. `from` applies to the order of age only.
    pub(in crate::engine) fn find(
        &mut self,
        query: &Query,
        from: Seq,
        limit: usize,
        budget: &mut Budget,
    ) -> Hits {
        let (template, mut hits) = (&query.template, Hits::new());
        if limit == 0 {
            return hits;
        }
        if query.priority.is_some() {
            let walked = self.walk_by_priority(query, limit, budget);
            return walked.unwrap_or_else(|| self.sort_by_priority(query, limit, budget));
        }
        if self.scan(template, from, budget, gather(&mut hits, limit)) {
            return hits;
        }
        let wanted = if budget.is_rehearsal() { 0 } else { limit };
        let found = self.with_view(template, (from, limit), budget, |view, entries| {
            let seqs = view.matches.range(from..).take(wanted).copied();
            let mut hits = Hits::with_capacity(wanted.min(view.matches.len()));
            hits.extend(entries.at(seqs).map(Hit::of));
            hits
        });
        found.unwrap_or_default()
    }

    /// Walks an index in the order of priority, unless the candidates are few enough to sort, or too
    /// many of the first do not match.
    fn walk_by_priority(
        &mut self,
        query: &Query,
        limit: usize,
        budget: &mut Budget,
    ) -> Option<Hits> {
        let (template, priority) = (&query.template, query.priority?);
        let (probes, path) = (Probes::of(template, self.one_tag), Path::field(priority.field));
        let key = Key { hashed: probes.listed(), ordered: Some(path.clone()) };
        let mut walk = Walk::new(template, budget);
        while self.shortest(&probes, walk.misses_allowed).1 > walk.misses_allowed {
            self.indexes.build(key.clone(), &self.entries, budget);
            let index = self.indexes.get(&key)?;
            let in_order = |hash| {
                let seqs = index.in_order(hash, probes.range_at(&path), priority.greatest);
                seqs.map(|seq| (seq, &self.entries[seq].tuple))
            };
            let merged = (index.hashes(&probes).into_iter().map(in_order))
                .kmerge_by(|a, b| query.compare(*a, *b).is_lt());
            let mut hits = Hits::new();
            let Err(stop) = walk.over(merged, gather(&mut hits, limit)) else { return Some(hits) };
            walk.recover(&stop, self, &probes, budget).then_some(())?;
        }
        None
    }

    fn sort_by_priority(&mut self, query: &Query, limit: usize, budget: &mut Budget) -> Hits {
        let mut hits = Hits::new();
        if self.scan(&query.template, 0, budget, gather(&mut hits, usize::MAX)) {
            query.keep_first(&mut hits, limit);
            return hits;
        }
        let best = self.with_view(&query.template, (0, usize::MAX), budget, |view, entries| {
            let matches = entries.at(view.matches.iter().copied()).inspect(|_| work::note());
            let limit = limit.min(view.matches.len());
            matches
                .k_smallest_relaxed_by(limit, |a, b| query.compare(*a, *b))
                .map(Hit::of)
                .collect()
        });
        best.unwrap_or_default()
    }

    /// The shortest list of candidates, and its length. A range counts if it has at most `few`.
    #[inline]
    pub(super) fn shortest(&self, probes: &Probes, few: usize) -> (Source<'_>, usize) {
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
        hits.push(Hit::of((seq, tuple)));
        hits.len() < limit
    }
}
