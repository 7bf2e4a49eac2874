//! `linda out --file`: check every line first, and only then put them.

use std::fs;
use std::io::{self, Read};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tuplespace::{Error, FromValue, Map, Out, Space, Tuple};
use tuplespace_core::wire::{MAX_REQUEST_FRAME, PUT_OVERHEAD};

use crate::exit::{Exit, Outcome};
use crate::input;

/// With fewer lines it is over before a bar could be read.
const MANY_LINES: usize = 50_000;

/// A file's tuples, each with the number of its line.
pub struct Loaded {
    name: String,
    tuples: Vec<(usize, Tuple)>,
}

fn progress(doing: &'static str, total: usize) -> ProgressBar {
    if total < MANY_LINES {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg} {bar:40} {human_pos}/{human_len}")
        .expect("the template is valid");
    ProgressBar::new(total as u64)
        .with_style(style)
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear)
}

pub fn read(path: &Path) -> Outcome<Loaded> {
    let (name, bytes) = if path == Path::new("-") {
        let mut bytes = Vec::new();
        ("standard input".into(), io::stdin().read_to_end(&mut bytes).map(|_| bytes))
    } else {
        (format!("{path:?}"), fs::read(path))
    };
    let bad = |cause: String| Exit::bad_input(format!("{name}: {cause}; nothing was stored"));
    let text = input::decode(&bytes.map_err(|error| bad(error.to_string()))?).map_err(bad)?;
    let mut tuples = Vec::new();
    for (number, line) in
        (1..).zip(progress("reading", text.lines().count()).wrap_iter(text.lines()))
    {
        let tuple = input::line(line).map_err(|error| {
            bad(format!("line {number}, column {}: expected {}", error.column(), error.expected()))
        })?;
        tuples.extend(tuple.map(|tuple| (number, tuple)));
    }
    Ok(Loaded { name, tuples })
}

impl Loaded {
    /// Puts the tuples at one instant if they fit in one request, and otherwise in as few as can be.
    pub async fn store(&self, space: &Space, with_options: impl Fn(Out<'_>) -> Out<'_>) -> Outcome {
        let bar = progress("storing", self.tuples.len());
        for batch in self.batches(tuple_limit(space).await?)? {
            let put = with_options(space.out_all(batch.iter().map(|(_, tuple)| tuple.clone())));
            match (put.await, bar.position()) {
                (Ok(()), _) => bar.inc(batch.len() as u64),
                (Err(error), 0) => return Err(error.into()),
                (Err(error), _) => {
                    return Err(Exit::unknown(format!(
                        "{}: stored up to line {}, and then: {error}",
                        self.name,
                        batch[0].0 - 1
                    )));
                }
            }
        }
        Ok(())
    }

    fn batches(&self, tuple_limit: u64) -> Outcome<Vec<&[(usize, Tuple)]>> {
        let (mut batches, mut start, mut bytes) = (Vec::new(), 0, 0);
        for (at, (line, tuple)) in self.tuples.iter().enumerate() {
            let size = tuple.measure(tuple_limit).map_err(|limit| {
                Exit::bad_input(format!(
                    "{}: line {line}, column 1: {}; nothing was stored",
                    self.name,
                    Error::from(limit)
                ))
            })? + PUT_OVERHEAD;
            // The rest of the request needs a little room too.
            if bytes + size > MAX_REQUEST_FRAME as u64 - 1024 && at > start {
                batches.push(&self.tuples[start..at]);
                (start, bytes) = (at, 0);
            }
            bytes += size;
        }
        batches.push(&self.tuples[start..]);
        Ok(batches)
    }
}

async fn tuple_limit(space: &Space) -> Outcome<u64> {
    let status = space.status().await?;
    let limit = status.first().and_then(|node| node.get::<&Map>(2).ok()?.get("tuple_bytes"));
    Ok(limit.map_or(Ok(u64::MAX), u64::from_value)?)
}
