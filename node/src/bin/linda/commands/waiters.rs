//! `linda waiters`: a report as tuples.

use std::collections::BTreeSet;
use std::time::Duration;

use tuplespace::{Error, Map, Report, Result, Space, Tuple, Value, tuple};

use crate::client::{Client, show};
use crate::locks;
use crate::output::Outcome;

pub async fn run(client: Client) -> Outcome {
    show(client, async |space| {
        let report = space.inspect().await?;
        Ok(describe(&report, holders(space, &report).await?))
    })
    .await
}

/// `("holder", who, facts, name)` for each party and each lock that it holds.
async fn holders(space: &Space, report: &Report) -> Result<Vec<Tuple>> {
    let (mut holders, mut seen) = (Vec::new(), BTreeSet::new());
    let mut add = |label: &Option<String>,
                   host: &Option<String>,
                   process: &Option<String>,
                   tuple: &Tuple,
                   held: Option<Duration>| {
        let Some((name, way)) = locks::holding(tuple) else { return };
        // A party may have many permits, and both lists may have its lease.
        if seen.insert((label.clone(), host.clone(), process.clone(), name.to_owned(), way.clone()))
        {
            let more = [("as", way.into())].into_iter().chain(held.map(seconds));
            holders.push(tuple!["holder", label.clone(), facts(host, process, more), name]);
        }
    };
    for claim in locks::telling(&report.claims) {
        add(&claim.label, &claim.host, &claim.process, &claim.tuple, Some(claim.held));
    }
    for leased in &report.leased {
        add(&leased.label, &leased.host, &leased.process, &leased.tuple, None);
    }
    for template in locks::leased_holdings() {
        let rows = match space.holders(template, None).await {
            // An old node lists only those who are in somebody's way.
            Err(Error::Denied(_)) => break,
            rows => rows?,
        };
        for row in rows.iter().filter(|row| row.get::<i64>(0).is_ok()) {
            add(&row.get(1)?, &row.get(2)?, &row.get(3)?, row.get(4)?, None);
        }
    }
    Ok(holders)
}

fn facts(
    host: &Option<String>,
    process: &Option<String>,
    more: impl IntoIterator<Item = (&'static str, Value)>,
) -> Map {
    Map::from_iter(
        [("host", host.clone().into()), ("process", process.clone().into())]
            .into_iter()
            .chain(more),
    )
}

fn seconds(time: Duration) -> (&'static str, Value) {
    ("seconds", Value::from(time.as_millis() as f64 / 1000.0))
}

fn describe(report: &Report, holders: Vec<Tuple>) -> Vec<Tuple> {
    // A holder's wait for the loss of what it holds is not what anybody is stuck on.
    let waiters = report.waiters.iter().filter(|waiter| {
        !waiter.templates.is_empty() || !waiter.description.starts_with("holding")
    });
    let waiters = waiters.map(|waiter| {
        tuple![
            "waiter",
            waiter.label.clone(),
            facts(&waiter.host, &waiter.process, [seconds(waiter.waited)]),
            &waiter.description
        ]
    });
    let claims = report.claims.iter().filter(|claim| !claim.is_resting()).map(|claim| {
        let more = [
            seconds(claim.held),
            ("fence", claim.fence.cast_signed().into()),
            ("attempt", claim.attempt.into()),
        ];
        tuple!["claim", claim.label.clone(), facts(&claim.host, &claim.process, more), &claim.tuple]
    });
    let leased = report.leased.iter().map(|leased| {
        tuple![
            "leased",
            leased.label.clone(),
            facts(&leased.host, &leased.process, []),
            &leased.tuple
        ]
    });
    let cycles = report.cycles().into_iter().map(|cycle| {
        tuple![
            "cycle",
            Tuple::from_iter(cycle.iter().map(|waiter| Value::from(waiter.label.clone())))
        ]
    });
    // Resting tuples come last.
    let has_all_claims = report.claims.last().is_some_and(|last| last.is_resting());
    let omitted_claims = if has_all_claims { 0 } else { report.omitted_claims };
    let omitted = [("waiters", report.omitted_waiters), ("claims", omitted_claims)];
    let omitted = omitted.into_iter().filter(|(_, count)| *count > 0);
    let omitted = omitted.map(|(what, count)| tuple!["omitted", what, count as i64]);
    waiters.chain(holders).chain(claims).chain(leased).chain(cycles).chain(omitted).collect()
}
