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
    let waiters = report.waiters.iter().map(|it| {
        tuple![
            "waiter",
            it.label.clone(),
            facts(&it.host, &it.process, [seconds(it.waited)]),
            &it.description
        ]
    });
    let claims = report.claims.iter().map(|it| {
        let more = [
            seconds(it.held),
            ("fence", it.fence.cast_signed().into()),
            ("attempt", it.attempt.into()),
        ];
        tuple!["claim", it.label.clone(), facts(&it.host, &it.process, more), &it.tuple]
    });
    let leased = report
        .leased
        .iter()
        .map(|it| tuple!["leased", it.label.clone(), facts(&it.host, &it.process, []), &it.tuple]);
    let cycles = report.cycles().into_iter().map(|cycle| {
        tuple![
            "cycle",
            Tuple::from_iter(cycle.iter().map(|waiter| Value::from(waiter.label.clone())))
        ]
    });
    waiters.chain(claims).chain(leased).chain(cycles).collect()
}
