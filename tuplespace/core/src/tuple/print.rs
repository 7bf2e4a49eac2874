//! Writing the text and JSON forms.

use std::fmt::{self, Display, Formatter, Write};
use std::ops::Bound;

use super::{Map, Matcher, Rule, Template, Text, Tuple, Value};

/// JSON has no bytes, packed arrays, NaN or matchers, so an object with one of these keys stands in.
/// A map's own key that looks like one, after any number of `$`, is written with one more `$`.
const JSON_WRAPPERS: [&str; 4] = ["bytes", "floats", "float", "match"];

pub(super) fn looks_like_wrapper(key: &str) -> bool {
    key.starts_with('$') && JSON_WRAPPERS.contains(&key.trim_start_matches('$'))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Text,
    Json,
}

/// Characters that could move a terminal's cursor, break a line or reorder it.
pub(super) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{feff}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Displays any text with its unprintable characters escaped.
#[derive(Debug)]
pub struct Printable<'a>(pub &'a str);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| write_printable(f, c))
    }
}

fn write_printable(f: &mut Formatter<'_>, c: char) -> fmt::Result {
    match c {
        '\n' => f.write_str("\\n"),
        '\r' => f.write_str("\\r"),
        '\t' => f.write_str("\\t"),
        c if is_unprintable(c) => write!(f, "\\u{:04x}", u32::from(c)),
        c => f.write_char(c),
    }
}

struct Printer<'a, 'b> {
    f: &'a mut Formatter<'b>,
    form: Form,
}

impl Printer<'_, '_> {
    fn put(&mut self, text: &str, json: &str) -> fmt::Result {
        self.f.write_str(if self.form == Form::Text { text } else { json })
    }

    fn string(&mut self, text: &str) -> fmt::Result {
        self.f.write_char('"')?;
        for c in text.chars() {
            if matches!(c, '"' | '\\') {
                self.f.write_char('\\')?;
            }
            write_printable(self.f, c)?;
        }
        self.f.write_char('"')
    }

    fn float(&mut self, float: f64) -> fmt::Result {
        if float.is_finite() {
            return write!(self.f, "{float:?}");
        }
        self.put("", "{\"$float\":\"")?;
        if float.is_nan() { self.f.write_str("nan") } else { write!(self.f, "{float}") }?;
        self.put("", "\"}")
    }

    fn list<T>(
        &mut self,
        items: &[T],
        mut print: impl FnMut(&mut Self, &T) -> fmt::Result,
    ) -> fmt::Result {
        for (index, item) in items.iter().enumerate() {
            if index > 0 {
                self.put(", ", ",")?;
            }
            print(self, item)?;
        }
        Ok(())
    }

    fn tuple<T>(&mut self, fields: &[T], print: fn(&mut Self, &T) -> fmt::Result) -> fmt::Result {
        self.put("(", "[")?;
        self.list(fields, print)?;
        self.put(")", "]")
    }

    fn map<T>(
        &mut self,
        entries: &[(Text, T)],
        print: fn(&mut Self, &T) -> fmt::Result,
    ) -> fmt::Result {
        self.f.write_char('{')?;
        self.list(entries, |printer, (key, item)| {
            if printer.form == Form::Json && looks_like_wrapper(key) {
                printer.string(&format!("${key}"))?;
            } else {
                printer.string(key)?;
            }
            printer.put(": ", ":")?;
            print(printer, item)
        })?;
        self.f.write_char('}')
    }

    fn value(&mut self, value: &Value) -> fmt::Result {
        match value {
            Value::Null => self.f.write_str("null"),
            Value::Bool(flag) => write!(self.f, "{flag}"),
            Value::Int(int) => write!(self.f, "{int}"),
            Value::Float(float) => self.float(*float),
            Value::Str(text) => self.string(text),
            Value::Tuple(tuple) => self.tuple(tuple.fields(), Self::value),
            Value::Map(map) => self.map(map.entries(), Self::value),
            Value::Bytes(bytes) => {
                self.put("x\"", "{\"$bytes\":\"")?;
                self.f.write_str(&hex::encode(bytes))?;
                self.put("\"", "\"}")
            }
            Value::Floats(floats) => {
                self.put("f64[", "{\"$floats\":[")?;
                self.list(floats, |printer, float| printer.float(*float))?;
                self.put("]", "]}")
            }
        }
    }

    fn matcher(&mut self, matcher: &Matcher) -> fmt::Result {
        match matcher.rule() {
            Rule::Equal(value) => self.value(value),
            Rule::Tuple(fields) => self.tuple(fields, Self::matcher),
            Rule::Map(entries) => self.map(entries, Self::matcher),
            _ if self.form == Form::Json => {
                self.f.write_str("{\"$match\":")?;
                self.string(&matcher.to_string())?;
                self.f.write_char('}')
            }
            Rule::Any => self.f.write_char('?'),
            Rule::Kind(kind) => write!(self.f, "?{kind}"),
            Rule::Regex(regex) => write!(self.f, "/{}/", regex.source()),
            Rule::Choice(options) => options.iter().enumerate().try_for_each(|(index, option)| {
                self.f.write_str(if index == 0 { "" } else { " | " })?;
                self.matcher(option)
            }),
            Rule::Range(range) => {
                range.start.iter().try_for_each(|start| self.value(start))?;
                match &range.end {
                    Bound::Included(end) => write!(self.f, "..={end}"),
                    Bound::Excluded(end) => write!(self.f, "..{end}"),
                    Bound::Unbounded => self.f.write_str(".."),
                }
            }
        }
    }

    fn template(&mut self, template: &Template) -> fmt::Result {
        match template.fields() {
            Some(fields) => self.tuple(fields, Self::matcher),
            None => self.matcher(&template.clone().into()),
        }
    }
}

impl Tuple {
    /// The tuple as a JSON array on one line, which [`from_json`](Self::from_json) reads back.
    ///
    /// What JSON lacks is written as `{"$bytes":"00ff"}`, `{"$floats":[1.0]}` and
    /// `{"$float":"nan"}`.
    pub fn to_json(&self) -> String {
        fmt::from_fn(|f| Printer { f, form: Form::Json }.tuple(self.fields(), Printer::value))
            .to_string()
    }
}

impl Template {
    /// The template as JSON, which [`from_json`](Self::from_json) reads back.
    ///
    /// Values are as in [`Tuple::to_json`], and any other field is its text in `{"$match":"1..5"}`.
    pub fn to_json(&self) -> String {
        fmt::from_fn(|f| Printer { f, form: Form::Json }.template(self)).to_string()
    }
}

macro_rules! display_as_text {
    ($($type:ty => |$printer:ident, $this:ident| $print:expr;)*) => {$(
        impl Display for $type {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                let (mut $printer, $this) = (Printer { f, form: Form::Text }, self);
                $print
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                Display::fmt(self, f)
            }
        }
    )*};
}

display_as_text! {
    Value => |printer, value| printer.value(value);
    Tuple => |printer, tuple| printer.tuple(tuple.fields(), Printer::value);
    Map => |printer, map| printer.map(map.entries(), Printer::value);
    Matcher => |printer, matcher| printer.matcher(matcher);
    Template => |printer, template| printer.template(template);
}
