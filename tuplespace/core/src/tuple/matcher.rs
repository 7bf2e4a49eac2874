//! One field of a template.

use std::ops::{self, Bound, RangeBounds};
use std::sync::Arc;

use super::map::sorted_by_key;
use super::regex::Regex;
use super::{Kind, Map, Range, Template, Text, Tuple, Value};
use crate::Result;
use crate::limits::MAX_REGEX_COMPILED;

/// One field of a [`Template`]: a test on one [`Value`].
///
/// A value, a range of ints or floats, a [`Kind`] and a nested [`Template`] each convert into one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Matcher(Rule);

/// Constructors keep this normal, so that equal text means equal rules: a nested tuple or map of
/// values is a value, and a choice has two or more options, none of them a choice.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Rule {
    Any,
    Equal(Value),
    Kind(Kind),
    Range(Arc<Range>),
    Regex(Arc<Regex>),
    Choice(Arc<[Matcher]>),
    Tuple(Arc<[Matcher]>),
    Map(Arc<[(Text, Matcher)]>),
}

impl Matcher {
    /// `?`: matches anything, null included.
    #[inline]
    pub fn any() -> Self {
        Self(Rule::Any)
    }

    /// `"a" | "b"`: matches what any of `options` matches.
    pub fn one_of(options: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        let mut flat = Vec::new();
        for option in options {
            match option.into() {
                Self(Rule::Choice(inner)) => flat.extend_from_slice(&inner),
                single => flat.push(single),
            }
        }
        match flat.len() {
            0 => Self::from(0..0),
            1 => flat.remove(0),
            _ => Self(Rule::Choice(flat.into())),
        }
    }

    /// `/^job/`: matches a string in which the regex is found, in the syntax of the `regex` crate.
    ///
    /// # Errors
    /// [`Error::Invalid`](crate::Error::Invalid) for bad syntax, and
    /// [`Limit::RegexSize`](crate::Limit::RegexSize).
    pub fn regex(source: &str) -> Result<Self> {
        Ok(Self::compiled(Arc::new(Regex::new(source, MAX_REGEX_COMPILED)?)))
    }

    pub(crate) fn compiled(regex: Arc<Regex>) -> Self {
        Self(Rule::Regex(regex))
    }

    /// `{"k": ?int}`: matches a map with exactly these keys, whose values match.
    pub fn map(entries: impl IntoIterator<Item = (impl Into<Text>, impl Into<Self>)>) -> Self {
        let entries: Arc<[(Text, Self)]> = sorted_by_key(entries).collect();
        let values = entries.iter().map(|(key, field)| Some((key.clone(), field.value()?.clone())));
        values.collect::<Option<Map>>().map_or_else(|| Self(Rule::Map(entries)), Self::from)
    }

    /// Whether `value` passes the test.
    #[inline]
    pub fn matches(&self, value: &Value) -> bool {
        match &self.0 {
            Rule::Any => true,
            Rule::Equal(wanted) => wanted == value,
            Rule::Kind(kind) => *kind == value.kind(),
            compound => compound.matches_compound(value),
        }
    }

    pub(super) fn tuple(fields: Arc<[Self]>) -> Self {
        let values: Option<Tuple> = fields.iter().map(Self::value).collect();
        values.map_or_else(|| Self(Rule::Tuple(fields)), Self::from)
    }

    pub(crate) fn range(start: Option<Value>, end: Bound<Value>) -> Option<Self> {
        Some(Self(Rule::Range(Arc::new(Range::new(start, end)?))))
    }

    pub(crate) fn rule(&self) -> &Rule {
        &self.0
    }

    /// The one value that matches, if this is a plain value.
    #[doc(hidden)]
    #[inline]
    pub fn value(&self) -> Option<&Value> {
        match &self.0 {
            Rule::Equal(value) => Some(value),
            _ => None,
        }
    }
}

impl Rule {
    /// Apart from [`Matcher::matches`] so that the common cases inline.
    fn matches_compound(&self, value: &Value) -> bool {
        match (self, value) {
            (Self::Range(range), _) => range.contains(value),
            (Self::Choice(options), _) => options.iter().any(|option| option.matches(value)),
            (Self::Regex(regex), Value::Str(text)) => regex.is_match(text),
            (Self::Tuple(fields), Value::Tuple(tuple)) => all_match(fields, tuple),
            (Self::Map(fields), Value::Map(map)) => {
                fields.len() == map.len()
                    && (fields.iter().zip(map.entries()))
                        .all(|((key, field), entry)| *key == entry.0 && field.matches(&entry.1))
            }
            _ => false,
        }
    }
}

#[inline]
pub(super) fn all_match(fields: &[Matcher], tuple: &Tuple) -> bool {
    fields.len() == tuple.len()
        && fields.iter().zip(tuple.fields()).all(|(field, value)| field.matches(value))
}

impl<V: Into<Value>> From<V> for Matcher {
    #[inline]
    fn from(value: V) -> Self {
        Self(Rule::Equal(value.into()))
    }
}

impl From<Kind> for Matcher {
    #[inline]
    fn from(kind: Kind) -> Self {
        Self(Rule::Kind(kind))
    }
}

impl From<Template> for Matcher {
    fn from(template: Template) -> Self {
        template.into_fields().map_or(Kind::Tuple.into(), Self::tuple)
    }
}

macro_rules! from_ranges {
    ($($number:ty),*) => {$(
        from_ranges!(@of $number: Range RangeInclusive RangeFrom RangeTo RangeToInclusive);
    )*};
    (@of $number:ty: $($range:ident)*) => {$(
        impl From<ops::$range<$number>> for Matcher {
            fn from(range: ops::$range<$number>) -> Self {
                from_bounds(&range)
            }
        }
    )*};
}

from_ranges!(i32, u32, i64, f64);

pub(super) fn from_bounds<N: Copy + Into<Value>>(range: &impl RangeBounds<N>) -> Matcher {
    let start = match range.start_bound() {
        Bound::Included(start) => Some((*start).into()),
        _ => None,
    };
    let end = range.end_bound().map(|end| (*end).into());
    Matcher::range(start, end).expect("a Rust range has a bound, and one type of number")
}
