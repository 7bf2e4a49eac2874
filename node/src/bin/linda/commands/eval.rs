//! `linda eval`.

use clap::Args;

use crate::client::{With, session};
use crate::input;
use crate::output::Outcome;

#[derive(Args)]
pub struct Options {
    /// The function
    name: String,
    /// Its arguments
    tuple: String,
}

pub async fn run(With { own, client }: With<Options>) -> Outcome {
    let arguments = input::tuple(&own.tuple)?;
    session(client, async |space, _| Ok(space.eval_named(&own.name, arguments).await?)).await
}
