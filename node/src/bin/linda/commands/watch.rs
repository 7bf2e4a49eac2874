//! `linda watch`.

use tuplespace::{Event, Tuple, tuple};

use crate::client::{Optional, With, session};
use crate::input;
use crate::output::Outcome;

pub async fn run(With { own, client }: With<Optional>) -> Outcome {
    let template = input::template(&own.template)?;
    session(client, async |space, printer| {
        let mut watch = space.watch(template).await?;
        loop {
            printer.tuples(&[describe_event(&watch.recv().await?)]).await?;
        }
    })
    .await
}

fn describe_event(event: &Event) -> Tuple {
    let kind = match event {
        Event::Existing(_) => "existing",
        Event::Put(_) => "put",
        Event::Taken(_) => "taken",
        Event::Expired(_) => "expired",
        _ => "changed",
    };
    tuple![kind, event.tuple()]
}
