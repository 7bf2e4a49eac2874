//! Octave's own text format. Its comments say how to read the numbers, which need not be rows.

use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

use super::words::Words;
use super::{entries_in, quote};

/// What follows each `# key:`.
fn values<'a>(text: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    text.lines().filter_map(move |line| {
        let comment = line.trim_start().strip_prefix(['#', '%'])?.trim_start();
        Some(comment.strip_prefix(key)?.strip_prefix(':')?.trim())
    })
}

pub fn is_marked(text: &str) -> bool {
    let has = |key| values(text, key).next().is_some();
    let has_size = has("rows") || has("ndims") || text.contains("Created by Octave");
    has("name") && has("type") && has_size
}

pub fn parse(text: &str) -> Result<Matrix, BoxError> {
    if let several @ 2.. = values(text, "name").count() {
        return Err(format!("it holds {several} variables; save one to each file").into());
    }
    let count = |key| {
        let count = values(text, key).next().and_then(|count| count.parse::<usize>().ok());
        count.ok_or_else(|| format!("it has no line \"# {key}: N\""))
    };
    let kind = values(text, "type").next().unwrap_or_default();
    let has = |word| kind.split(' ').any(|part| part == word);
    if has("complex") || has("permutation") || !has("matrix") && !has("scalar") {
        let fix = "save full(double(A)), if that is a real matrix";
        return Err(format!("Octave's type {} cannot be read; {fix}", quote(kind)).into());
    }
    let mut words = Words::new(text);
    let dimensions = count("ndims").ok();
    let (rows, cols) = match dimensions {
        Some(2) => (words.count()?, words.count()?),
        Some(more) => Err(format!("the array has {more} dimensions, not 2"))?,
        None if has("scalar") => (1, 1),
        None => (count("rows")?, count("columns")?),
    };
    let mut entries = vec![0.0; entries_in(rows, cols)?];
    if has("sparse") {
        for _ in 0..count("nnz")? {
            let (row, col) = (words.index(rows)?, words.index(cols)?);
            entries[row * cols + col] = words.number()?;
        }
    } else if has("diagonal") {
        for at in 0..rows.min(cols) {
            entries[at * cols + at] = words.number()?;
        }
    } else {
        for at in 0..entries.len() {
            let by_column = at % rows * cols + at / rows;
            entries[if dimensions.is_some() { by_column } else { at }] = words.number()?;
        }
    }
    words.end()?;
    Ok(Matrix::from_slice(rows, cols, &entries)?)
}
