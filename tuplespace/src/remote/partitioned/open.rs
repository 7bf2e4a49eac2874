//! Opening a session with each partition.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout_at};
use tuplespace_quic::Pump;

use crate::remote::connect::io_thread;
use crate::remote::search::Search;
use crate::remote::{Connect, Remote};
use crate::{Error, Result};

/// How long a partitioned space that has one partition open waits for the next. It serves without them.
const STRAGGLERS: Duration = Duration::from_millis(500);

/// Hundreds of handshakes at once would all be too slow for the timeout.
const OPENED_AT_ONCE: usize = 8;

impl Connect {
    /// Fails if one is refused for good, or if none can be reached.
    pub(in crate::remote) async fn open_partitions(
        &self,
        names: impl Iterator<Item = String>,
        search: &Search,
    ) -> Result<Vec<Remote>> {
        let ((tell, mut outcomes), mut partitions) = (mpsc::unbounded_channel(), Vec::new());
        let turns = Arc::new(Semaphore::new(OPENED_AT_ONCE));
        for name in names {
            let (pump, tell) = (Pump::new(io_thread()?), tell.clone());
            let (remote, mut session) =
                self.prepare(name, search.for_partition(Arc::clone(&pump)), &pump)?;
            partitions.push(remote);
            session.is_eager = true;
            let turns = Arc::clone(&turns);
            pump.spawn(async move {
                let link = in_turn(&turns, session.open_or_refuse()).await;
                _ = tell.send(link.as_ref().map(drop).map_err(Error::clone));
                session.run(link.ok()).await;
            });
        }
        let (mut deadline, mut outage) = (None, None);
        for _ in 0..partitions.len() {
            let outcome = match deadline {
                Some(deadline) => timeout_at(deadline, outcomes.recv()).await.ok().flatten(),
                None => outcomes.recv().await,
            };
            match outcome {
                Some(Ok(())) => deadline = Some(Instant::now() + STRAGGLERS),
                Some(Err(error @ Error::Unavailable(_))) => outage = Some(error),
                Some(Err(refusal)) => return Err(refusal),
                None => break,
            }
        }
        match outage {
            Some(error) if deadline.is_none() => Err(error),
            _ => Ok(partitions),
        }
    }
}

/// Waits for a turn. It keeps that for less than [`STRAGGLERS`], in case its own group is down.
async fn in_turn<T>(turns: &Semaphore, opening: impl Future<Output = T>) -> T {
    let (turn, mut opening) = (turns.acquire().await, pin!(opening));
    tokio::select! {
        opened = &mut opening => return opened,
        () = sleep(STRAGGLERS / 2) => drop(turn),
    }
    opening.await
}
