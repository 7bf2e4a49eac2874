//! `linda in`, `inp` and `drain`. They claim a tuple, print it, and only then complete the claim,
//! so one that could not be printed goes back.

use std::slice;
use std::time::Duration;

use tuplespace::{Claim, Space, Step, Template};

use crate::client::Shell;
use crate::exit::{Exit, Outcome};

/// As many as one step can claim.
const BATCH: usize = 64;

/// How long a signal lets a write go on, to learn whether its tuple was delivered.
const GRACE: Duration = Duration::from_millis(500);

/// Prints the claims' tuples until one fails or a signal comes, and completes those that were printed.
pub async fn deliver(shell: &mut Shell, claims: &[Claim]) -> Outcome {
    let (mut printed, mut stopped) = (Step::new(), Ok(()));
    for claim in claims {
        let mut print = Box::pin(shell.printer.tuples(slice::from_ref(claim.tuple())));
        let delivered = tokio::select! {
            biased;
            result = &mut print => {
                stopped = result;
                stopped.is_ok()
            }
            signal = shell.signals.next() => {
                stopped = Err(Exit::signalled(signal));
                matches!(tokio::time::timeout(GRACE, print).await, Ok(Ok(())))
            }
        };
        if delivered {
            printed = printed.complete(claim);
        }
        if stopped.is_err() {
            break;
        }
    }
    match shell.signals.interrupt(async { Ok::<_, Exit>(shell.space.step(printed).await) }).await? {
        Ok(_) => stopped,
        Err(error) => {
            Err(Exit::unknown(format!("what was printed last may still be in the space: {error}")))
        }
    }
}

pub async fn drain(shell: &mut Shell, template: &Template) -> Outcome {
    loop {
        let claims = shell.signals.interrupt(claim_some(&shell.space, template)).await?;
        if claims.is_empty() {
            return Ok(());
        }
        deliver(shell, &claims).await?;
    }
}

async fn claim_some(space: &Space, template: &Template) -> tuplespace::Result<Vec<Claim>> {
    let claim = |count| (0..count).fold(Step::new(), |step, _| step.claim(template));
    // Each copy of a regex is compiled anew on the node, so one that may hold a regex goes singly.
    let counts: &[usize] = if template.to_string().contains('/') { &[1] } else { &[BATCH, 8, 1] };
    let outcome = space.try_select(counts.iter().copied().map(claim)).await?;
    Ok(outcome.map(tuplespace::Outcome::into_claims).unwrap_or_default())
}
