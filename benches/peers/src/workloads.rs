//! What every system is made to do, and the checks that it did it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use tokio::task::JoinSet;

pub const ROUND: Duration = Duration::from_secs(1);

/// An item's number, four times over.
pub type Payload = [u8; 32];

pub trait Queue: 'static {
    async fn put(&mut self, item: &Payload) -> Result<()>;

    /// Is called only when there is an item.
    async fn take(&mut self) -> Result<Payload>;

    /// Removes whatever is there.
    async fn drain(&mut self) -> Result<Vec<Payload>>;
}

pub trait Lock: 'static {
    /// Locks, runs `inside`, and unlocks.
    async fn with(&mut self, inside: impl Future<Output = Result<()>>) -> Result<()>;
}

/// One round's outcome.
pub struct Sample {
    pub per_second: f64,
    /// In nanoseconds.
    pub latencies: Histogram<u64>,
}

impl Sample {
    pub fn of(latencies: impl IntoIterator<Item = Duration>, total: Duration) -> Result<Self> {
        let mut histogram = Histogram::new(3)?;
        latencies.into_iter().try_for_each(|it| histogram.record(it.as_nanos() as u64))?;
        Ok(Self { per_second: histogram.len() as f64 / total.as_secs_f64(), latencies: histogram })
    }
}

/// What is timed and counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    /// Each put and each take, in turn.
    Call,
    /// A put with its take.
    Item,
    /// Puts alone.
    Put,
}

fn payload(number: u64) -> Payload {
    std::array::from_fn(|at| number.to_le_bytes()[at % 8])
}

/// That each of the first `count` items has arrived, intact and once.
fn check_arrivals(count: u64, mut arrived: Vec<Payload>) -> Result<()> {
    arrived.sort_unstable_by_key(|item| item.first_chunk().copied().map(u64::from_le_bytes));
    let len = arrived.len();
    ensure!(
        arrived.into_iter().eq((0..count).map(payload)),
        "of {count} items, {len} arrived, and not each once"
    );
    Ok(())
}

#[derive(Default)]
struct Books {
    next_item: Cell<u64>,
    arrived: RefCell<Vec<Payload>>,
    latencies: RefCell<Vec<Duration>>,
}

impl Books {
    fn lap(&self, since: &mut Instant) {
        let began = std::mem::replace(since, Instant::now());
        self.latencies.borrow_mut().push(*since - began);
    }
}

/// Runs `turn` again and again on a task for each client, for one round.
async fn round<C: 'static>(
    clients: &mut Vec<C>,
    turn: impl AsyncFn(&mut C, &Books, &mut Instant) -> Result<()> + Clone + 'static,
) -> Result<(Books, Sample)> {
    let (books, began, mut tasks) = (Rc::<Books>::default(), Instant::now(), JoinSet::new());
    for mut client in clients.drain(..) {
        let (books, turn) = (Rc::clone(&books), turn.clone());
        tasks.spawn_local(async move {
            let mut now = Instant::now();
            while now - began < ROUND {
                turn(&mut client, &books, &mut now).await?;
            }
            Ok(client)
        });
    }
    *clients = tasks.join_all().await.into_iter().collect::<Result<_>>()?;
    let (total, books) = (began.elapsed(), Rc::into_inner(books).context("a task lives on")?);
    let sample = Sample::of(books.latencies.take(), total)?;
    Ok((books, sample))
}

pub async fn queue<Q: Queue>(clients: &mut Vec<Q>, unit: Unit) -> Result<Sample> {
    let turn = async move |queue: &mut Q, books: &Books, now: &mut Instant| {
        queue.put(&payload(books.next_item.replace(books.next_item.get() + 1))).await?;
        if unit == Unit::Call {
            books.lap(now);
        }
        if unit != Unit::Put {
            let item = queue.take().await?;
            books.arrived.borrow_mut().push(item);
        }
        books.lap(now);
        Ok(())
    };
    let (books, sample) = round(clients, turn).await?;
    check_arrivals(
        books.next_item.get(),
        [books.arrived.take(), clients[0].drain().await?].concat(),
    )?;
    Ok(sample)
}

/// Each holder reads a counter, lets the others run, and writes it. An overlap would lose a count.
pub async fn lock<L: Lock>(clients: &mut Vec<L>) -> Result<Sample> {
    let turn = async |lock: &mut L, books: &Books, now: &mut Instant| {
        let count = async {
            let before = books.next_item.get();
            tokio::task::yield_now().await;
            books.next_item.set(before + 1);
            Ok(())
        };
        lock.with(count).await.map(|()| books.lap(now))
    };
    let (books, sample) = round(clients, turn).await?;
    ensure!(books.next_item.get() == sample.latencies.len(), "two clients held the lock at once");
    Ok(sample)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lost_doubled_or_damaged_item_is_caught() {
        let check = |items: &[u64]| check_arrivals(3, items.iter().copied().map(payload).collect());
        assert!(check(&[2, 0, 1]).is_ok());
        assert!(
            check(&[0, 1]).is_err() && check(&[0, 1, 1]).is_err() && check(&[0, 1, 2, 2]).is_err()
        );
        let mut damaged = payload(0);
        damaged[31] = 1;
        assert!(check_arrivals(1, vec![damaged]).is_err());
    }

    struct NoLock;

    impl Lock for NoLock {
        async fn with(&mut self, inside: impl Future<Output = Result<()>>) -> Result<()> {
            inside.await
        }
    }

    #[tokio::test]
    async fn a_lock_that_excludes_nobody_is_caught() {
        let outcome = tokio::task::LocalSet::new().run_until(lock(&mut vec![NoLock, NoLock])).await;
        assert!(outcome.is_err());
    }
}
