//! Who has each bucket: the engine, or a driver that has borrowed it.
//!
//! A driver may borrow a bucket and run plain puts, takes and reads on it with no other lock. The
//! engine recalls a bucket the moment it needs it, and keeps it at least to the end of the command.
//! That is two-phase locking, so every command stays atomic.

use std::mem;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Seq;
use super::bucket::{Bucket, Loan, Tag, UNTAGGED};
use crate::Limits;

/// Where a driver keeps the buckets that it has borrowed.
pub trait Shelf: Send + Sync {
    fn lend(&self, tag: Tag, bucket: Box<Bucket>);
    fn recall(&self, tag: &Tag) -> Option<Box<Bucket>>;

    /// One more loan than this recalls them all, which also frees those that have gone empty.
    fn capacity(&self) -> usize;
}

const LOAN_SEQS: u64 = if cfg!(test) { 4 } else { 1 << 16 };
const LOAN_BYTES: u64 = 1 << 20;

/// Every bucket that holds a tuple or a listener, and the counters that they share.
#[derive(Clone, Default)]
pub(super) struct Lender {
    limits: Limits,
    home: HashMap<Tag, Box<Bucket>>,
    lent: HashSet<Tag>,
    /// The last bucket of a tag to go empty. A lock or a short queue needs one again in a moment.
    spare: Option<Box<Bucket>>,
    shelf: Option<Arc<dyn Shelf>>,
    next_seq: Seq,
    /// Includes what lent buckets may still spend.
    bytes: u64,
}

impl Lender {
    pub(super) fn new(limits: Limits, shelf: Option<Arc<dyn Shelf>>) -> Self {
        Self { limits, shelf, ..Self::default() }
    }

    pub(super) fn get(&mut self, tag: &Tag) -> Option<&mut Bucket> {
        self.recall(tag);
        self.home.get_mut(tag).map(Box::as_mut)
    }

    /// Changes a bucket, which exists only for as long as it holds something.
    pub(super) fn edit<T>(&mut self, tag: &Tag, edit: impl FnOnce(&mut Bucket) -> T) -> T {
        self.recall(tag);
        let bucket = match self.home.get_mut(tag) {
            Some(bucket) => bucket,
            None => {
                let spare = self.spare.take_if(|_| *tag != UNTAGGED);
                let bucket = spare.unwrap_or_else(|| Box::new(Bucket::new(tag)));
                self.home.entry(tag.clone()).or_insert(bucket)
            }
        };
        let result = edit(bucket);
        if bucket.is_idle() {
            self.spare = self.home.remove(tag).filter(|_| *tag != UNTAGGED);
            super::trim(&mut self.home);
        }
        result
    }

    /// Every bucket, in no particular order.
    pub(super) fn all(&mut self) -> impl ExactSizeIterator<Item = (&Tag, &mut Bucket)> {
        self.recall_all();
        self.home.iter_mut().map(|(tag, bucket)| (tag, bucket.as_mut()))
    }

    /// A place behind every one given out or lent so far.
    pub(super) fn next_seq(&mut self) -> Seq {
        self.next_seq += 1;
        self.next_seq - 1
    }

    pub(super) fn resume_at(&mut self, next_seq: Seq) {
        self.next_seq = next_seq;
    }

    pub(super) fn set_limits(&mut self, limits: Limits) {
        self.recall_all();
        self.limits = limits;
    }

    pub(super) fn peek_seq(&self) -> Seq {
        self.next_seq
    }

    pub(super) fn charge(&mut self, bytes: u64) {
        self.bytes += bytes;
        if self.bytes > self.limits.space_bytes {
            self.recall_all();
        }
    }

    pub(super) fn refund(&mut self, bytes: u64) {
        self.bytes -= bytes;
    }

    /// The weight of all tuples, exactly.
    pub(super) fn bytes(&mut self) -> u64 {
        self.recall_all();
        self.bytes
    }

    pub(super) fn has_room(&mut self, bytes: u64, overdraft: u64) -> bool {
        let limit = self.limits.space_bytes.saturating_add(overdraft);
        self.bytes + bytes <= limit || self.bytes() + bytes <= limit
    }

    pub(super) fn lend(&mut self, tag: &Tag) {
        if self.shelf.as_ref().is_some_and(|shelf| self.lent.len() == shelf.capacity()) {
            self.recall_all();
        }
        // Over the limit, what a take frees is not the bucket's to spend.
        let (Some(shelf), Some(free)) =
            (&self.shelf, self.limits.space_bytes.checked_sub(self.bytes))
        else {
            return;
        };
        if !self.lent.insert(tag.clone()) {
            return;
        }
        let mut bucket = self.home.remove(tag).unwrap_or_else(|| Box::new(Bucket::new(tag)));
        bucket.loan = Loan {
            seqs: self.next_seq..self.next_seq + LOAN_SEQS,
            bytes: LOAN_BYTES.min(free / 2),
            tuple_bytes: self.limits.tuple_bytes,
        };
        self.next_seq += LOAN_SEQS;
        self.bytes += bucket.loan.bytes;
        shelf.lend(tag.clone(), bucket);
    }

    #[inline]
    fn recall(&mut self, tag: &Tag) {
        if !self.lent.is_empty()
            && let Some(tag) = self.lent.take(tag)
        {
            self.bring_home(tag);
        }
    }

    pub(super) fn recall_all(&mut self) {
        mem::take(&mut self.lent).into_iter().for_each(|tag| self.bring_home(tag));
    }

    fn bring_home(&mut self, tag: Tag) {
        let Some(bucket) = self.shelf.as_ref().and_then(|shelf| shelf.recall(&tag)) else { return };
        self.bytes -= bucket.loan.bytes;
        if !bucket.is_idle() {
            self.home.insert(tag, bucket);
        }
    }
}
