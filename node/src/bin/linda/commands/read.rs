//! `linda rd`, `rdp`, `list` and `count`.

use clap::Args;
use tuplespace::{Space, Template, Tuple};

use crate::client::{Waiting, Wanted, With, session, show, timed};
use crate::input;
use crate::output::{Exit, Outcome};

#[derive(Args)]
pub struct Matches {
    /// What to match
    #[arg(default_value = "?tuple")]
    template: String,
    /// Those that are delayed, or rest after a failure, instead
    #[arg(long)]
    delayed: bool,
}

pub async fn rd(With { own, mut client }: With<Waiting>) -> Outcome {
    let (template, deadline) = (input::template(&own.template)?, client.wait_up_to(own.timeout));
    show(client, async |space| Ok(vec![timed(deadline, space.rd(template)).await?])).await
}

pub async fn rdp(With { own, client }: With<Wanted>) -> Outcome {
    let template = input::template(&own.template)?;
    show(client, async |space| Ok(vec![space.rdp(template).await?.ok_or(Exit::NO_MATCH)?])).await
}

pub async fn list(With { own, client }: With<Matches>) -> Outcome {
    let template = input::template(&own.template)?;
    if own.delayed {
        return session(client, async |space, printer| {
            each_delayed(space, &template, async |page| printer.tuples(page).await).await
        })
        .await;
    }
    show(client, async |space| Ok(space.read_all(template).await?)).await
}

pub async fn count(With { own, client }: With<Matches>) -> Outcome {
    let template = input::template(&own.template)?;
    session(client, async |space, printer| {
        let mut count = 0;
        if own.delayed {
            let add = async |page: &[Tuple]| {
                count += page.len();
                Ok(())
            };
            each_delayed(space, &template, add).await?;
        } else {
            count = space.count(template).await?;
        }
        printer.text(&format!("{count}\n")).await
    })
    .await
}

/// Each page is of an instant of its own.
async fn each_delayed(
    space: &Space,
    template: &Template,
    mut visit: impl AsyncFnMut(&[Tuple]) -> Outcome,
) -> Outcome {
    let mut from = 0;
    loop {
        let (page, next) = space.read_delayed(template, from, usize::MAX).await?;
        visit(&page).await?;
        match next {
            0 => return Ok(()),
            next => from = next,
        }
    }
}
