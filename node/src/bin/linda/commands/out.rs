//! `linda out`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use tuplespace::{Error, FromValue, Map, Out, Space, Tuple};
use tuplespace_core::wire::{MAX_REQUEST_FRAME, PUT_OVERHEAD};

use crate::client::{With, session};
use crate::input::file::Loaded;
use crate::input::{self};
use crate::output::{Exit, Outcome, progress};

#[derive(Args)]
pub struct Options {
    /// The tuple, as text or JSON
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    tuple: Option<String>,
    /// Read one tuple a line from this file, or with - from standard input
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// Let it vanish this long after it became visible, such as 500ms, 2s or 1h
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Keep it hidden for this long
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    delay: Option<Duration>,
}

pub async fn run(
    With { own: Options { tuple, file, ttl, delay }, client }: With<Options>,
) -> Outcome {
    fn with_times(out: Out<'_>, ttl: Option<Duration>, delay: Option<Duration>) -> Out<'_> {
        let out = out.delay(delay.unwrap_or_default());
        if let Some(ttl) = ttl { out.ttl(ttl) } else { out }
    }
    if let Some(path) = file {
        let loaded = input::file::read(&path)?;
        return session(client, async |space, _| {
            store(&loaded, space, |out| with_times(out, ttl, delay)).await
        })
        .await;
    }
    let tuple = input::tuple(&tuple.unwrap_or_default())?;
    session(client, async |space, _| Ok(with_times(space.out(tuple), ttl, delay).await?)).await
}

/// Puts the tuples at one instant if they fit in one request, and otherwise in as few as can be.
async fn store(
    loaded: &Loaded,
    space: &Space,
    with_options: impl Fn(Out<'_>) -> Out<'_>,
) -> Outcome {
    let bar = progress("storing", loaded.tuples.len());
    for batch in batches(loaded, tuple_limit(space).await?)? {
        let put = with_options(space.out_all(batch.iter().map(|(_, tuple)| tuple.clone())));
        match (put.await, bar.position()) {
            (Ok(()), _) => bar.inc(batch.len() as u64),
            (Err(error), 0) => return Err(error.into()),
            (Err(error), _) => {
                return Err(Exit::unknown(format!(
                    "{}: stored up to line {}, and then: {error}",
                    loaded.name,
                    batch[0].0 - 1
                )));
            }
        }
    }
    Ok(())
}

fn batches(loaded: &Loaded, tuple_limit: u64) -> Outcome<Vec<&[(usize, Tuple)]>> {
    let (mut batches, mut start, mut bytes) = (Vec::new(), 0, 0);
    for (at, (line, tuple)) in loaded.tuples.iter().enumerate() {
        let size = tuple.measure(tuple_limit).map_err(|limit| {
            Exit::bad_input(format!(
                "{}: line {line}, column 1: {}; nothing was stored",
                loaded.name,
                Error::from(limit)
            ))
        })? + PUT_OVERHEAD;
        // The rest of the request needs a little room too.
        if bytes + size > MAX_REQUEST_FRAME as u64 - 1024 && at > start {
            batches.push(&loaded.tuples[start..at]);
            (start, bytes) = (at, 0);
        }
        bytes += size;
    }
    batches.push(&loaded.tuples[start..]);
    Ok(batches)
}

async fn tuple_limit(space: &Space) -> Outcome<u64> {
    let status = space.status().await?;
    let limit = status.first().and_then(|node| node.get::<&Map>(2).ok()?.get("tuple_bytes"));
    Ok(limit.map_or(Ok(u64::MAX), u64::from_value)?)
}
