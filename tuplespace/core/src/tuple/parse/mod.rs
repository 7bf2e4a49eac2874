//! Reading the text and JSON forms.
//!
//! One grammar reads tuples and templates in both forms, since a tuple is a template made of
//! values and JSON is nearly a subset of the text form.

mod scanner;
mod typing;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::str::FromStr;

use self::scanner::{Parsed, Scanner};
use super::print::{Form, looks_like_wrapper};
use super::size::FIELD_BYTES;
use super::{Kind, Matcher, Rule, Template, Tuple, Value};
use crate::limits::{MAX_NESTING, MAX_REGEXES, MAX_REQUEST_BYTES};
use crate::{Error, Limit, ParseError};

#[derive(Clone, Copy, PartialEq)]
enum Allow {
    Values,
    Matchers,
}

struct Parser<'a> {
    input: Scanner<'a>,
    form: Form,
    allow: Allow,
    depth: usize,
    /// Counted while reading, because a short regex can compile to a large one.
    regexes: usize,
    /// Whether it takes what people type for the text form, as `typing` lists it.
    is_lenient: bool,
    /// How many more items it reads. Each takes many times the memory of its text.
    room: usize,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, form: Form, allow: Allow) -> Self {
        Self {
            input: Scanner::new(text),
            form,
            allow,
            depth: 0,
            regexes: 0,
            is_lenient: false,
            room: usize::MAX,
        }
    }

    /// For one that stops at as many items as no request could carry.
    fn bounded(text: &'a str, form: Form, allow: Allow) -> Self {
        Self { room: MAX_REQUEST_BYTES / FIELD_BYTES, ..Self::new(text, form, allow) }
    }

    /// Reads the whole input as one field, and has `accept` turn that into a `T`.
    fn whole<T>(&mut self, accept: impl FnOnce(&Matcher) -> Option<T>) -> Parsed<T> {
        let start = self.input.position();
        let expected = match self.form {
            Form::Text => "a tuple, starting with `(` or `[`",
            Form::Json => "a JSON array",
        };
        if self.depth == 0 && !matches!(self.input.peek(), Some('(' | '[' | '{' | '?')) {
            return Err(self.input.error(expected));
        }
        let parsed = accept(&self.field()?).ok_or_else(|| self.input.error_at(start, expected))?;
        if self.is_lenient {
            self.input.eat(",");
        }
        match self.input.peek() {
            None => Ok(parsed),
            Some(_) => Err(self.input.error("the end of the input")),
        }
    }

    fn takes_matchers(&self) -> bool {
        self.allow == Allow::Matchers && self.form == Form::Text
    }

    fn field(&mut self) -> Parsed<Matcher> {
        let first = self.option()?;
        if !(self.takes_matchers() && self.input.peek() == Some('|')) {
            return Ok(first);
        }
        let mut options = vec![first];
        while self.input.eat("|") {
            options.push(self.option()?);
        }
        Ok(Matcher::one_of(options))
    }

    fn option(&mut self) -> Parsed<Matcher> {
        let matchers = self.takes_matchers();
        if self.is_lenient
            && let Some(field) = self.typed()?
        {
            return Ok(field);
        }
        match self.input.peek() {
            Some('"') => Ok(self.input.string()?.into()),
            Some('[') => self.tuple("[", "]"),
            Some('(') if self.form == Form::Text => self.tuple("(", ")"),
            Some('{') => self.braces(),
            Some('?') if matchers => self.formal(),
            Some('/') if matchers => self.regex(),
            Some('.') if matchers => self.number_or_range(),
            _ if self.input.at_number() => self.number_or_range(),
            _ => self.word().map(Matcher::from),
        }
    }

    fn word(&mut self) -> Parsed<Value> {
        let start = self.input.position();
        match (self.input.word(), self.form) {
            ("null", _) => Ok(Value::Null),
            ("true", _) => Ok(true.into()),
            ("false", _) => Ok(false.into()),
            ("x", Form::Text) if self.input.peek() == Some('"') => self.input.hex(),
            ("f64", Form::Text) => self.floats(),
            ("", _) if self.takes_matchers() => {
                Err(self.input.error("a value, formal, range or regex"))
            }
            ("", _) => Err(self.input.error("a value")),
            _ => Err(self.input.error_at(start, "a value (a string needs double quotes)")),
        }
    }

    fn formal(&mut self) -> Parsed<Matcher> {
        let start = self.input.position();
        self.input.expect("?")?;
        match self.input.word() {
            "" => Ok(Matcher::any()),
            name => Kind::named(name).map(Matcher::from).ok_or_else(|| {
                let formals = "?, ?bool, ?int, ?float, ?str, ?bytes, ?tuple, ?map or ?floats";
                self.input.error_at(start, formals)
            }),
        }
    }

    fn regex(&mut self) -> Parsed<Matcher> {
        let start = self.input.position();
        let literal = self.input.delimited("/")?;
        self.regexes += 1;
        let regex = match self.regexes {
            ..=MAX_REGEXES => Matcher::regex(&literal[1..literal.len() - 1]),
            _ => Err(Limit::RegexSize.into()),
        };
        regex.map_err(|error| {
            let expected = match error {
                Error::Invalid(cause) => format!("a valid {cause}"),
                _ => format!("a regex within the limit on {}", Limit::RegexSize),
            };
            self.input.error_at(start, &expected)
        })
    }

    fn optional_number(&mut self) -> Parsed<Option<Value>> {
        self.input.at_number().then(|| self.input.number()).transpose()
    }

    fn number_or_range(&mut self) -> Parsed<Matcher> {
        let position = self.input.position();
        let start = self.optional_number()?;
        let end = if self.takes_matchers() && self.input.eat("..=") {
            Bound::Included(self.input.number()?)
        } else if self.takes_matchers() && self.input.eat("..") {
            self.optional_number()?.map_or(Bound::Unbounded, Bound::Excluded)
        } else {
            return start.map(Matcher::from).ok_or_else(|| self.input.error("a digit or `..`"));
        };
        Matcher::range(start, end).ok_or_else(|| {
            self.input
                .error_at(position, "a range with one or two bounds, both ints or both floats")
        })
    }

    /// Calls `item` for each item up to `close`. The opening mark is already read.
    fn list(&mut self, close: &str, mut item: impl FnMut(&mut Self) -> Parsed<()>) -> Parsed<()> {
        while !self.input.eat(close) {
            item(self)?;
            if self.input.eat(close) {
                break;
            }
            if !self.input.eat(",") {
                return Err(self.input.error(&format!("`,` or `{close}`")));
            }
        }
        Ok(())
    }

    fn use_room(&mut self) -> Parsed<()> {
        let Some(left) = self.room.checked_sub(1) else {
            return Err(self.input.error(&format!(
                "no more fields: that passes the limit on {}",
                Limit::RequestBytes
            )));
        };
        self.room = left;
        Ok(())
    }

    /// A list that is one level of nesting, opened at `start`.
    fn nested(
        &mut self,
        start: usize,
        close: &str,
        mut item: impl FnMut(&mut Self) -> Parsed<()>,
    ) -> Parsed<()> {
        if self.depth == MAX_NESTING {
            let expected = format!("a field within the limit on {}", Limit::Nesting);
            return Err(self.input.error_at(start, &expected));
        }
        self.depth += 1;
        self.list(close, |parser| parser.use_room().and_then(|()| item(parser)))?;
        self.depth -= 1;
        Ok(())
    }

    fn tuple(&mut self, open: &str, close: &str) -> Parsed<Matcher> {
        let start = self.input.position();
        self.input.expect(open)?;
        let mut fields = Vec::new();
        self.nested(start, close, |parser| parser.field().map(|field| fields.push(field)))?;
        Ok(Matcher::tuple(fields.into()))
    }

    fn floats(&mut self) -> Parsed<Value> {
        self.input.expect("[")?;
        let mut floats = Vec::new();
        self.list("]", |parser| {
            // One takes a third of what a field does.
            if floats.len() % 3 == 0 {
                parser.use_room()?;
            }
            parser.float().map(|float| floats.push(float))
        })?;
        Ok(floats.into())
    }

    fn float(&mut self) -> Parsed<f64> {
        let start = self.input.position();
        let wrapping = ["{", "\"$float\"", ":", "\""];
        let wrapped = self.form == Form::Json && self.input.peek() == Some('{');
        if wrapped {
            wrapping.iter().try_for_each(|token| self.input.expect(token))?;
        }
        let float = match self.optional_number()? {
            Some(Value::Float(float)) => float,
            Some(Value::Int(int)) if i128::from(int) == int as f64 as i128 => int as f64,
            _ => return Err(self.input.error_at(start, "a float")),
        };
        if wrapped {
            ["\"", "}"].iter().try_for_each(|token| self.input.expect(token))?;
        }
        Ok(float)
    }

    fn braces(&mut self) -> Parsed<Matcher> {
        let start = self.input.position();
        self.input.expect("{")?;
        if self.form == Form::Json
            && let Some(wrapped) = self.wrapper()?
        {
            self.input.expect("}")?;
            return Ok(wrapped);
        }
        let mut entries = BTreeMap::new();
        self.nested(start, "}", |parser| {
            let key_start = parser.input.position();
            let key = parser.key()?;
            match entries.insert(key, parser.field()?) {
                None => Ok(()),
                Some(_) => Err(parser.input.error_at(key_start, "a key not yet in this map")),
            }
        })?;
        Ok(Matcher::map(entries))
    }

    fn key(&mut self) -> Parsed<String> {
        let is_quoted = self.is_lenient && self.input.peek() == Some('\'');
        let mut key = if is_quoted { self.single_quoted()? } else { self.input.string()? };
        if self.form == Form::Json && key.starts_with("$$") && looks_like_wrapper(&key) {
            key.remove(0);
        }
        self.input.expect(":")?;
        Ok(key)
    }

    /// The inside of an object that stands for what JSON lacks, if this is one.
    fn wrapper(&mut self) -> Parsed<Option<Matcher>> {
        let wrapped = if self.input.eat("\"$bytes\"") {
            self.input.expect(":")?;
            self.input.hex()?.into()
        } else if self.input.eat("\"$floats\"") {
            self.input.expect(":")?;
            self.floats()?.into()
        } else if self.input.eat("\"$float\"") {
            [":", "\""].iter().try_for_each(|token| self.input.expect(token))?;
            let float = self.float()?;
            self.input.expect("\"")?;
            float.into()
        } else if self.allow == Allow::Matchers && self.input.eat("\"$match\"") {
            self.input.expect(":")?;
            let start = self.input.position();
            let text = self.input.string()?;
            let mut inner = Parser { input: Scanner::new(&text), form: Form::Text, ..*self };
            let matcher = inner.whole(|matcher| Some(matcher.clone()));
            self.regexes = inner.regexes;
            matcher.map_err(|error| self.input.error_at(start, error.expected()))?
        } else {
            return Ok(None);
        };
        Ok(Some(wrapped))
    }
}

fn parse_tuple(mut parser: Parser) -> Parsed<Tuple> {
    parser.whole(|parsed| match parsed.rule() {
        Rule::Equal(Value::Tuple(tuple)) => Some(tuple.clone()),
        _ => None,
    })
}

fn parse_template(mut parser: Parser) -> Parsed<Template> {
    parser.whole(|parsed| match parsed.rule() {
        Rule::Equal(Value::Tuple(tuple)) => Some(tuple.into()),
        Rule::Tuple(fields) => Some(fields.iter().cloned().collect()),
        Rule::Kind(Kind::Tuple) => Some(Template::any()),
        _ => None,
    })
}

impl FromStr for Tuple {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        parse_tuple(Parser::new(text, Form::Text, Allow::Values))
    }
}

impl FromStr for Template {
    type Err = ParseError;

    fn from_str(text: &str) -> Parsed<Self> {
        parse_template(Parser::new(text, Form::Text, Allow::Matchers))
    }
}

impl Tuple {
    /// Reads a JSON array, with the additions that [`to_json`](Self::to_json) writes.
    ///
    /// A number with a point or an exponent is a float, and any other is an int.
    ///
    /// # Errors
    /// If `json` is no array, repeats a key, nests too deeply or has a number out of range.
    pub fn from_json(json: &str) -> Result<Self, ParseError> {
        parse_tuple(Parser::new(json, Form::Json, Allow::Values))
    }
}

impl Template {
    /// Reads what [`to_json`](Self::to_json) writes.
    ///
    /// # Errors
    /// As for [`Tuple::from_json`], and if the text in a `$match` is no template field.
    pub fn from_json(json: &str) -> Result<Self, ParseError> {
        parse_template(Parser::new(json, Form::Json, Allow::Matchers))
    }
}
