//! What people type for the text form, where its meaning is plain: Python's words and single quotes, `_`
//! for anything, and a comma at the end. Only the `linda` command reads this.

use super::scanner::Parsed;
use super::{Allow, Form, Parser, parse_template, parse_tuple};
use crate::{Matcher, Template, Tuple, Value};

impl Parser<'_> {
    /// The next field, if it is spelled in such a way.
    pub(super) fn typed(&mut self) -> Parsed<Option<Matcher>> {
        let words = [
            ("True", Value::Bool(true)),
            ("False", Value::Bool(false)),
            ("None", Value::Null),
            ("NaN", Value::Float(f64::NAN)),
            ("Infinity", Value::Float(f64::INFINITY)),
            ("-Infinity", Value::Float(f64::NEG_INFINITY)),
        ];
        Ok(match self.input.peek() {
            Some('\'') => Some(self.single_quoted()?.into()),
            Some('_') if self.takes_matchers() && self.input.eat_word("_") => Some(Matcher::any()),
            Some('T' | 'F' | 'N' | 'I' | '-') => words
                .into_iter()
                .find(|(word, _)| self.input.eat_word(word))
                .map(|(_, value)| value.into()),
            _ => None,
        })
    }

    /// With the escapes that Python prints.
    pub(super) fn single_quoted(&mut self) -> Parsed<String> {
        let (start, literal) = (self.input.position(), self.input.delimited("'")?);
        let (mut rest, mut text) = (&literal[1..literal.len() - 1], String::new());
        while let Some((before, escape)) = rest.split_once('\\') {
            let backslash = start + literal.len() - escape.len() - 2;
            let unknown = || {
                self.input.error_at(backslash, r"an escape such as `\n`, or `\\` for a backslash")
            };
            let (escaped, len) = unescape(escape).ok_or_else(unknown)?;
            text.extend(before.chars().chain([escaped]));
            rest = &escape[len..];
        }
        Ok(text + rest)
    }
}

/// The character for what follows a backslash, and how many bytes spell it.
fn unescape(escape: &str) -> Option<(char, usize)> {
    let code = |digits: usize| {
        let code = u32::from_str_radix(escape.get(1..=digits)?, 16).ok()?;
        Some((char::from_u32(code)?, digits + 1))
    };
    match escape.chars().next()? {
        itself @ ('\\' | '\'' | '"') => Some((itself, 1)),
        'n' => Some(('\n', 1)),
        'r' => Some(('\r', 1)),
        't' => Some(('\t', 1)),
        'x' => code(2),
        'u' => code(4),
        'U' => code(8),
        _ => None,
    }
}

/// What starts with `[` is JSON if it can be, so that JSON output reads back as it was.
fn text_or_json<T>(text: &str, allow: Allow, parse: fn(Parser) -> Parsed<T>) -> Parsed<T> {
    let read = |form| parse(Parser { is_lenient: true, ..Parser::bounded(text, form, allow) });
    let json = text.trim_start().starts_with('[').then(|| read(Form::Json).ok());
    json.flatten().map_or_else(|| read(Form::Text), Ok)
}

#[doc(hidden)]
impl Tuple {
    /// Reads text or JSON as people type it, in bounded memory.
    pub fn from_typed(text: &str) -> Parsed<Self> {
        text_or_json(text, Allow::Values, parse_tuple)
    }
}

#[doc(hidden)]
impl Template {
    /// As `Tuple::from_typed`.
    pub fn from_typed(text: &str) -> Parsed<Self> {
        text_or_json(text, Allow::Matchers, parse_template)
    }
}

#[doc(hidden)]
impl Value {
    /// As `Tuple::from_typed`, for any one JSON value.
    pub fn from_typed_json(json: &str) -> Parsed<Self> {
        let mut parser =
            Parser { is_lenient: true, ..Parser::bounded(json, Form::Json, Allow::Values) };
        match (parser.field()?.value(), parser.input.peek()) {
            (Some(value), None) => Ok(value.clone()),
            _ => Err(parser.input.error("the end of the value")),
        }
    }
}
