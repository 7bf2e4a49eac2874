//! `linda rd`, `rdp`, `list` and `count`.

use crate::client::{Optional, Waiting, Wanted, With, session, show, timed};
use crate::input;
use crate::output::{Exit, Outcome};

pub async fn rd(With { own, client }: With<Waiting>) -> Outcome {
    let template = input::template(&own.template)?;
    show(client, async |space| Ok(vec![timed(own.timeout, space.rd(template)).await?])).await
}

pub async fn rdp(With { own, client }: With<Wanted>) -> Outcome {
    let template = input::template(&own.template)?;
    show(client, async |space| Ok(vec![space.rdp(template).await?.ok_or(Exit::NO_MATCH)?])).await
}

pub async fn list(With { own, client }: With<Optional>) -> Outcome {
    let template = input::template(&own.template)?;
    show(client, async |space| Ok(space.read_all(template).await?)).await
}

pub async fn count(With { own, client }: With<Optional>) -> Outcome {
    let template = input::template(&own.template)?;
    session(client, async |space, printer| {
        printer.text(&format!("{}\n", space.count(template).await?)).await
    })
    .await
}
