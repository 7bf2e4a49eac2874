//! `linda restore`.

use std::path::PathBuf;

use clap::Args;
use tuplespace_node::admin::{self, Summary};

use super::serve::DEFAULT_DATA;
use crate::output::{Outcome, say};

#[derive(Args)]
pub struct Options {
    /// The backup
    file: PathBuf,
    /// The folder, which must be empty or missing
    #[arg(long, value_name = "DIR", default_value = DEFAULT_DATA)]
    data: PathBuf,
    /// The number of the node that will serve it
    #[arg(long, value_name = "N", default_value_t = 1)]
    id: u32,
}

pub fn run(Options { file, data, id }: Options) -> Outcome {
    let (tuples, Summary(origin)) = admin::restore(&file, &data, id)?;
    say(format_args!(
        "restored {tuples} tuples to {data:?}, as node {id} of a new cluster, from {origin}"
    ));
    Ok(())
}
