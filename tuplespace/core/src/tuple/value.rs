//! One field of a tuple.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ordered_float::OrderedFloat;

use super::{Map, Text, Tuple};

/// One field of a tuple.
///
/// Types never coerce, so `1` is not `1.0`. NaN equals NaN, and `-0.0` equals `0.0`. Values are
/// ordered by [`Kind`] and then by content, with NaN above every other float.
#[derive(Clone, Default)]
#[non_exhaustive]
pub enum Value {
    /// `null`
    #[default]
    Null,
    /// `true`
    Bool(bool),
    /// `-7`
    Int(i64),
    /// `2.5`
    Float(f64),
    /// `"text"`
    Str(Text),
    /// `x"00ff"`
    Bytes(Arc<[u8]>),
    /// `(1, "a")`
    Tuple(Tuple),
    /// `{"k": 1}`
    Map(Map),
    /// `f64[1.0, 2.0]`
    Floats(Arc<[f64]>),
}

/// The type of a [`Value`], which a formal such as `?int` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// The type of `null`.
    Null,
    /// `?bool`
    Bool,
    /// `?int`
    Int,
    /// `?float`
    Float,
    /// `?str`
    Str,
    /// `?bytes`
    Bytes,
    /// `?tuple`
    Tuple,
    /// `?map`
    Map,
    /// `?floats`
    Floats,
}

impl Kind {
    const NAMES: [(Self, &'static str); 9] = [
        (Self::Null, "null"),
        (Self::Bool, "bool"),
        (Self::Int, "int"),
        (Self::Float, "float"),
        (Self::Str, "str"),
        (Self::Bytes, "bytes"),
        (Self::Tuple, "tuple"),
        (Self::Map, "map"),
        (Self::Floats, "floats"),
    ];

    pub(super) fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|entry| entry.1 == name).map(|entry| entry.0)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

impl Value {
    /// The type of this value.
    #[inline]
    pub fn kind(&self) -> Kind {
        match self {
            Self::Null => Kind::Null,
            Self::Bool(_) => Kind::Bool,
            Self::Int(_) => Kind::Int,
            Self::Float(_) => Kind::Float,
            Self::Str(_) => Kind::Str,
            Self::Bytes(_) => Kind::Bytes,
            Self::Tuple(_) => Kind::Tuple,
            Self::Map(_) => Kind::Map,
            Self::Floats(_) => Kind::Floats,
        }
    }
}

fn totally_ordered(floats: &[f64]) -> impl Iterator<Item = OrderedFloat<f64>> {
    floats.iter().copied().map(OrderedFloat)
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => OrderedFloat(*a).cmp(&OrderedFloat(*b)),
            (Self::Str(a), Self::Str(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::Tuple(a), Self::Tuple(b)) => a.cmp(b),
            (Self::Map(a), Self::Map(b)) => a.cmp(b),
            (Self::Floats(a), Self::Floats(b)) => totally_ordered(a).cmp(totally_ordered(b)),
            _ => self.kind().cmp(&other.kind()),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Str(a), Self::Str(b)) => a == b,
            _ => self.cmp(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u8(self.kind() as u8);
        match self {
            Self::Int(value) => value.hash(state),
            Self::Str(value) => value.hash(state),
            rarer => rarer.hash_content(state),
        }
    }
}

impl Value {
    /// Apart from [`Hash::hash`] so that the common cases inline.
    fn hash_content(&self, state: &mut impl Hasher) {
        match self {
            Self::Null | Self::Int(_) | Self::Str(_) => {}
            Self::Bool(value) => value.hash(state),
            Self::Float(value) => OrderedFloat(*value).hash(state),
            Self::Bytes(value) => value.hash(state),
            Self::Tuple(value) => value.hash(state),
            Self::Map(value) => value.hash(state),
            Self::Floats(values) => {
                values.len().hash(state);
                totally_ordered(values).for_each(|value| value.hash(state));
            }
        }
    }
}
