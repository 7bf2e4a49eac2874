//! The commands that need every partition, each at an instant of its own.

use std::collections::BTreeMap;

use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use itertools::Itertools;
use tuplespace_core::engine::{Command, Reply};

use super::call::Caller;
use crate::space::unexpected;
use crate::{Error, Report, Result, Template, Tuple, Value};

/// A cursor has the partition above so many bits of that partition's own.
const CURSOR_BITS: u32 = 56;

pub(super) async fn run(caller: Caller, command: Command) -> Result<Reply> {
    match command {
        Command::Count(_) => count(&caller, command, usize::MAX).await,
        Command::CountUnfinished { enough, .. } => count(&caller, command, enough).await,
        Command::ReadPage { template, from, limit } => read(&caller, template, from, limit).await,
        Command::ReadDelayed { template, from, limit } => {
            let (nth, from) = split(&caller, from)?;
            let (tuples, next) =
                page(caller.probe(nth, Command::ReadDelayed { template, from, limit }).await?)?;
            let following = cursor((nth + 1) % caller.partitions.len(), 0);
            Ok(Reply::Page { tuples, next: if next == 0 { following } else { cursor(nth, next) } })
        }
        Command::ClaimDelayed { template, from } => {
            let (nth, from) = split(&caller, from)?;
            caller.call(nth, Command::ClaimDelayed { template, from }).await
        }
        Command::Holders { .. } => {
            Ok(Reply::Page { tuples: pages(ask_all(&caller, command).await?)?.0, next: 0 })
        }
        Command::Tags => tags(ask_all(&caller, command).await?),
        Command::Inspect | Command::InspectUpTo(_) => report(ask_all(&caller, command).await?),
        Command::Status => status(&caller).await,
        Command::Purge => purge(&caller).await,
        _ => Err(Error::Invalid("that is for one partition, such as NAME/0".into())),
    }
}

async fn ask_all(caller: &Caller, command: Command) -> Result<Vec<Reply>> {
    try_join_all(caller.all().map(|nth| caller.probe(nth, command.clone()))).await
}

fn cursor(nth: usize, from: u64) -> u64 {
    (nth as u64) << CURSOR_BITS | from
}

fn split(caller: &Caller, cursor: u64) -> Result<(usize, u64)> {
    let nth = (cursor >> CURSOR_BITS) as usize;
    caller.all().contains(&nth).then_some((nth, cursor % (1 << CURSOR_BITS))).ok_or_else(unexpected)
}

fn page(reply: Reply) -> Result<(Vec<Tuple>, u64)> {
    let Reply::Page { tuples, next } = reply else { return Err(unexpected()) };
    Ok((tuples, next))
}

/// All their tuples, and the sum of their `next`.
fn pages(replies: Vec<Reply>) -> Result<(Vec<Tuple>, u64)> {
    replies.into_iter().map(page).fold_ok((Vec::new(), 0u64), |(mut all, sum), (tuples, next)| {
        all.extend(tuples);
        (all, sum.saturating_add(next))
    })
}

/// A partition that is down does not matter if the others have enough.
async fn count(caller: &Caller, command: Command, enough: usize) -> Result<Reply> {
    let mut counts =
        FuturesUnordered::from_iter(caller.all().map(|nth| caller.probe(nth, command.clone())));
    let mut sum = 0usize;
    while let Some(reply) = counts.next().await {
        let Reply::Count(count) = reply? else { return Err(unexpected()) };
        sum = sum.saturating_add(count);
        if sum >= enough {
            break;
        }
    }
    Ok(Reply::Count(sum.min(enough)))
}

/// A page is one partition's, unless it has no limit.
async fn read(caller: &Caller, template: Template, from: u64, limit: usize) -> Result<Reply> {
    let ((first, mut from), mut all, mut next) = (split(caller, from)?, Vec::new(), from);
    for nth in first..caller.partitions.len() {
        let command = Command::ReadPage { template: template.clone(), from, limit };
        let (tuples, own_next) = page(caller.probe(nth, command).await?)?;
        if !tuples.is_empty() {
            next = cursor(nth, own_next);
        }
        all.extend(tuples);
        if !all.is_empty() && limit != usize::MAX {
            break;
        }
        from = 0;
    }
    Ok(Reply::Page { tuples: all, next })
}

/// Adds up the ints that follow the first `keys` fields, in the rows that have the same there.
fn add_up(rows: Vec<Tuple>, keys: usize) -> Result<Vec<Tuple>> {
    let mut sums = BTreeMap::<Vec<Value>, Vec<i64>>::new();
    for row in rows {
        let (key, counts) = row.fields().split_at_checked(keys).ok_or_else(unexpected)?;
        let sum = sums.entry(key.to_vec()).or_insert_with(|| vec![0; counts.len()]);
        for (sum, field) in sum.iter_mut().zip(keys..) {
            *sum = sum.saturating_add(row.get(field)?);
        }
    }
    let row = |(key, sum): (Vec<Value>, Vec<i64>)| {
        key.into_iter().chain(sum.into_iter().map(Value::from)).collect()
    };
    Ok(sums.into_iter().map(row).collect())
}

fn tags(replies: Vec<Reply>) -> Result<Reply> {
    let (rows, omitted) = pages(replies)?;
    Ok(Reply::Page { tuples: add_up(rows, 1)?, next: omitted })
}

fn report(replies: Vec<Reply>) -> Result<Reply> {
    let mut whole = Report::default();
    for reply in replies {
        let Reply::Report(part) = reply else { return Err(unexpected()) };
        whole.absorb(*part);
    }
    whole.waiters.sort_by_key(|waiter| std::cmp::Reverse(waiter.waited));
    whole.claims.sort_by_key(|claim| (claim.is_resting(), std::cmp::Reverse(claim.held)));
    Ok(Reply::Report(Box::new(whole)))
}

/// That of the partitions within reach: one node's line, each space's once, and the sums for the tags.
async fn status(caller: &Caller) -> Result<Reply> {
    let asked = join_all(caller.all().map(|nth| caller.call_if_linked(nth, Command::Status))).await;
    let mut replies: Vec<Reply> = asked.into_iter().flatten().try_collect()?;
    if replies.is_empty() {
        replies.push(caller.call(0, Command::Status).await?);
    }
    let (mut node, mut spaces, mut counted) = (None, BTreeMap::new(), Vec::new());
    for line in pages(replies)?.0 {
        match line.tag() {
            Some("node") => _ = node.get_or_insert(line),
            Some("space") => _ = spaces.insert(line.get::<String>(1)?, line),
            _ => counted.push(line),
        }
    }
    let (tags, omitted): (Vec<_>, Vec<_>) =
        add_up(counted, 2)?.into_iter().partition(|line| line.tag() == Some("tag"));
    let tuples = node.into_iter().chain(spaces.into_values()).chain(tags).chain(omitted);
    Ok(Reply::Page { tuples: tuples.collect(), next: 0 })
}

/// Looks first, so that a partition which is down or in use seldom leaves it half done.
async fn purge(caller: &Caller) -> Result<Reply> {
    let (tags, _) = pages(ask_all(caller, Command::Tags).await?)?;
    if tags.iter().any(|row| row.get::<i64>(2).is_ok_and(|claimed| claimed > 0)) {
        return Err(Error::Conflict("a client holds a claim in the space".into()));
    }
    let mut sum = 0usize;
    for nth in caller.all() {
        match caller.call(nth, Command::Purge).await {
            Ok(Reply::Count(count)) => sum = sum.saturating_add(count),
            Ok(_) => return Err(unexpected()),
            Err(error) if sum == 0 => return Err(error),
            Err(error) => {
                return Err(Error::OutcomeUnknown(format!(
                    "{sum} tuples are gone, but partition {nth} says: {error}"
                )));
            }
        }
    }
    Ok(Reply::Count(sum))
}
