//! Files that are read by lines: of tuples, or of any text.

use std::io::{BufRead, Read};

use tuplespace::{Error, Limit, ParseError, Tuple};
use tuplespace_core::wire::{MAX_REQUEST_FRAME, PUT_OVERHEAD};

use super::MAX_TEXT;
use super::encoding::Decoded;
use super::flaw::Flaw;
use super::nesting::Nesting;
use super::text::is_bracketed;
use crate::output::say;

pub struct Lines<R> {
    input: R,
    end: u8,
    /// That of the last line read.
    number: usize,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R, end: u8) -> Self {
        Self { input, end, number: 0 }
    }

    /// The next line with its number, unless it is longer than `room`.
    fn next(&mut self, room: usize) -> Result<Option<(usize, String)>, Flaw> {
        let mut bytes = Vec::new();
        if self.input.by_ref().take(room as u64 + 1).read_until(self.end, &mut bytes)? == 0 {
            return Ok(None);
        }
        self.number += 1;
        bytes.pop_if(|last| *last == self.end);
        if bytes.len() > room {
            return Err(Flaw::too_long(self.number, MAX_TEXT));
        }
        let mut line = String::from_utf8(bytes).map_err(|error| Flaw::at(self.number, error))?;
        // A byte-order mark stands at the start of each file that was joined into this one.
        line.drain(..line.len() - line.trim_start_matches('\u{feff}').len());
        Ok(Some((self.number, line)))
    }

    /// Each line that is not blank, exactly as it is.
    pub fn each_text(
        mut self,
        mut put: impl FnMut(usize, String) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        let (mut blanks, mut has_warned) = (0, false);
        while let Some((number, line)) = self.next(MAX_TEXT)? {
            if !line.trim().is_empty() {
                if line.ends_with([' ', '\t']) && !std::mem::replace(&mut has_warned, true) {
                    say(format_args!(
                        "linda: warning: line {number} ends in a space, which is part of its job"
                    ));
                }
                blanks = put(number, line).map(|()| 0)?;
            }
            blanks += 1;
            // Such as from /dev/zero.
            if blanks > 1 << 20 {
                return Err(Flaw::at(number, "over a million in a row are empty"));
            }
        }
        Ok(())
    }

    /// Each tuple. One may go on for several lines if its first ends in a comma or an opening bracket.
    pub fn each_tuple(
        mut self,
        mut put: impl FnMut(usize, Tuple) -> Result<(), Flaw>,
    ) -> Result<(), Flaw> {
        while let Some((number, mut text)) = self.next(MAX_TEXT)? {
            if text.trim_start().chars().next().is_none_or(|first| first == '#') {
                continue;
            }
            let mut parsed = before_comment(&text);
            let stops_short = |error: &ParseError| error.column() > text.chars().count();
            if parsed.as_ref().is_err_and(stops_short)
                && text.trim_end().ends_with([',', '(', '[', '{', ':'])
            {
                self.read_to_closing_bracket(&mut text)?;
                parsed = Tuple::from_typed(&text);
            }
            let hint = (!is_bracketed(&text))
                .then_some("to load lines, CSV rows or JSON values as jobs, give --tag NAME");
            put(
                number,
                parsed.map_err(|error| Flaw::parsing(&text, (number, 1), &error).or_hint(hint))?,
            )?;
        }
        Ok(())
    }

    fn read_to_closing_bracket(&mut self, text: &mut String) -> Result<(), Flaw> {
        let mut nesting = Nesting::default();
        text.bytes().for_each(|byte| nesting.pass(byte));
        while nesting.is_open()
            && let Some((_, line)) = self.next(MAX_TEXT.saturating_sub(text.len()))?
        {
            let start = text.len();
            text.extend(["\n", &line]);
            text[start..].bytes().for_each(|byte| nesting.pass(byte));
            if text.len() > MAX_TEXT {
                return Err(Flaw::too_long(self.number, MAX_TEXT));
            }
        }
        Ok(())
    }
}

/// Only the parser knows whether a `#` is inside a string, and it stops at one that is not.
fn before_comment(line: &str) -> Result<Tuple, ParseError> {
    Tuple::from_typed(line).or_else(|error| match line.char_indices().nth(error.column() - 1) {
        Some((comment, '#')) => Tuple::from_typed(&line[..comment]),
        _ => Err(error),
    })
}

/// The tuples that a job has written, or why they are unfit, on one line.
pub fn results(output: impl Read) -> Result<Vec<Tuple>, String> {
    let (mut tuples, mut bytes) = (Vec::new(), 0);
    let keep = |line, tuple: Tuple| {
        bytes += tuple.measure(u64::MAX).unwrap_or_default() + PUT_OVERHEAD;
        tuples.push(tuple);
        if bytes > MAX_REQUEST_FRAME as u64 {
            Err(Flaw::at(line, Error::from(Limit::RequestBytes)))
        } else {
            Ok(())
        }
    };
    let read = Decoded::new(output, None, false).map_err(Flaw::from);
    match read.and_then(|text| Lines::new(text, b'\n').each_tuple(keep)) {
        Ok(()) => Ok(tuples),
        Err(Flaw { cause, excerpt: Some((before, after)), .. }) => {
            Err(format!("{cause}, in `{before}{after}`"))
        }
        // What follows is advice on `linda out`.
        Err(flaw) => Err(flaw.cause.split(';').next().unwrap_or_default().into()),
    }
}
