//! `linda barrier`.

use tuplespace::patterns::barrier::Barrier;

use crate::args::{self, With};
use crate::client::{connected, deadline, within};
use crate::exit::Outcome;

pub async fn barrier(With { own, client }: With<args::Barrier>) -> Outcome {
    connected(client, async |shell| {
        let pass = async {
            let (deadline, barrier) =
                (deadline(own.timeout), Barrier::open(&shell.space, &own.name, own.parties).await?);
            barrier.arrive().deadline(deadline).await.map(drop)
        };
        shell.signals.interrupt(within(own.timeout, pass)).await
    })
    .await
}
