//! The map inside a field.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Text, Value};

/// An immutable map from strings to values, cheap to clone. The order of insertion is forgotten.
///
/// Collect one from pairs; of two equal keys the later stays.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Map(Arc<[(Text, Value)]>);

impl Map {
    /// The value under `key`.
    pub fn get(&self, key: &str) -> Option<&Value> {
        let found = self.0.binary_search_by(|(other, _)| other.as_str().cmp(key));
        found.ok().map(|index| &self.0[index].1)
    }

    /// The entries, sorted by key.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Value)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value))
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether this is `{}`.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn entries(&self) -> &[(Text, Value)] {
        &self.0
    }
}

impl<K: Into<Text>, V: Into<Value>> FromIterator<(K, V)> for Map {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        Self(sorted_by_key(entries).collect())
    }
}

pub(super) fn sorted_by_key<T>(
    entries: impl IntoIterator<Item = (impl Into<Text>, impl Into<T>)>,
) -> impl Iterator<Item = (Text, T)> {
    let mut sorted = BTreeMap::new();
    sorted.extend(entries.into_iter().map(|(key, value)| (key.into(), value.into())));
    sorted.into_iter()
}
