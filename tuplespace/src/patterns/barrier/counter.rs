//! The counter barrier.

use super::Passage;
use crate::patterns::instance::{Instance, count};
use crate::{Error, Map, Put, Result, Space, Step, Text, Timed, matched, put, template, tuple};

const ROUND: &str = "barrier.round";
const ARRIVED: &str = "barrier.arrived";

/// A barrier for any `n` parties at a time. Clones reach the same one.
///
/// | Tuple | Meaning |
/// |---|---|
/// | `("barrier", name, id, {"parties": n})` | It exists. |
/// | `("barrier.round", id, round)` | The round that is filling. |
/// | `("barrier.arrived", id, who)`, leased | A party that waits. It has passed once this is gone. |
///
/// **Invariant.** There are fewer than `n` arrivals, all of the current round. Whoever finds `n − 1`
/// is the leader, and in one step clears them and starts the next round. So a surplus party joins
/// the next round, and rounds never mix.
///
/// **A crash** ends the party's lease, which withdraws its arrival.
///
/// ```
/// use tuplespace::patterns::barrier::Barrier;
/// use tuplespace::{Space, Wait};
///
/// let barrier = Barrier::open(&Space::new(), "start", 2).wait()?;
/// let other = barrier.clone();
/// let other = std::thread::spawn(move || other.arrive().wait());
/// let (mine, theirs) = (barrier.arrive().wait()?, other.join().unwrap()?);
/// assert_ne!(mine.is_leader(), theirs.is_leader());
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Barrier {
    instance: Instance,
    parties: usize,
}

impl Barrier {
    /// Finds the barrier of this name, or makes it.
    ///
    /// # Errors
    /// [`Error::Conflict`] if it has another number of parties, or is a staged one.
    /// [`Error::Invalid`] unless `parties` is from 1 to 2²⁰.
    pub async fn open(space: &Space, name: &str, parties: usize) -> Result<Self> {
        let settings = Map::from_iter([("parties", count("parties", parties, 1)?)]);
        let first_round = |id: &Text| vec![tuple![ROUND, id, 0]];
        Ok(Self {
            instance: Instance::open(space, "barrier", name, settings, first_round).await?,
            parties,
        })
    }

    /// Arrives, and waits until the round is full.
    ///
    /// # Errors
    /// [`Error::Timeout`], in which case this party was counted in no round, and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// Dropping it withdraws the party, unless its round has passed already.
    pub fn arrive(&self) -> Timed<'_, Passage> {
        let Self { instance, parties } = self;
        let Instance { space, id, .. } = instance;
        Timed::new(space, move |deadline| async move {
            let (round, arrivals) = (template![ROUND, id, ?i64], template![ARRIVED, id, _]);
            let (lease, me) = (space.lease().await?, tuple![ARRIVED, id, space.unique_id()]);
            let lead = Step::new().take(&round).count(&arrivals, parties - 1..).clear(arrivals);
            let lead = lead.put(put![ROUND, id, matched(0, 2) + 1]);
            let join = Step::new().read(round).put(Put::from(me.clone()).leased(&lease));
            let arrived = if instance.only_tries(deadline) {
                instance.select([lead], deadline).await?
            } else {
                instance.select([lead, join], deadline).await?
            };
            let passage =
                Passage { round: arrived.tuples()[0].get(2)?, is_leader: arrived.index() == 0 };
            if passage.is_leader {
                return Ok(passage);
            }

            let passed = Step::new().holding(&lease).absent(&me);
            match instance.select([passed.clone()], deadline).await {
                // The round may fill between the timeout and the withdrawal, so one step decides.
                Err(Error::Timeout) => {
                    match space.select([passed, Step::new().take(&me)]).await?.index() {
                        0 => Ok(passage),
                        _ => Err(Error::Timeout),
                    }
                }
                other => other.map(|_| passage),
            }
        })
    }

    /// Passes if this party fills the round, and otherwise does not arrive.
    ///
    /// # Errors
    /// [`Error::Removed`].
    pub async fn try_arrive(&self) -> Result<Option<Passage>> {
        self.arrive().try_now().await
    }

    /// Removes the barrier's tuples. The parties of an unfilled round fail, and take theirs along.
    ///
    /// # Errors
    /// [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// It happens as a whole or not at all.
    pub async fn remove(&self) -> Result<()> {
        let Instance { id, header, .. } = &self.instance;
        let remove = Step::new().take(header).clear(template![ROUND, id, _]);
        self.instance.select([remove], None).await.map(drop)
    }
}
