//! `linda remove`.

use std::time::{Duration, Instant};

use clap::Args;
use humantime::parse_duration;
use tuplespace::patterns::barrier::Barrier;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rwlock::RwLock;
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::{FromValue, Map, Result, Space, Value, template};

use crate::client::{With, connected, within};
use crate::locks;
use crate::output::{Exit, Outcome};

#[derive(Args)]
pub struct Options {
    /// The name, as it was given to `lock` or `barrier`
    name: String,
    /// Stop waiting for holders after this long, with status 1
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

pub async fn run(With { own, mut client }: With<Options>) -> Outcome {
    let deadline = client.wait_up_to(own.timeout);
    connected(client, async |link| {
        let remove = remove_each_kind(&link.space, &own.name, deadline);
        let has_removed = link.signals.interrupt(within(deadline, remove)).await?;
        let message = format!(
            "there is no lock or barrier {} in this space; `linda drain` removes tuples, and `linda space drop` a space",
            Value::from(&own.name)
        );
        if has_removed { Ok(()) } else { Err(Exit { message: Some(message), ..Exit::NO_MATCH }) }
    })
    .await
}

/// Returns whether there was any.
async fn remove_each_kind(space: &Space, name: &str, deadline: Option<Instant>) -> Result<bool> {
    // Or it would wait for ever for a holder that does not exist.
    locks::mend(space, name).await?;
    let headers = template!["mutex" | "rwlock" | "semaphore" | "barrier", name, ?str, ?map];
    let headers = space.read_all(headers).await?;
    for header in &headers {
        let (kind, _, _, settings): (&str, &str, &str, &Map) = header.unpack()?;
        let count = |what| usize::from_value(settings.get(what).unwrap_or(&Value::Null));
        match kind {
            "mutex" => Mutex::open(space, name).await?.remove().deadline(deadline).await?,
            "rwlock" => RwLock::open(space, name).await?.remove().deadline(deadline).await?,
            "barrier" => Barrier::open(space, name, count("parties")?).await?.remove().await?,
            _ => {
                let semaphore = Semaphore::open(space, name, count("permits")?).await?;
                semaphore.remove().deadline(deadline).await?;
            }
        }
    }
    let marks = space.take_up_to(template![locks::RAN, name], usize::MAX).await?;
    Ok(!headers.is_empty() || !marks.is_empty())
}
