//! `linda backup`.

use std::path::PathBuf;

use clap::Args;
use tuplespace_node::admin::{self, Summary};

use crate::client::{With, admin};
use crate::output::{Exit, Outcome, say};
use crate::process::Signals;

#[derive(Args)]
pub struct Options {
    /// The file; an earlier backup is replaced
    file: PathBuf,
    /// Read this stopped node's folder, and not a running cluster
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub async fn run(With { own: Options { file, data }, client }: With<Options>) -> Outcome {
    let mut signals = Signals::catch().map_err(Exit::not_applied)?;
    let Summary(origin) = match data {
        Some(data) => {
            let (summary, damage) = signals.interrupt(admin::salvage(&data, &file)).await?;
            if let Some(damage) = damage {
                say(format_args!("linda: {damage}. The backup has only what came before."));
            }
            summary
        }
        None => signals.interrupt(admin(&client)?.backup(&file)).await?,
    };
    say(format_args!("wrote {file:?}: {origin}"));
    Ok(())
}
