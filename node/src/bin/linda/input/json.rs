//! Files of JSON, read one document or one element at a time.

use std::io::BufRead;

use tuplespace::{ParseError, Tuple, Value, tuple};

use super::flaw::Flaw;
use super::nesting::Nesting;
use super::{MAX_TEXT, Spool};

/// The longest array that is kept whole while it is open whether other documents follow it.
const MAX_KEPT: usize = 4 << 20;

pub struct Documents<R> {
    input: R,
    /// The line and column of the next byte.
    place: (usize, usize),
}

impl<R: BufRead> Documents<R> {
    pub fn new(input: R) -> Self {
        Self { input, place: (1, 1) }
    }

    /// Puts `(tag, value)` for each document. If there is only an array, it is its elements, and the result is true.
    pub fn load(mut self, tag: &str, spool: &mut Spool) -> Result<bool, Flaw> {
        if self.peek()? == Some(b'[') {
            let (line, mut kept, mut bytes) = (self.place.0, Vec::new(), 0);
            self.each_element(Value::from_typed_json, |line, value, len| {
                bytes += len;
                kept.extend((bytes <= MAX_KEPT).then(|| value.clone()));
                spool.put(line, &tuple![tag, value])
            })?;
            match self.peek()? {
                None => return Ok(true),
                Some(_) if bytes > MAX_KEPT => {
                    return Err(Flaw::at(
                        self.place.0,
                        "more follows the long array that the file starts with",
                    ));
                }
                Some(_) => spool.clear(),
            }
            spool.put(line, &tuple![tag, Tuple::from(kept)])?;
        }
        while self.peek()?.is_some() {
            let (line, value, _) = self.value(Value::from_typed_json)?;
            spool.put(line, &tuple![tag, value])?;
        }
        Ok(false)
    }

    /// Puts the elements of each array, which are tuples.
    pub fn split(mut self, spool: &mut Spool) -> Result<(), Flaw> {
        while let Some(first) = self.peek()? {
            if first != b'[' {
                return Err(Flaw::at(
                    self.place.0,
                    "expected `[`, since --split takes an array of tuples",
                ));
            }
            self.each_element(Tuple::from_typed, |line, tuple, _| spool.put(line, &tuple))?;
        }
        Ok(())
    }

    /// The array starts at the next byte.
    fn each_element<T>(
        &mut self,
        parse: fn(&str) -> Result<T, ParseError>,
        mut put: impl FnMut(usize, T, usize) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        self.pass(b'[');
        while self.peek()? != Some(b']') {
            let (line, element, len) = self.value(parse)?;
            put(line, element, len)?;
            match self.peek()? {
                Some(b',') => self.pass(b','),
                Some(b']') => {}
                _ => {
                    return Err(format!(
                        "line {}, column {}: expected `,` or `]`",
                        self.place.0, self.place.1
                    )
                    .into());
                }
            }
        }
        self.pass(b']');
        Ok(())
    }

    /// The next value, with its line and the length of its text.
    fn value<T>(
        &mut self,
        parse: fn(&str) -> Result<T, ParseError>,
    ) -> Result<(usize, T, usize), Flaw> {
        self.peek()?;
        let (start, mut text, mut nesting) = (self.place, Vec::new(), Nesting::default());
        while let Some(&byte) = self.input.fill_buf()?.first() {
            let was_open = nesting.is_open();
            if !was_open && !text.is_empty() && b" \t\n,]".contains(&byte) {
                break;
            } else if text.len() == MAX_TEXT {
                return Err(Flaw::too_long(start.0, MAX_TEXT));
            }
            text.push(byte);
            nesting.pass(byte);
            self.pass(byte);
            if was_open && !nesting.is_open() {
                break;
            }
        }
        let text = String::from_utf8_lossy(text.trim_ascii_end());
        let value = parse(&text).map_err(|error| Flaw::parsing(&text, start, &error))?;
        Ok((start.0, value, text.len()))
    }

    /// The next byte that is neither white space nor part of a byte-order mark.
    fn peek(&mut self) -> Result<Option<u8>, Flaw> {
        loop {
            match *self.input.fill_buf()? {
                [0xef, 0xbb, 0xbf, ..] => self.input.consume(3),
                [blank @ (b' ' | b'\t' | b'\n'), ..] => self.pass(blank),
                ref rest => return Ok(rest.first().copied()),
            }
        }
    }

    fn pass(&mut self, byte: u8) {
        self.input.consume(1);
        match byte {
            b'\n' => self.place = (self.place.0 + 1, 1),
            // Within a character.
            0x80..0xc0 => {}
            _ => self.place.1 += 1,
        }
    }
}
