//! What `try_tuple!` and `try_template!` expand to.
#![expect(missing_docs, clippy::missing_errors_doc, reason = "only the macros use it")]

use std::ops;

use super::convert::{in_field, narrow};
use super::matcher::from_bounds;
use super::{IntoValue, Matcher, Template, Tuple, Value};
use crate::Result;

fn all<T, C: FromIterator<T>>(fields: impl IntoIterator<Item = Result<T>>) -> Result<C> {
    (0..).zip(fields).map(|(index, field)| field.map_err(|error| in_field(index, error))).collect()
}

pub fn tuple<const N: usize>(fields: [Result<Value>; N]) -> Result<Tuple> {
    all(fields)
}

pub fn template<const N: usize>(fields: [Result<Matcher>; N]) -> Result<Template> {
    all(fields)
}

pub fn one_of<const N: usize>(options: [Result<Matcher>; N]) -> Result<Matcher> {
    options.into_iter().collect::<Result<Vec<_>>>().map(Matcher::one_of)
}

/// One field of a template. Where its own method applies, that goes before the trait's.
#[derive(Debug)]
pub struct Field<T>(pub T);

impl<T: Into<Matcher>> Field<T> {
    pub fn try_matcher(self) -> Result<Matcher> {
        Ok(self.0.into())
    }
}

pub trait TryMatcher {
    fn try_matcher(self) -> Result<Matcher>;
}

impl<T: IntoValue> TryMatcher for Field<T> {
    fn try_matcher(self) -> Result<Matcher> {
        self.0.into_value().map(Matcher::from)
    }
}

fn narrow_bound<N: Copy + std::fmt::Display>(bound: ops::Bound<&N>) -> Result<ops::Bound<i64>>
where
    i64: TryFrom<N>,
{
    Ok(match bound {
        ops::Bound::Included(number) => ops::Bound::Included(narrow(*number)?),
        ops::Bound::Excluded(number) => ops::Bound::Excluded(narrow(*number)?),
        ops::Bound::Unbounded => ops::Bound::Unbounded,
    })
}

macro_rules! wide_ranges {
    ($number:ty: $($range:ident)*) => {$(
        impl TryMatcher for Field<ops::$range<$number>> {
            fn try_matcher(self) -> Result<Matcher> {
                let start = narrow_bound(ops::RangeBounds::start_bound(&self.0))?;
                let end = narrow_bound(ops::RangeBounds::end_bound(&self.0))?;
                Ok(from_bounds::<i64>(&(start, end)))
            }
        }
    )*};
}

wide_ranges!(u64: Range RangeInclusive RangeFrom RangeTo RangeToInclusive);
wide_ranges!(usize: Range RangeInclusive RangeFrom RangeTo RangeToInclusive);
