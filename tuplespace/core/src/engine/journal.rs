//! Copying the visible tuples as they were at one instant, a slice at a time, while they change.
//!
//! Tuples are immutable, so all that can happen to a place in the order is that it fills or empties.
//! A journal notes what each place held before its first change, and that corrects the slices.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::store::Entry;
use super::{Engine, Seq, Tag};

struct Journal {
    /// Places from here on were made after the instant.
    bound: Seq,
    before: Mutex<BTreeMap<Seq, Option<Entry>>>,
}

impl Journal {
    fn before(&self) -> MutexGuard<'_, BTreeMap<Seq, Option<Entry>>> {
        self.before.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The journals of the copies that are being made.
#[derive(Clone, Default)]
pub(super) struct Journals(Vec<Weak<Journal>>);

impl Journals {
    /// The place `seq`, which held `was`, is changing.
    #[inline]
    pub(super) fn note(&mut self, seq: Seq, was: Option<&Entry>) {
        self.0.retain(|journal| {
            let Some(journal) = journal.upgrade() else { return false };
            if seq < journal.bound {
                journal.before().entry(seq).or_insert_with(|| was.cloned());
            }
            true
        });
    }
}

pub struct Copying {
    journal: Arc<Journal>,
    /// Those yet to be copied. The last has got as far as `from`.
    tags: Vec<Tag>,
    from: Seq,
    copied: Vec<(Seq, Entry)>,
}

impl Copying {
    pub(super) fn begin(engine: &mut Engine) -> Self {
        let (len, buckets) = (engine.extent().tuples as usize, &mut engine.tuples.buckets);
        let journal = Arc::new(Journal { bound: buckets.peek_seq(), before: Mutex::default() });
        let tags = buckets.all().map(|(tag, _)| tag.clone()).collect();
        engine.journals.0.push(Arc::downgrade(&journal));
        Self { journal, tags, from: 0, copied: Vec::with_capacity(len) }
    }

    /// Copies up to `budget` tuples from the engine that was frozen. Returns whether those were the last.
    pub fn advance(&mut self, engine: &mut Engine, mut budget: usize) -> bool {
        while let Some(tag) = self.tags.last() {
            let store = engine.tuples.buckets.get(tag).map(|bucket| &bucket.store);
            let entries = store.into_iter().flat_map(|store| store.iter_from(self.from));
            for (seq, entry) in entries.take_while(|(seq, _)| *seq < self.journal.bound) {
                if budget == 0 {
                    self.from = seq;
                    return false;
                }
                budget -= 1;
                self.copied.push((seq, entry.clone()));
            }
            self.tags.pop();
            self.from = 0;
        }
        true
    }

    /// The tuples of the instant, in order. It needs no engine.
    pub fn finish(mut self) -> Vec<(Seq, Entry)> {
        let before = std::mem::take(&mut *self.journal.before());
        drop(self.journal);
        self.copied.retain(|(seq, _)| !before.contains_key(seq));
        self.copied.extend(before.into_iter().filter_map(|(seq, was)| Some((seq, was?))));
        self.copied.sort_unstable_by_key(|(seq, _)| *seq);
        self.copied
    }
}

impl fmt::Debug for Copying {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Copying").finish_non_exhaustive()
    }
}
