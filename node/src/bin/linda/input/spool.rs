//! Keeping a file's tuples until all have been checked: encoded, and on disk if they are many.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};

use bytesize::ByteSize;
use tempfile::SpooledTempFile;
use tuplespace::{Error, Limit, Tuple};
use tuplespace_core::engine::weight;
use tuplespace_core::wire::{MAX_REQUEST_FRAME, Reader, Regexes, Wire};

use super::flaw::Flaw;

const IN_MEMORY: usize = 32 << 20;

/// Past this weight it asks how much the space may hold, since the input may have no end.
const MODEST: u64 = 256 << 20;

pub struct Spool<'a> {
    file: BufWriter<SpooledTempFile>,
    len: usize,
    weight: u64,
    /// The line and size of each tuple that is larger than all before it.
    largest: Vec<(usize, u64)>,
    limit: Option<u64>,
    ask_limit: &'a dyn Fn() -> Option<u64>,
    encoded: Vec<u8>,
}

fn cannot_keep(error: io::Error) -> Flaw {
    format!("cannot keep its tuples in {:?}: {error}", std::env::temp_dir()).into()
}

impl<'a> Spool<'a> {
    /// `ask_limit` gives `None` if it cannot find out, which ends the reading.
    pub fn new(ask_limit: &'a dyn Fn() -> Option<u64>) -> Self {
        let file = BufWriter::new(SpooledTempFile::new(IN_MEMORY));
        Self {
            file,
            len: 0,
            weight: 0,
            largest: Vec::new(),
            limit: None,
            ask_limit,
            encoded: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.ask_limit);
    }

    pub(super) fn put(&mut self, line: usize, tuple: &Tuple) -> Result<(), Flaw> {
        let size = tuple.measure(MAX_REQUEST_FRAME as u64).map_err(|limit| refusal(line, limit))?;
        if self.largest.last().is_none_or(|(_, largest)| size > *largest) {
            self.largest.push((line, size));
        }
        (self.len, self.weight) = (self.len + 1, self.weight + weight(tuple));
        if self.weight > MODEST {
            let limit = *self.limit.get_or_insert_with(|| (self.ask_limit)().unwrap_or(0));
            if self.weight > limit {
                return Err(Flaw::at(
                    line,
                    format_args!(
                        "the tuples up to here are more than the {} that the space may hold",
                        ByteSize(limit)
                    ),
                ));
            }
        }
        self.encoded.clear();
        Wire::write(&line, &mut self.encoded);
        Wire::write(tuple, &mut self.encoded);
        let len = (self.encoded.len() as u32).to_le_bytes();
        self.file
            .write_all(&len)
            .and_then(|()| self.file.write_all(&self.encoded))
            .map_err(cannot_keep)
    }

    /// The tuples, each with its line, unless one is larger than `tuple_limit`.
    pub fn replay(
        self,
        tuple_limit: u64,
    ) -> Result<impl Iterator<Item = Result<(usize, Tuple), Flaw>> + use<>, Flaw> {
        if let Some((line, _)) = self.largest.iter().find(|(_, size)| *size > tuple_limit) {
            return Err(refusal(*line, Limit::TupleBytes));
        }
        let mut file = self.file.into_inner().map_err(|error| cannot_keep(error.into_error()))?;
        file.rewind().map_err(cannot_keep)?;
        let (mut file, mut encoded, regexes) =
            (BufReader::new(file), self.encoded, Regexes::default());
        let mut next = move || {
            let mut len = [0; 4];
            file.read_exact(&mut len)?;
            encoded.resize(u32::from_le_bytes(len) as usize, 0);
            file.read_exact(&mut encoded)?;
            Reader::stored(&encoded, &regexes).last().map_err(io::Error::other)
        };
        Ok((0..self.len).map(move |_| next().map_err(cannot_keep)))
    }
}

fn refusal(line: usize, limit: Limit) -> Flaw {
    format!("line {line}, column 1: {}", Error::from(limit)).into()
}
