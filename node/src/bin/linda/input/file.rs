//! A file of tuples. Every line is checked before any is used.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use tuplespace::Tuple;

use crate::output::{Exit, Outcome, progress};

/// A file's tuples, each with the number of its line.
pub struct Loaded {
    pub name: String,
    pub tuples: Vec<(usize, Tuple)>,
}

pub fn read(path: &Path) -> Outcome<Loaded> {
    let (name, bytes) = if path == Path::new("-") {
        let mut bytes = Vec::new();
        ("standard input".into(), io::stdin().read_to_end(&mut bytes).map(|_| bytes))
    } else {
        (format!("{path:?}"), fs::read(path))
    };
    let bad = |cause: String| Exit::bad_input(format!("{name}: {cause}; nothing was stored"));
    let text = super::decode(&bytes.map_err(|error| bad(error.to_string()))?).map_err(bad)?;
    let mut tuples = Vec::new();
    for (number, line) in
        (1..).zip(progress("reading", text.lines().count()).wrap_iter(text.lines()))
    {
        let tuple = super::line(line).map_err(|error| {
            bad(format!("line {number}, column {}: expected {}", error.column(), error.expected()))
        })?;
        tuples.extend(tuple.map(|tuple| (number, tuple)));
    }
    Ok(Loaded { name, tuples })
}
