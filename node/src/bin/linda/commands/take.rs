//! `linda in` and `inp`. Like `drain` they claim a tuple, print it, and only then complete the claim,
//! so one that could not be printed goes back.

use std::slice;
use std::time::Duration;

use tuplespace::{Claim, Step};

use crate::client::{Connected, OVERTIME, Waiting, Wanted, With, connected, timed};
use crate::input;
use crate::output::{Exit, Outcome};

/// How long a signal lets a write go on, to learn whether its tuple was delivered.
const GRACE: Duration = Duration::from_millis(500);

pub async fn in_(With { own, mut client }: With<Waiting>) -> Outcome {
    let (template, deadline) = (input::template(&own.template)?, client.wait_up_to(own.timeout));
    connected(client, async |link| {
        let claim = link.signals.interrupt(timed(deadline, link.space.claim(template))).await?;
        deliver(link, &[claim]).await
    })
    .await
}

pub async fn inp(With { own, client }: With<Wanted>) -> Outcome {
    let template = input::template(&own.template)?;
    connected(client, async |link| {
        let claim = link.signals.interrupt(link.space.try_claim(template)).await?;
        deliver(link, &[claim.ok_or(Exit::NO_MATCH)?]).await
    })
    .await
}

/// Prints the claims' tuples until one fails or a signal comes, and completes those that were printed.
pub(super) async fn deliver(link: &mut Connected, claims: &[Claim]) -> Outcome {
    let (mut printed, mut any_printed, mut stopped) = (Step::new(), false, Ok(()));
    for claim in claims {
        let mut print = Box::pin(link.printer.tuples(slice::from_ref(claim.tuple())));
        let delivered = tokio::select! {
            biased;
            result = &mut print => {
                stopped = result;
                stopped.is_ok()
            }
            signal = link.signals.next() => {
                stopped = Err(Exit::signalled(signal));
                matches!(tokio::time::timeout(GRACE, print).await, Ok(Ok(())))
            }
        };
        if delivered {
            (printed, any_printed) = (printed.complete(claim), true);
        }
        if stopped.is_err() {
            break;
        }
    }
    // What was printed must be removed, so a signal now only limits how long that may take.
    let mut late_signal = None;
    let out_of_patience = async {
        late_signal = Some(link.signals.next().await);
        tokio::time::sleep(OVERTIME).await;
        "the command was stopped".to_string()
    };
    let completed = tokio::select! {
        biased;
        completed = link.space.step(printed) => completed.map_err(|error| error.to_string()),
        cause = out_of_patience => Err(cause),
    };
    match (completed, stopped) {
        (Err(cause), _) => {
            Err(Exit::unknown(format!("what was printed last may still be in the space: {cause}")))
        }
        (Ok(_), Err(exit)) if any_printed => Err(exit.after_some_work()),
        (Ok(_), stopped) => {
            stopped.and(late_signal.map_or(Ok(()), |signal| Err(Exit::signalled(signal))))
        }
    }
}
