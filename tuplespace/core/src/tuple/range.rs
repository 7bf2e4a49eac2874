//! Ranges of ints or floats.

use std::ops::{Bound, RangeInclusive};

use super::{Kind, Value};

/// A range as it was written, and the span of [`ordinal`]s that it covers.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Range {
    pub start: Option<Value>,
    pub end: Bound<Value>,
    kind: Kind,
    span: Option<(u64, u64)>,
}

const SIGN: u64 = 1 << 63;

/// A number's position among all numbers of its kind, so that ints and floats share range logic.
/// NaN has none: it lies in no range.
pub(crate) fn ordinal(value: &Value) -> Option<u64> {
    match *value {
        Value::Int(int) => Some(int.cast_unsigned() ^ SIGN),
        Value::Float(float) if float.is_nan() => None,
        // Counting outwards from the middle gives both zeros one position.
        Value::Float(float) if float < 0.0 => Some(SIGN - float.abs().to_bits()),
        Value::Float(float) => Some(SIGN + float.abs().to_bits()),
        _ => None,
    }
}

impl Range {
    /// `None` unless there is a bound, and the bounds are all ints or all floats.
    pub(super) fn new(start: Option<Value>, end: Bound<Value>) -> Option<Self> {
        let kind = match (&start, &end) {
            (Some(start), Bound::Unbounded) => start.kind(),
            (start, Bound::Included(end) | Bound::Excluded(end)) => {
                start.iter().all(|start| start.kind() == end.kind()).then(|| end.kind())?
            }
            (None, Bound::Unbounded) => return None,
        };
        let (least, greatest) = extremes(kind)?;
        let low = ordinal(start.as_ref().unwrap_or(&least));
        let high = match &end {
            Bound::Included(end) => ordinal(end),
            Bound::Excluded(end) => ordinal(end).and_then(|end| end.checked_sub(1)),
            Bound::Unbounded => ordinal(&greatest),
        };
        let span = low.zip(high).filter(|(low, high)| low <= high);
        Some(Self { start, end, kind, span })
    }

    /// The ordinals covered; `None` if the range is empty.
    pub(crate) fn span(&self) -> Option<RangeInclusive<u64>> {
        self.span.map(|(low, high)| low..=high)
    }

    /// The least member and the upper bound; `None` if the range is empty.
    pub(crate) fn bounds(&self) -> Option<(Value, Bound<Value>)> {
        let (least, greatest) = self.span.and(extremes(self.kind))?;
        let end = match &self.end {
            Bound::Unbounded => Bound::Included(greatest),
            bounded => bounded.clone(),
        };
        Some((self.start.clone().unwrap_or(least), end))
    }

    pub(crate) fn contains(&self, value: &Value) -> bool {
        value.kind() == self.kind
            && self.span().zip(ordinal(value)).is_some_and(|(span, at)| span.contains(&at))
    }
}

fn extremes(kind: Kind) -> Option<(Value, Value)> {
    match kind {
        Kind::Int => Some((i64::MIN.into(), i64::MAX.into())),
        Kind::Float => Some((f64::NEG_INFINITY.into(), f64::INFINITY.into())),
        _ => None,
    }
}
