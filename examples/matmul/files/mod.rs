//! Matrices in files, as spreadsheets, numpy, pandas, R, MATLAB and Octave save them.
//!
//! A file's contents tell its format, whatever its name.

mod market;
mod npy;
mod numbers;
mod octave;
mod sheet;
mod table;
#[cfg(test)]
mod tests;
mod words;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

pub use self::numbers::Decimal;

/// The side of the largest square whose two operands and product fit in a default space.
pub const MAX_SIDE: usize = 12_000;

/// Room for that square with every digit of every number.
const MAX_FILE_BYTES: u64 = 4 << 30;

/// What the user has said of a file. `None` leaves it to the file.
#[derive(Clone, Copy, Default)]
pub struct Hints {
    pub decimal: Option<Decimal>,
    pub has_header: Option<bool>,
    pub has_labels: Option<bool>,
}

/// Says on standard error what it has left out.
pub fn read(path: &Path, hints: Hints) -> Result<Matrix, BoxError> {
    let bytes = contents(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
    let mut notes = Vec::new();
    let matrix = parse(&bytes, hints, &mut notes);
    for note in notes {
        _ = writeln!(io::stderr(), "note: {path:?}: {note}");
    }
    matrix.map_err(|error| format!("{path:?}: {error}").into())
}

/// Writes CSV, with as many digits as give the same numbers back.
pub fn write(matrix: &Matrix, out: impl Write) -> io::Result<()> {
    let mut writer = csv::Writer::from_writer(out);
    for row in matrix.to_vec().chunks(matrix.cols()) {
        writer.serialize(row).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })?;
    }
    writer.flush()
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it has more than 4 GiB"));
    }
    Ok(bytes)
}

fn parse(bytes: &[u8], hints: Hints, notes: &mut Vec<String>) -> Result<Matrix, BoxError> {
    if let Some(rest) = bytes.strip_prefix(npy::MARK) {
        return npy::parse(rest);
    }
    let text = decode(bytes)?;
    if market::is_marked(&text) {
        market::parse(&text)
    } else if octave::is_marked(&text) {
        octave::parse(&text)
    } else {
        sheet::parse(&text, hints, notes)
    }
}

/// Numbers are ASCII, so a legacy code page can only garble a title or a label.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let unless_marked = match bytes {
        [0, 1..=u8::MAX, ..] => UTF_16BE,
        [1..=u8::MAX, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = unless_marked.decode(bytes).0;
    if text.contains('\0') {
        return Err("this is neither text nor .npy; save it as CSV, or in MATLAB with -ascii");
    }
    // Old DOS programs end a file with Ctrl-Z.
    Ok(text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The number of entries. A file's word for its size is checked before anything is allocated.
fn entries_in(rows: usize, cols: usize) -> Result<usize, String> {
    match rows.checked_mul(cols) {
        Some(0) => Err(format!("a {rows}x{cols} matrix has no numbers")),
        Some(entries) if entries <= MAX_SIDE.pow(2) => Ok(entries),
        _ => Err(format!("a {rows}x{cols} matrix is too large")),
    }
}

/// The start of a user's text, with nothing in it that a terminal would act on.
fn quote(text: &str) -> String {
    format!("{:?}", &text[..text.floor_char_boundary(40)])
}
