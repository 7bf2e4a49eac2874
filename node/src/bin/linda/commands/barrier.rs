//! `linda barrier`.

use std::time::Duration;

use clap::Args;
use humantime::parse_duration;
use tuplespace::patterns::barrier::Barrier;

use crate::client::{With, connected, within};
use crate::output::Outcome;

#[derive(Args)]
pub struct Options {
    /// The barrier, which is made on first use
    name: String,
    /// How many make a round; all who use the name must give the same
    #[arg(long, value_name = "N")]
    parties: usize,
    /// Withdraw after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

pub async fn run(With { own, mut client }: With<Options>) -> Outcome {
    let deadline = client.wait_up_to(own.timeout);
    connected(client, async |link| {
        let pass = async {
            let barrier = Barrier::open(&link.space, &own.name, own.parties).await?;
            barrier.arrive().deadline(deadline).await.map(drop)
        };
        link.signals.interrupt(within(deadline, pass)).await
    })
    .await
}
