//! Estimates of the memory that tuples and templates take, and of the time that a match takes.
//!
//! No reply depends on them, so any release may refine them. Both assume a value that has passed the
//! limit on nesting.

use std::sync::{Arc, Weak};

use super::{Matcher, Regex, Rule, Template, Text, Tuple, Value};

/// An `Arc` of `bytes`, with an allocator's usual rounding.
fn shared(bytes: usize) -> u64 {
    let bytes = bytes as u64 + 16;
    (bytes + bytes / 8).next_multiple_of(16)
}

fn of_text(text: &Text) -> u64 {
    match text.as_bytes().len() {
        ..=16 => 0,
        len => shared(len),
    }
}

#[inline]
fn of_value(value: &Value) -> u64 {
    match value {
        Value::Null | Value::Bool(_) | Value::Int(_) | Value::Float(_) => 0,
        Value::Str(text) => of_text(text),
        Value::Bytes(bytes) => shared(bytes.len()),
        Value::Floats(floats) => shared(size_of_val::<[f64]>(floats)),
        Value::Tuple(tuple) => tuple.footprint(),
        Value::Map(map) => {
            let entries = map.entries().iter().map(|(key, value)| of_text(key) + of_value(value));
            shared(size_of_val(map.entries())) + entries.sum::<u64>()
        }
    }
}

impl Tuple {
    #[doc(hidden)]
    pub fn footprint(&self) -> u64 {
        shared(size_of_val(self.fields())) + self.fields().iter().map(of_value).sum::<u64>()
    }

    /// If somebody else has a clone, a way to tell when the last one is gone.
    pub(crate) fn other_holders(&self) -> Option<Weak<[Value]>> {
        (Arc::strong_count(&self.0) > 1).then(|| Arc::downgrade(&self.0))
    }
}

/// What it takes to match one template, in units of a few nanoseconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Effort {
    fixed: u64,
    /// For every four bytes of the tuple.
    reading: u64,
}

impl Effort {
    #[inline]
    pub(crate) fn on(self, tuple: &Tuple) -> u64 {
        self.on_bytes(if self.reading == 0 { 0 } else { tuple.footprint() })
    }

    pub(crate) fn on_bytes(self, bytes: u64) -> u64 {
        self.fixed.saturating_add(self.reading.saturating_mul(bytes / 4))
    }
}

impl Template {
    /// Without its compiled regexes, which templates share.
    pub(crate) fn footprint(&self) -> u64 {
        let mut bytes = shared(0);
        self.each_rule(&mut |rule| {
            bytes += size_of::<(Text, Matcher)>() as u64;
            bytes += match rule {
                Rule::Any | Rule::Kind(_) | Rule::Regex(_) => 0,
                Rule::Equal(value) => of_value(value),
                Rule::Range(range) => shared(size_of_val(&**range)),
                Rule::Choice(_) | Rule::Tuple(_) => shared(0),
                Rule::Map(entries) => entries.iter().map(|(key, _)| of_text(key)).sum(),
            };
        });
        bytes
    }

    pub(crate) fn effort(&self) -> Effort {
        let mut effort = Effort { fixed: 1, reading: 0 };
        self.each_rule(&mut |rule| {
            effort.fixed += 1;
            match rule {
                Rule::Equal(value) => effort.fixed += of_value(value) / 64,
                Rule::Regex(regex) => effort.reading += if regex.is_large() { 16 } else { 1 },
                _ => {}
            }
        });
        effort
    }

    pub(crate) fn each_regex(&self, mut visit: impl FnMut(&Arc<Regex>)) {
        self.each_rule(&mut |rule| {
            if let Rule::Regex(regex) = rule {
                visit(regex);
            }
        });
    }

    /// At any depth.
    pub(crate) fn each_rule(&self, visit: &mut impl FnMut(&Rule)) {
        self.fields().unwrap_or_default().iter().for_each(|field| each_rule(field, visit));
    }
}

fn each_rule(matcher: &Matcher, visit: &mut impl FnMut(&Rule)) {
    visit(matcher.rule());
    match matcher.rule() {
        Rule::Choice(inner) | Rule::Tuple(inner) => {
            inner.iter().for_each(|matcher| each_rule(matcher, visit));
        }
        Rule::Map(entries) => entries.iter().for_each(|(_, matcher)| each_rule(matcher, visit)),
        _ => {}
    }
}
