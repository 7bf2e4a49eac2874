//! Every visible tuple again in one store, so that templates without a tag get indexes too.

use super::bucket::Tag;
use super::lending::Lender;
use super::store::budget::FILING;
use super::store::{Budget, Entry, Store};
use super::{Seq, work};

#[derive(Clone)]
pub(super) struct Mirror {
    pub store: Store,
    /// The tags that are yet to be copied. The last has got as far as `from`.
    missing: Vec<Tag>,
    from: Seq,
    /// Changes left until keeping it unused has cost as much as building it anew.
    pub credit: usize,
}

impl Mirror {
    pub(super) fn of(buckets: &mut Lender) -> Self {
        let missing = buckets.all().map(|(tag, _)| tag.clone()).collect();
        Self { store: Store::new(false), missing, from: 0, credit: 0 }
    }

    /// Without the store's caches.
    pub(super) fn bytes(&self) -> u64 {
        (64 * self.store.len() + size_of::<Tag>() * self.missing.capacity()) as u64
    }

    /// Copies what it lacks, until the budget is spent.
    pub(super) fn complete(&mut self, buckets: &mut Lender, budget: &mut Budget) {
        self.credit = self.store.len() + self.missing.len() + 16;
        while let Some(tag) = self.missing.last() {
            let store = buckets.get(tag).map(|bucket| &bucket.store);
            let from = self.from;
            for (seq, entry) in store.into_iter().flat_map(|store| store.iter_from(from)) {
                work::note();
                // It has had every put since it began.
                if self.store.get(seq).is_none() {
                    self.store.insert(seq, Entry { tuple: entry.tuple.clone(), terms: None });
                }
                self.credit += 1;
                self.from = seq + 1;
                if !budget.spend(FILING) {
                    return;
                }
            }
            self.missing.pop();
            self.from = 0;
        }
        self.missing = Vec::new();
    }
}
