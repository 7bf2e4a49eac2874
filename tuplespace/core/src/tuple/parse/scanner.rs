//! The tokens of the text form: punctuation, words, numbers and delimited text.

use crate::{ParseError, Value};

pub(super) type Parsed<T> = Result<T, ParseError>;

/// A position in the text. Methods skip white space before a token.
pub(super) struct Scanner<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    /// Where the next token starts.
    pub(super) fn position(&mut self) -> usize {
        self.run(|c| c.is_whitespace());
        self.at
    }

    pub(super) fn error_at(&self, position: usize, expected: &str) -> ParseError {
        ParseError::after(&self.text[..position], expected)
    }

    pub(super) fn error(&mut self, expected: &str) -> ParseError {
        let position = self.position();
        self.error_at(position, expected)
    }

    pub(super) fn peek(&mut self) -> Option<char> {
        self.position();
        self.rest().chars().next()
    }

    pub(super) fn eat(&mut self, token: &str) -> bool {
        self.position();
        self.eat_here(token)
    }

    /// As [`eat`](Self::eat), unless a longer word starts with it.
    pub(super) fn eat_word(&mut self, word: &str) -> bool {
        self.position();
        let after = self.rest().strip_prefix(word);
        after.is_some_and(|after| !after.starts_with(char::is_alphanumeric)) && self.eat_here(word)
    }

    pub(super) fn expect(&mut self, token: &str) -> Parsed<()> {
        if self.eat(token) { Ok(()) } else { Err(self.error(&format!("`{token}`"))) }
    }

    fn eat_here(&mut self, token: &str) -> bool {
        let found = self.rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    fn run(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let len = rest.find(|c| !wanted(c)).unwrap_or(rest.len());
        self.at += len;
        &rest[..len]
    }

    /// The letters and digits right here, if any.
    pub(super) fn word(&mut self) -> &'a str {
        self.run(|c| c.is_ascii_alphanumeric())
    }

    fn digits(&mut self) -> Parsed<()> {
        match self.run(|c| c.is_ascii_digit()) {
            "" => Err(self.error_at(self.at, "a digit")),
            _ => Ok(()),
        }
    }

    pub(super) fn at_number(&mut self) -> bool {
        self.peek().is_some_and(|c| c == '-' || c.is_ascii_digit())
            || ["nan", "inf"].iter().any(|word| self.rest().starts_with(word))
    }

    pub(super) fn number(&mut self) -> Parsed<Value> {
        let start = self.position();
        for (word, float) in [("nan", f64::NAN), ("inf", f64::INFINITY), ("-inf", -f64::INFINITY)] {
            if self.eat_here(word) {
                return Ok(float.into());
            }
        }
        self.eat_here("-");
        self.digits()?;
        let int_end = self.at;
        if !self.rest().starts_with("..") && self.eat_here(".") {
            self.digits()?;
        }
        if self.eat_here("e") || self.eat_here("E") {
            let _sign = self.eat_here("-") || self.eat_here("+");
            self.digits()?;
        }
        let literal = &self.text[start..self.at];
        if self.at == int_end {
            let int = literal.parse().map(Value::Int);
            int.map_err(|_| self.error_at(start, "an integer that fits in 64 signed bits"))
        } else {
            let float = literal.parse().ok().filter(|float: &f64| float.is_finite());
            float.map(Value::Float).ok_or_else(|| self.error_at(start, "a float that fits in f64"))
        }
    }

    /// Text from one `mark` to the next that has no backslash before it, marks included.
    pub(super) fn delimited(&mut self, mark: &str) -> Parsed<&'a str> {
        let start = self.position();
        self.expect(mark)?;
        let mut escaped = false;
        for (offset, c) in self.rest().char_indices() {
            if !escaped && mark.starts_with(c) {
                self.at += offset + mark.len();
                return Ok(&self.text[start..self.at]);
            }
            escaped = c == '\\' && !escaped;
        }
        Err(self.error_at(self.text.len(), &format!("a closing `{mark}`")))
    }

    pub(super) fn string(&mut self) -> Parsed<String> {
        let start = self.position();
        let literal = self.delimited("\"")?;
        serde_json::from_str(literal).map_err(|error| {
            let offset = match literal.find(|c| c < ' ') {
                Some(control) => control,
                None => literal.floor_char_boundary(error.column().saturating_sub(1)),
            };
            self.error_at(start + offset, r"a JSON escape such as `\n` or `\u001b`")
        })
    }

    pub(super) fn hex(&mut self) -> Parsed<Value> {
        self.expect("\"")?;
        let bytes = hex::decode(self.run(|c| c.is_ascii_hexdigit()));
        match bytes {
            Ok(bytes) if self.eat_here("\"") => Ok(bytes.into()),
            Ok(_) => Err(self.error_at(self.at, "a hex digit or `\"`")),
            Err(_) => Err(self.error_at(self.at, "a second hex digit")),
        }
    }
}
