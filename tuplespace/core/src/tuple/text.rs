//! The string inside a field.
//!
//! Every operation builds, hashes and compares a tag. The small-string crates do that through
//! `memcpy` and `memcmp`, which took a fifth of an `out`; here a short string is one 128-bit word.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

/// An immutable string that is cheap to clone. Short ones need no allocation.
#[derive(Clone, PartialEq, Eq)]
pub struct Text(Repr);

/// A string that fits is always `Short`, so equal strings have equal representations.
#[derive(Clone, PartialEq, Eq)]
enum Repr {
    Short { len: u32, padded: Word },
    Long(Arc<str>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(8))]
struct Word([u8; 16]);

impl Word {
    /// Reads the two ends of `bytes`, which may overlap, so that no copy has a variable length.
    #[inline]
    fn pack(bytes: &[u8]) -> Self {
        fn ends<const N: usize>(bytes: &[u8], widen: fn([u8; N]) -> u128) -> Option<u128> {
            let (first, last) = (widen(*bytes.first_chunk()?), widen(*bytes.last_chunk()?));
            Some(first | last << (8 * (bytes.len() - N)))
        }
        let packed = ends(bytes, |end| u64::from_le_bytes(end).into())
            .or_else(|| ends(bytes, |end| u32::from_le_bytes(end).into()))
            .or_else(|| ends(bytes, |end| u16::from_le_bytes(end).into()))
            .or_else(|| ends(bytes, |[end]| end.into()));
        Self(packed.unwrap_or(0).to_le_bytes())
    }
}

impl Text {
    /// The string itself.
    #[inline]
    pub fn as_str(&self) -> &str {
        match &self.0 {
            Repr::Short { .. } => str::from_utf8(self.as_bytes()).unwrap_or_default(),
            Repr::Long(text) => text,
        }
    }

    /// Unlike [`as_str`](Self::as_str), this need not check a short string's encoding.
    #[inline]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Repr::Short { len, padded } => &padded.0[..*len as usize],
            Repr::Long(text) => text.as_bytes(),
        }
    }
}

impl Deref for Text {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl From<&str> for Text {
    #[inline]
    fn from(text: &str) -> Self {
        Self(if text.len() <= size_of::<Word>() {
            Repr::Short { len: text.len() as u32, padded: Word::pack(text.as_bytes()) }
        } else {
            Repr::Long(text.into())
        })
    }
}

impl From<String> for Text {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl Hash for Text {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.0 {
            Repr::Short { len, padded } => (len, u128::from_le_bytes(padded.0)).hash(state),
            Repr::Long(text) => (u32::MAX, text).hash(state),
        }
    }
}

impl Ord for Text {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_bytes().cmp(other.as_bytes())
    }
}

impl PartialOrd for Text {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
