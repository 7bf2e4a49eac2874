//! numpy's `.npy`: a header that describes one array, and then its bytes.
//!
//! The crates for this parse any Python literal, and would lengthen the first build by a tenth.

use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

use super::{entries_in, quote};

pub const MARK: &[u8] = b"\x93NUMPY";

const DAMAGED: &str = "its .npy header is damaged";

/// Reads what follows the mark. A vector is a column, as it is in numpy's text files.
pub fn parse(bytes: &[u8]) -> Result<Matrix, BoxError> {
    let (header, data) = split(bytes).ok_or(DAMAGED)?;
    let header = String::from_utf8_lossy(header).replace(' ', "").replace('"', "'");
    let value = |key: &str| Some(header.split_once(&format!("'{key}':"))?.1);
    let is_by_column = value("fortran_order").ok_or(DAMAGED)?.starts_with("True");
    let (rows, cols) = match shape(value("shape").ok_or(DAMAGED)?).ok_or(DAMAGED)?[..] {
        [] => (1, 1),
        [rows] => (rows, 1),
        [rows, cols] => (rows, cols),
        ref more => Err(format!("the array has {} dimensions, not 2", more.len()))?,
    };
    let kind = value("descr").ok_or(DAMAGED)?.trim_start_matches('\'');
    let kind = kind.split_once('\'').map_or(kind, |(kind, _)| kind);
    let element = Element::of(kind).ok_or_else(|| {
        format!("the array's type {} cannot be read; save it with .astype(float)", quote(kind))
    })?;
    let expected = entries_in(rows, cols)? * element.size;
    if data.len() != expected {
        let found = data.len();
        return Err(format!("a {rows}x{cols} array has {expected} bytes, not {found}").into());
    }
    let entry = |row, col| {
        let at = if is_by_column { col * rows + row } else { row * cols + col };
        element.read(&data[at * element.size..][..element.size])
    };
    let mut places = (0..rows).flat_map(|row| (0..cols).map(move |col| (row, col)));
    if let Some((row, col)) = places.find(|&(row, col)| !entry(row, col).is_finite()) {
        let (number, row, col) = (entry(row, col), row + 1, col + 1);
        return Err(format!("row {row}, column {col}: {number} is not a finite number").into());
    }
    Ok(Matrix::from_fn(rows, cols, entry))
}

/// The header and the data. Version 1 gives the header's length in two bytes, and later ones in four.
fn split(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, rest) = match *bytes {
        [1, _, a, b, ref rest @ ..] => ([a, b, 0, 0], rest),
        [2 | 3, _, a, b, c, d, ref rest @ ..] => ([a, b, c, d], rest),
        _ => return None,
    };
    rest.split_at_checked(u32::from_le_bytes(len) as usize)
}

fn shape(text: &str) -> Option<Vec<usize>> {
    let lengths = text.strip_prefix('(')?.split_once(')')?.0.split_terminator(',');
    // Python 2 wrote a long integer as 3L.
    lengths.map(|length| length.trim_end_matches('L').parse().ok()).collect()
}

/// A type such as `<f8`.
struct Element {
    is_big_endian: bool,
    letter: u8,
    size: usize,
}

impl Element {
    fn of(kind: &str) -> Option<Self> {
        let [order @ (b'<' | b'>' | b'|'), letter, digit] = *kind.as_bytes() else { return None };
        let is_known = matches!(
            (letter, digit),
            (b'f', b'4' | b'8') | (b'i' | b'u', b'1' | b'2' | b'4' | b'8') | (b'b', b'1')
        );
        is_known.then(|| Self { is_big_endian: order == b'>', letter, size: (digit - b'0').into() })
    }

    fn read(&self, bytes: &[u8]) -> f64 {
        let mut word = [0; 8];
        word[..self.size].copy_from_slice(bytes);
        if self.is_big_endian {
            word[..self.size].reverse();
        }
        let (bits, unused) = (u64::from_le_bytes(word), 64 - 8 * self.size);
        match (self.letter, self.size) {
            (b'f', 8) => f64::from_bits(bits),
            (b'f', _) => f32::from_bits(bits as u32).into(),
            (b'i', _) => ((bits << unused).cast_signed() >> unused) as f64,
            _ => bits as f64,
        }
    }
}
