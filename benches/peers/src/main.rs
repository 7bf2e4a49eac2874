//! Measures tuplespace beside Redis, etcd, NATS, Dask and Rinda. `docs/performance.md` has the method.
//!
//! Arguments choose the groups of rows whose names contain them. A run of all draws the chart.

mod chart;
mod compare;
mod rows;
mod server;
mod systems;
mod workloads;

use std::env;
use std::path::Path;

use anyhow::{Result, bail};
use tokio::task::LocalSet;

use self::compare::Table;
use self::systems::linda::Linda;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    match &Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["--echo", address, credentials] => systems::echo::serve(address, credentials).await,
        ["--worker", address, credentials] => systems::linda::work(address, credentials),
        wanted => LocalSet::new().run_until(measure(wanted)).await,
    }
}

async fn measure(wanted: &[&str]) -> Result<()> {
    let is_wanted = |group: &&str| wanted.is_empty() || wanted.iter().any(|it| group.contains(it));
    let groups = Vec::from_iter(rows::GROUPS.into_iter().filter(is_wanted));
    if groups.is_empty() {
        bail!("the groups are {}", rows::GROUPS.join(", "));
    }
    let (linda, mut table, mut is_whole) = (Linda::build()?, Table::new(), wanted.is_empty());
    for group in groups {
        match rows::run(group, &linda, &mut table).await {
            Err(missing) if missing.is::<server::Missing>() => {
                eprintln!("skipped the rest of {group:?}: {missing}");
                is_whole = false;
            }
            other => other?,
        }
    }
    if is_whole {
        chart::draw(&table.rows, &Path::new(ROOT).join("docs/peers.svg"))?;
    }
    Ok(())
}
