//! Compiling each regex once, however many requests and log entries have it.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::tuple::Regex;

/// How much memory goes to keeping regexes that nothing uses just now.
const RECENT_BYTES: u64 = 8 << 20;

/// The regexes that are in use or were compiled lately, by their source as it was sent.
#[derive(Default)]
pub struct Regexes(Mutex<Cache>);

#[derive(Default)]
struct Cache {
    known: HashMap<Box<str>, Weak<Regex>>,
    /// How many were left when the dead ones were last removed.
    pruned_to: usize,
    recent: VecDeque<Arc<Regex>>,
}

impl Regexes {
    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn get(&self, source: &str) -> Option<Arc<Regex>> {
        self.cache().known.get(source)?.upgrade()
    }

    pub(super) fn insert(&self, source: &str, regex: &Arc<Regex>) {
        let mut cache = self.cache();
        cache.known.insert(source.into(), Arc::downgrade(regex));
        cache.recent.push_back(Arc::clone(regex));
        while cache.recent.iter().map(|regex| regex.footprint()).sum::<u64>() > RECENT_BYTES {
            cache.recent.pop_front();
        }
        if cache.known.len() > 2 * cache.pruned_to + 64 {
            cache.known.retain(|_, regex| regex.strong_count() > 0);
            cache.pruned_to = cache.known.len();
        }
    }
}

impl fmt::Debug for Regexes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Regexes").finish_non_exhaustive()
    }
}
