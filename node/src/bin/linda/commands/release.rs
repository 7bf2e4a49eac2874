//! `linda release`.

use std::collections::BTreeMap;
use std::time::Duration;

use clap::Args;
use tokio::time::{sleep, timeout};
use tuplespace::{Map, Result, Space, Template, Tuple, Value, template, tuple};

use crate::client::{With, session};
use crate::locks::{self, Lock};
use crate::output::{Exit, Outcome, Printer, say};

/// A holder that is alive stops well within this.
const GOODBYE: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Options {
    /// The lock, as it was given to `lock`
    name: String,
}

pub async fn run(With { own, client }: With<Options>) -> Outcome {
    session(client, async |space, printer| release(space, printer, &own.name).await).await
}

async fn release(space: &Space, printer: &mut Printer, name: &str) -> Outcome {
    let (holders, quoted) = (holders(space, name).await?, Value::from(name));
    for (session, holder) in &holders {
        let mut held = space.holders(Template::any(), Some(*session)).await?;
        held.retain(|row| {
            row.get::<&Tuple>(4).is_ok_and(|tuple| locks::name_of(tuple) != Some(name))
        });
        space.evict(*session).await?;
        let others = held.iter().map(|row| describe("also", row, &row.fields()[4]));
        let lines =
            Vec::from_iter([describe("released", holder, &quoted)].into_iter().chain(others));
        printer.tuples(&lines).await.map_err(Exit::after_some_work)?;
    }
    if locks::mend(space, name).await? {
        say(format_args!("linda: the lock {quoted} was broken, and is mended"));
    } else if holders.is_empty() {
        let message = format!(
            "nobody holds a lock {quoted} in this space; `linda waiters` shows who holds what"
        );
        return Err(Exit { message: Some(message), ..Exit::NO_MATCH });
    }
    if timeout(GOODBYE, until_gone(space, holders.into_keys())).await.is_err() {
        say(
            "linda: a holder has yet to stop; the lock passes on when it does, or when its lease ends",
        );
    }
    Ok(())
}

/// Each session that holds the lock, with one of its rows.
async fn holders(space: &Space, name: &str) -> Result<BTreeMap<u64, Tuple>> {
    let (locks, mut rows) = (Lock::all(space, name).await?, Vec::new());
    for holdings in locks.iter().map(Lock::holdings).chain([template!["keyed.held", name, _]]) {
        rows.extend(space.holders(holdings, None).await?);
    }
    rows.retain(|row| row.get::<u64>(0).is_ok());
    let has_tag = |row: &Tuple, tag| row.get::<&Tuple>(4).is_ok_and(|held| held.tag() == Some(tag));
    // A `linda lock` that waits for readers has the mutex already.
    if rows.iter().any(|row| has_tag(row, "rwlock.reader")) {
        rows.retain(|row| !has_tag(row, "mutex.key"));
    }
    rows.into_iter().map(|row| Ok((row.get(0)?, row))).collect()
}

async fn until_gone(space: &Space, sessions: impl Iterator<Item = u64>) -> Result<()> {
    for session in sessions {
        while !space.holders(Template::any(), Some(session)).await?.is_empty() {
            sleep(Duration::from_millis(20)).await;
        }
    }
    Ok(())
}

fn describe(kind: &str, row: &Tuple, what: &Value) -> Tuple {
    let field = |index: usize| row.fields()[index].clone();
    tuple![kind, field(1), Map::from_iter([("host", field(2)), ("process", field(3))]), what]
}
