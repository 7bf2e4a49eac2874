//! Measuring tuples and templates against the limits on size and nesting.
//!
//! The walk stops at the limit, so a tuple that is very deep, or huge through sharing, costs no
//! more to refuse than the largest that is allowed.

use super::{Matcher, Rule, Template, Tuple, Value};
use crate::Limit;
use crate::limits::{MAX_NESTING, MAX_REGEXES};

pub(super) const FIELD_BYTES: usize = 24;

/// What is still allowed.
struct Budget {
    bytes: u64,
    regexes: usize,
}

impl Tuple {
    /// The size as [`Limits::tuple_bytes`](crate::Limits::tuple_bytes) defines it, if within `max`.
    #[doc(hidden)]
    #[inline]
    pub fn measure(&self, max: u64) -> Result<u64, Limit> {
        let mut budget = Budget { bytes: max, regexes: MAX_REGEXES };
        self.fields().iter().try_for_each(|field| budget.value(field, 1))?;
        Ok(max - budget.bytes)
    }
}

impl Template {
    #[inline]
    pub(crate) fn check_size(&self, max: u64) -> Result<(), Limit> {
        let mut budget = Budget { bytes: max, regexes: MAX_REGEXES };
        self.fields().unwrap_or_default().iter().try_for_each(|field| budget.matcher(field, 1))
    }
}

impl Budget {
    #[inline]
    fn field(&mut self, content: usize) -> Result<(), Limit> {
        self.bytes =
            self.bytes.checked_sub((FIELD_BYTES + content) as u64).ok_or(Limit::TupleBytes)?;
        Ok(())
    }

    /// Charges for a tuple or map at `depth`, and returns the depth of its fields.
    fn enter(&mut self, depth: usize) -> Result<usize, Limit> {
        self.field(0)?;
        (depth < MAX_NESTING).then_some(depth + 1).ok_or(Limit::Nesting)
    }

    #[inline(always)]
    fn value(&mut self, value: &Value, depth: usize) -> Result<(), Limit> {
        match value {
            Value::Null | Value::Bool(_) | Value::Int(_) | Value::Float(_) => self.field(0),
            Value::Str(text) => self.field(text.as_bytes().len()),
            Value::Bytes(bytes) => self.field(bytes.len()),
            Value::Floats(floats) => self.field(size_of_val::<[f64]>(floats)),
            Value::Tuple(tuple) => self.list(tuple.fields(), depth, Self::value),
            Value::Map(map) => self.list(map.entries(), depth, |budget, (key, value), depth| {
                budget.field(key.len())?;
                budget.value(value, depth)
            }),
        }
    }

    #[inline(always)]
    fn matcher(&mut self, matcher: &Matcher, depth: usize) -> Result<(), Limit> {
        match matcher.rule() {
            Rule::Equal(value) => self.value(value, depth),
            Rule::Any | Rule::Kind(_) | Rule::Range(_) => self.field(0),
            Rule::Regex(regex) => {
                self.regexes = self.regexes.checked_sub(1).ok_or(Limit::RegexSize)?;
                self.field(regex.source().len())
            }
            // Options stand at the depth of their choice.
            Rule::Choice(options) => self.list(options, depth - 1, Self::matcher),
            Rule::Tuple(fields) => self.list(fields, depth, Self::matcher),
            Rule::Map(entries) => self.list(entries, depth, |budget, (key, field), depth| {
                budget.field(key.len())?;
                budget.matcher(field, depth)
            }),
        }
    }

    #[inline(never)]
    fn list<T>(
        &mut self,
        items: &[T],
        depth: usize,
        charge: fn(&mut Self, &T, usize) -> Result<(), Limit>,
    ) -> Result<(), Limit> {
        let depth = self.enter(depth)?;
        items.iter().try_for_each(|item| charge(self, item, depth))
    }
}
