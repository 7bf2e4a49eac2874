//! `linda out`.

use std::cell::OnceCell;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use tuplespace::{Error, FromValue, Limit, Map, Put, Space, Tuple, Wait};
use tuplespace_core::wire::{MAX_REQUEST_FRAME, PUT_OVERHEAD};

use crate::client::{Client, With, connect, session};
use crate::input::file::{self, Reading};
use crate::input::{self, Spool};
use crate::output::{Exit, Outcome, counted, progress, say};
use crate::process::pipes;

/// The rest of a request needs a little room too.
const BATCH_BYTES: u64 = MAX_REQUEST_FRAME as u64 - 1024;

#[derive(Args)]
pub struct Options {
    /// The tuple, as text or JSON; or with --tag, the strings that follow the tag
    #[arg(value_name = "TUPLE | VALUE", required_unless_present_any = ["file", "tag"], conflicts_with = "file", allow_negative_numbers = true)]
    values: Vec<String>,
    /// Put ("T", "VALUE", ...); or with --file, a job for each line, row or value
    #[arg(long, value_name = "T")]
    tag: Option<String>,
    /// Read this file, or with - standard input; without --tag it has one tuple a line
    #[arg(long, value_name = "PATH")]
    file: Option<PathBuf>,
    /// Put nothing while a job with this key waits, runs or rests
    #[arg(long, value_name = "KEY", conflicts_with = "file")]
    unique: Option<String>,
    /// Let it vanish this long after it became visible, such as 500ms, 2s or 1h
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Keep it hidden for this long
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    delay: Option<Duration>,
    #[command(flatten)]
    reading: Reading,
}

pub async fn run(With { own, client }: With<Options>) -> Outcome {
    if let Some(path) = &own.file {
        return own.load(path, client).await;
    }
    let tuple = match (&own.tag, &own.values[..]) {
        (Some(tag), values) => [tag].into_iter().chain(values).collect(),
        (None, [tuple]) => input::tuple(tuple)?,
        (None, _) => {
            return Err(Exit::bad_input(
                "give one tuple in quotes, such as '(\"job\", 1)', or --tag T and then its values",
            ));
        }
    };
    session(client, async |space, _| own.put_one(space, tuple).await).await?;
    if own.tag.is_some() && own.values.iter().all(|value| value == "-") && pipes::has_piped_input()
    {
        say("linda: warning: standard input was not read; to load it, give --file -");
    }
    Ok(())
}

impl Options {
    async fn put_one(&self, space: &Space, tuple: Tuple) -> Outcome {
        let Some(key) = &self.unique else { return Ok(self.put_all(space, [tuple]).await?) };
        if !space.put_unique(key, self.put_of(tuple)).await? {
            say(format_args!(
                "linda: a job with the key {key:?} waits, runs or rests, so nothing was put"
            ));
        }
        Ok(())
    }

    async fn put_all(
        &self,
        space: &Space,
        tuples: impl IntoIterator<Item = Tuple>,
    ) -> tuplespace::Result<()> {
        space.out_each(tuples.into_iter().map(|tuple| self.put_of(tuple))).await
    }

    fn put_of(&self, tuple: Tuple) -> Put {
        let put = Put::from(tuple).delay(self.delay.unwrap_or_default());
        match self.ttl {
            Some(ttl) => put.ttl(ttl),
            None => put,
        }
    }

    async fn load(&self, path: &Path, client: Client) -> Outcome {
        let (connect, unreached) = (connect(&client), OnceCell::new());
        let ask_limit = || {
            let space = connect.clone().and_then(|connect| Ok(connect.wait()?));
            let limit = space.and_then(|space| limit(&space, "space_bytes").wait());
            limit.map_err(|exit| unreached.set(exit)).ok()
        };
        let mut spool = Spool::new(&ask_limit);
        let loaded = self.reading.load(path, self.tag.as_deref(), &mut spool);
        loaded.map_err(|exit| unreached.get().cloned().unwrap_or(exit))?;
        let count = spool.len() as u64;
        session(client, async |space, _| self.store(path, spool, space).await).await?;
        if io::stderr().is_terminal() {
            say(format_args!("linda: stored {}", counted(count, "tuple")));
        }
        Ok(())
    }

    /// Puts the tuples at one instant if they fit in one request, and otherwise in as few as can be.
    async fn store(&self, path: &Path, spool: Spool<'_>, space: &Space) -> Outcome {
        let bar = progress::storing(spool.len() as u64);
        let tuples = spool
            .replay(limit(space, "tuple_bytes").await?)
            .map_err(|flaw| file::refusal(path, &flaw))?;
        let (mut tuples, mut batch, mut most) = (tuples.peekable(), Vec::new(), usize::MAX);
        let size = |(_, tuple): &(usize, Tuple)| {
            tuple.measure(u64::MAX).unwrap_or_default() + PUT_OVERHEAD
        };
        loop {
            let mut bytes: u64 = batch.iter().map(size).sum();
            while batch.len() < most
                && let Some(next) = tuples.next_if(|next| {
                    bytes == 0
                        || next.as_ref().ok().is_none_or(|next| bytes + size(next) <= BATCH_BYTES)
                })
            {
                batch.push(next.map_err(|flaw| Exit::unknown(flaw.cause))?);
                bytes += batch.last().map_or(0, size);
            }
            let Some(&(line, _)) = batch.first() else { return Ok(()) };
            let len = batch.len().min(most);
            match self.put_all(space, batch[..len].iter().map(|(_, tuple)| tuple.clone())).await {
                Ok(()) => bar.inc(batch.drain(..len).len() as u64),
                // A node with little memory takes smaller requests.
                Err(Error::Limit(Limit::RequestBytes)) if len > 1 => most = len / 2,
                Err(error) if bar.position() == 0 => return Err(error.into()),
                Err(error) => {
                    let (name, stored) = (file::name_of(path), counted(bar.position(), "tuple"));
                    return Err(Exit::unknown(format!(
                        "{name}: stored up to line {}, which is {stored}, and then: {error}",
                        line - 1
                    )));
                }
            }
        }
    }
}

async fn limit(space: &Space, name: &str) -> Outcome<u64> {
    let status = space.status().await?;
    let limit = status.first().and_then(|node| node.get::<&Map>(2).ok()?.get(name));
    Ok(limit.map_or(Ok(u64::MAX), u64::from_value)?)
}
