//! The fast path: plain operations on borrowed buckets, each under one shard's lock.

use std::sync::atomic::Ordering;
use std::time::Instant;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use tuplespace_core::engine::{self, Bucket, NeedsEngine, Tag, Time, sole_tag, tag_of};

use crate::space::sync::{self, AtomicU64};
use crate::{Template, Tuple};

/// Enough that two busy tags rarely share one.
const SHARDS: usize = 256;

/// No method holds two of the map's guards, or one beyond its return.
#[repr(align(128))]
pub(crate) struct Shelf {
    buckets: DashMap<Tag, Box<Bucket>, RandomState>,
    /// [`Engine::next_change`](engine::Engine::next_change). Once it is past, the buckets are stale.
    next_change: AtomicU64,
    epoch: Instant,
}

impl Shelf {
    pub(super) fn new() -> Self {
        Self {
            buckets: DashMap::with_hasher_and_shard_amount(RandomState::default(), SHARDS),
            next_change: AtomicU64::new(Time::NEVER.0),
            epoch: sync::now(),
        }
    }

    pub(super) fn now(&self) -> Time {
        Time::default().plus(sync::now().saturating_duration_since(self.epoch))
    }

    pub(super) fn set_next_change(&self, time: Time) {
        // Every operation reads this cache line, so leave it clean if possible.
        if self.next_change.load(Ordering::Relaxed) != time.0 {
            self.next_change.store(time.0, Ordering::Release);
        }
    }

    #[inline(always)]
    fn bucket(&self, tag: &Tag) -> Option<impl std::ops::DerefMut<Target = Box<Bucket>> + use<'_>> {
        let next_change = Time(self.next_change.load(Ordering::Acquire));
        if next_change != Time::NEVER && next_change <= self.now() {
            return None;
        }
        sync::switch_point();
        self.buckets.get_mut(tag)
    }

    /// Moves the tuple out of `tuple` if it succeeds.
    pub(in crate::space) fn put(&self, tuple: &mut Option<Tuple>) -> Result<(), NeedsEngine> {
        let bucket = tuple.as_ref().and_then(|tuple| self.bucket(tag_of(tuple)));
        bucket.ok_or(NeedsEngine)?.put(tuple.take().ok_or(NeedsEngine)?).map_err(|refused| {
            *tuple = Some(refused);
            NeedsEngine
        })
    }

    pub(in crate::space) fn find(
        &self,
        template: &Template,
        take: bool,
    ) -> Result<Option<Tuple>, NeedsEngine> {
        let mut bucket = sole_tag(template).and_then(|tag| self.bucket(tag)).ok_or(NeedsEngine)?;
        if take { bucket.take(template) } else { bucket.read(template) }
    }

    #[cfg(test)]
    pub(in crate::space) fn len(&self) -> usize {
        self.buckets.len()
    }
}

impl engine::Shelf for Shelf {
    fn lend(&self, tag: Tag, bucket: Box<Bucket>) {
        sync::switch_point();
        self.buckets.insert(tag, bucket);
    }

    fn recall(&self, tag: &Tag) -> Option<Box<Bucket>> {
        sync::switch_point();
        self.buckets.remove(tag).map(|(_, bucket)| bucket)
    }

    fn capacity(&self) -> usize {
        if cfg!(test) { 2 } else { 1024 }
    }
}
