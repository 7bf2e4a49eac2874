//! The tuples of one tag, and the few operations that need nothing else.

use std::fmt;
use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::Seq;
use super::listeners::{Change, Listeners};
use super::store::{Entry, Store};
use crate::tuple::Rule;
use crate::{Kind, Matcher, Template, Tuple, Value};

/// A bucket's key: a string, or null for the tuples without a tag.
pub type Tag = Value;

pub(super) static UNTAGGED: Tag = Value::Null;

#[inline]
fn as_tag(first: Option<&Value>) -> &Tag {
    first.filter(|first| first.kind() == Kind::Str).unwrap_or(&UNTAGGED)
}

#[inline]
pub fn tag_of(tuple: &Tuple) -> &Tag {
    as_tag(tuple.fields().first())
}

/// The tag of every match, if the template fixes one.
#[inline]
pub fn sole_tag(template: &Template) -> Option<&Tag> {
    template.fields()?.first().map_or(Some(&UNTAGGED), tag_matched_by)
}

/// The tags that matches can have; `None` if there is no telling.
pub(super) fn tags_of(template: &Template) -> Option<SmallVec<[&Tag; 1]>> {
    let Some(Rule::Choice(options)) = template.fields()?.first().map(Matcher::rule) else {
        return Some(smallvec![sole_tag(template)?]);
    };
    let mut tags: SmallVec<[&Tag; 1]> =
        options.iter().map(tag_matched_by).collect::<Option<_>>()?;
    tags.sort_unstable();
    tags.dedup();
    Some(tags)
}

#[inline]
fn tag_matched_by(first: &Matcher) -> Option<&Tag> {
    match first.rule() {
        Rule::Equal(value) => Some(as_tag(Some(value))),
        Rule::Any | Rule::Kind(Kind::Str) | Rule::Regex(_) | Rule::Choice(_) => None,
        Rule::Kind(_) | Rule::Range(_) | Rule::Tuple(_) | Rule::Map(_) => Some(&UNTAGGED),
    }
}

/// What a tuple counts for against the space's limit, beyond its size.
pub(super) const OVERHEAD: u64 = 80;

/// What a tuple that has passed the limits counts for in the space.
#[inline]
pub fn weight(tuple: &Tuple) -> u64 {
    tuple.measure(u64::MAX).unwrap_or_default() + OVERHEAD
}

/// Laid out so that what a put or take writes is in one cache line, which no other bucket shares.
#[derive(Clone)]
#[repr(C, align(128))]
pub struct Bucket {
    pub(super) loan: Loan,
    pub(super) store: Store,
    pub(super) listeners: Listeners,
}

/// A share of the engine's counters, which a lent bucket spends without asking.
#[derive(Clone, Default)]
pub(super) struct Loan {
    pub seqs: Range<Seq>,
    pub bytes: u64,
    pub tuple_bytes: u64,
}

/// The operation concerns more than this bucket, or is to be refused. Nothing was changed.
#[derive(Debug)]
pub struct NeedsEngine;

impl Bucket {
    pub(super) fn new(tag: &Tag) -> Self {
        let one_tag = *tag != UNTAGGED;
        Self {
            store: Store::new(one_tag),
            listeners: Listeners::new(one_tag),
            loan: Loan::default(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.store.len() == 0 && self.listeners.is_empty()
    }

    /// `out` on a lent bucket. Hands the tuple back if it needs the engine.
    #[inline]
    pub fn put(&mut self, tuple: Tuple) -> Result<(), Tuple> {
        let Ok(size) = tuple.measure(self.loan.tuple_bytes) else { return Err(tuple) };
        if size + OVERHEAD > self.loan.bytes || self.listeners.await_put(&tuple) {
            return Err(tuple);
        }
        let Some(seq) = self.loan.seqs.next() else { return Err(tuple) };
        self.loan.bytes -= size + OVERHEAD;
        self.store.insert(seq, Entry { tuple, terms: None });
        Ok(())
    }

    /// `rdp` on a lent bucket.
    #[inline]
    pub fn read(&mut self, template: &Template) -> Result<Option<Tuple>, NeedsEngine> {
        self.oldest(template, |_, tuple| tuple.clone())
    }

    /// `inp` on a lent bucket.
    #[inline]
    pub fn take(&mut self, template: &Template) -> Result<Option<Tuple>, NeedsEngine> {
        let Some(seq) = self.oldest(template, |seq, _| seq)? else { return Ok(None) };
        let listeners = &self.listeners;
        let is_plain =
            |entry: &Entry| entry.terms.is_none() && !listeners.any(Change::Removed, &entry.tuple);
        let tuple = self.store.remove_if(seq, is_plain).ok_or(NeedsEngine)?.tuple;
        self.loan.bytes += weight(&tuple);
        Ok(Some(tuple))
    }

    #[inline]
    fn oldest<T>(
        &mut self,
        template: &Template,
        keep: impl Fn(Seq, &Tuple) -> T,
    ) -> Result<Option<T>, NeedsEngine> {
        template.check_size(self.loan.tuple_bytes).map_err(|_| NeedsEngine)?;
        Ok(self.store.oldest(template, keep))
    }
}

impl fmt::Debug for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bucket").finish_non_exhaustive()
    }
}
