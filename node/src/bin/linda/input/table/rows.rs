//! The rows of a table. The csv crate takes any quoting, and would join rows in silence, so that is checked here.

use std::io::{self, Chain, Read};

use csv::{Reader, ReaderBuilder, StringRecord};

use crate::input::flaw::Flaw;

/// Twice the usual limit on a tuple. A row of empty cells takes eight times its length.
const MAX_ROW: usize = 16 << 20;

#[derive(Clone)]
pub struct Row {
    /// Where it starts, and where the next one can.
    pub line: usize,
    pub next_line: usize,
    pub cells: StringRecord,
}

impl Row {
    /// Its width without the blank cells at its end.
    pub fn used(&self) -> usize {
        self.cells.len() - self.cells.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
    }
}

/// Those that are not blank.
pub struct Rows<R> {
    reader: Reader<Checked<Chain<R, &'static [u8]>>>,
    first_line: usize,
}

impl<R: Read> Rows<R> {
    pub fn new(input: R, delimiter: u8, first_line: usize) -> Self {
        let (input, line) = (input.chain(&b"\n"[..]), first_line);
        let checked = Checked {
            input,
            delimiter,
            state: State::CellStart,
            line,
            row_line: line,
            row_len: 0,
            flaw: None,
        };
        let reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(checked);
        Self { reader, first_line }
    }
}

impl<R: Read> Iterator for Rows<R> {
    type Item = Result<Row, Flaw>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let mut cells = StringRecord::new();
            match self.reader.read_record(&mut cells) {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error.to_string().into())),
            }
            // Files that were joined have a byte-order mark each.
            if cells.as_slice().starts_with('\u{feff}') {
                cells = cells.iter().map(|cell| cell.trim_start_matches('\u{feff}')).collect();
            }
            let next_line = self.first_line + self.reader.position().line() as usize - 1;
            let row = Row {
                line: next_line - 1 - cells.as_slice().matches('\n').count(),
                next_line,
                cells,
            };
            if row.used() > 0 {
                return Some(Ok(row));
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    CellStart,
    Bare,
    Quoted,
    AfterQuote,
}

struct Checked<R> {
    input: R,
    delimiter: u8,
    state: State,
    line: usize,
    row_line: usize,
    row_len: usize,
    /// Reported once the rows before it have been read.
    flaw: Option<String>,
}

impl<R> Checked<R> {
    fn pass(&mut self, byte: u8) -> Result<(), String> {
        let (row, line) = (self.row_line, self.line);
        self.state = match (self.state, byte) {
            (State::Quoted, b'"') => State::AfterQuote,
            (State::Quoted, _) | (State::CellStart | State::AfterQuote, b'"') => State::Quoted,
            _ if byte == self.delimiter || byte == b'\n' => State::CellStart,
            (State::AfterQuote, _) => {
                return Err(format!(
                    "line {line}: text follows a closing quote, in the row from line {row}; within quotes, write a quote twice"
                ));
            }
            _ => State::Bare,
        };
        self.line += usize::from(byte == b'\n');
        self.row_len += 1;
        if byte == b'\n' && self.state == State::CellStart {
            (self.row_line, self.row_len) = (self.line, 0);
        }
        if self.row_len > MAX_ROW { Err(Flaw::too_long(row, MAX_ROW).cause) } else { Ok(()) }
    }
}

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = if self.flaw.is_none() { self.input.read(buffer)? } else { 0 };
        let mut sound = 0;
        while sound < len && self.flaw.is_none() {
            self.flaw = self.pass(buffer[sound]).err();
            sound += usize::from(self.flaw.is_none());
        }
        if len == 0 && self.state == State::Quoted {
            self.flaw.get_or_insert(format!("line {}: a quote is never closed", self.row_line));
        }
        match &self.flaw {
            Some(flaw) if sound == 0 => Err(io::Error::other(flaw.clone())),
            _ => Ok(sound),
        }
    }
}
