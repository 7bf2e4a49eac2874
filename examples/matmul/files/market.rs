//! Matrix Market: a banner, a size, and then all entries by column or some by position.

use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

use super::words::Words;
use super::{entries_in, quote};

const MARK: &str = "%%matrixmarket";

fn banner(text: &str) -> &str {
    text.trim_start().lines().next().unwrap_or_default()
}

pub fn is_marked(text: &str) -> bool {
    banner(text).get(..MARK.len()).is_some_and(|start| start.eq_ignore_ascii_case(MARK))
}

pub fn parse(text: &str) -> Result<Matrix, BoxError> {
    let banner = banner(text).to_lowercase();
    let [_, "matrix", layout, field, symmetry] = Vec::from_iter(banner.split_whitespace())[..]
    else {
        return Err("its Matrix Market banner is damaged".into());
    };
    let unknown = |word| format!("a Matrix Market file of the kind {} cannot be read", quote(word));
    // A symmetric matrix has only its lower triangle in the file, from this far below the diagonal.
    let (mirror, below) = match symmetry {
        "general" => (None, 0),
        "symmetric" | "hermitian" => (Some(1.0), 0),
        "skew-symmetric" => (Some(-1.0), 1),
        other => Err(unknown(other))?,
    };
    if !matches!(field, "real" | "double" | "integer" | "unsigned-integer" | "pattern") {
        return Err(unknown(field).into());
    }
    let mut words = Words::new(text);
    let (rows, cols) = (words.count()?, words.count()?);
    if mirror.is_some() && rows != cols {
        return Err(format!("a {rows}x{cols} matrix cannot be {symmetry}").into());
    }
    let mut entries = vec![0.0; entries_in(rows, cols)?];
    // Entries that are given twice add up.
    let mut add = |row: usize, col: usize, entry: f64| {
        entries[row * cols + col] += entry;
        if let Some(sign) = mirror.filter(|_| row != col) {
            entries[col * cols + row] += sign * entry;
        }
    };
    match layout {
        "array" => {
            for col in 0..cols {
                for row in mirror.map_or(0, |_| col + below)..rows {
                    add(row, col, words.number()?);
                }
            }
        }
        "coordinate" => {
            for _ in 0..words.count()? {
                let (row, col) = (words.index(rows)?, words.index(cols)?);
                add(row, col, if field == "pattern" { 1.0 } else { words.number()? });
            }
        }
        other => Err(unknown(other))?,
    }
    words.end()?;
    Ok(Matrix::from_slice(rows, cols, &entries)?)
}
