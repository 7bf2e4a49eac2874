//! `linda waiters`: a report as tuples.

use std::time::Duration;

use tuplespace::{Map, Report, Tuple, Value, tuple};

use crate::client::{Client, show};
use crate::output::Outcome;

pub async fn run(client: Client) -> Outcome {
    show(client, async |space| Ok(describe(&space.inspect().await?))).await
}

fn facts<const N: usize>(
    host: &Option<String>,
    process: &Option<String>,
    more: [(&str, Value); N],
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

fn describe(report: &Report) -> Vec<Tuple> {
    let waiters = report.waiters.iter().map(|waiter| {
        tuple![
            "waiter",
            waiter.label.clone(),
            facts(&waiter.host, &waiter.process, [seconds(waiter.waited)]),
            &waiter.description
        ]
    });
    let claims = report.claims.iter().map(|claim| {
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
    let omitted = [("waiters", report.omitted_waiters), ("claims", report.omitted_claims)];
    let omitted = omitted.into_iter().filter(|(_, count)| *count > 0);
    let omitted = omitted.map(|(what, count)| tuple!["omitted", what, count as i64]);
    waiters.chain(claims).chain(leased).chain(cycles).chain(omitted).collect()
}
