//! The tree and butterfly barriers: making, joining and removing one.

use super::Party;
use crate::patterns::instance::{Instance, count};
use crate::{Error, Map, Put, Result, Space, Step, Text, Timed, Value, template, tuple};

pub(super) const SEAT: &str = "barrier.seat";
pub(super) const PROGRESS: &str = "barrier.progress";
const FREE: &str = "free";
pub(super) const TAKEN: &str = "taken";

/// Who waits for whom in a [`StagedBarrier`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Shape {
    /// A combining tree. Each party waits for its two children and then tells its parent, and the
    /// root lets everybody go.
    Tree,
    /// ⌈log₂ n⌉ stages, in each of which a party waits for one other: in stage `s`, the one whose
    /// number differs in bit `s`, or unless `n` is a power of two, the one 2ˢ places on.
    Butterfly,
}

/// A barrier for `n` numbered parties, each of which hears from only a few others.
///
/// | Tuple | Meaning |
/// |---|---|
/// | `("barrier", name, id, {"parties": n, "shape": s})` | It exists. |
/// | `("barrier.seat", id, party, state)` | `"free"` until the party joins; then `"taken"`, and leased. |
/// | `("barrier.progress", id, party, level)` | How far the party has got. It rises by one a stage. |
///
/// **Invariant.** A party reaches a round's last level only if every party has arrived, and either
/// all `n` seats are there or somebody has reached that level before. Seats never come back, so all
/// parties get the same verdict on a round.
///
/// **A crash**, a timeout or a dropped [`Party`] removes a seat. That breaks every round that nobody
/// has passed yet, for good: remove the barrier and open it anew. Nobody can tell a party that
/// died before joining from a late one, so a timeout or [`remove`](Self::remove) must end that wait.
///
/// ```
/// use tuplespace::patterns::barrier::{Shape, StagedBarrier};
/// use tuplespace::{Error, Space, Wait};
///
/// let barrier = StagedBarrier::open(&Space::new(), "phases", 2, Shape::Butterfly).wait()?;
/// let (mut me, mut other) = (barrier.join(0).wait()?, barrier.join(1).wait()?);
/// std::thread::spawn(move || other.arrive().wait()); // one round, and then it leaves
/// assert_eq!(me.arrive().wait()?.round(), 0);
/// assert!(matches!(me.arrive().wait(), Err(Error::Broken(_))));
/// # Ok::<(), tuplespace::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct StagedBarrier {
    pub(super) instance: Instance,
    pub(super) parties: i64,
    pub(super) shape: Shape,
}

impl StagedBarrier {
    /// Finds the barrier of this name, or makes it.
    ///
    /// # Errors
    /// [`Error::Conflict`] if it has another shape or number of parties, and [`Error::Invalid`]
    /// unless that is from 1 to 2²⁰.
    pub async fn open(space: &Space, name: &str, parties: usize, shape: Shape) -> Result<Self> {
        let parties = count("parties", parties, 1)?;
        let shape_name = match shape {
            Shape::Tree => "tree",
            Shape::Butterfly => "butterfly",
        };
        let settings =
            Map::from_iter([("parties", Value::from(parties)), ("shape", shape_name.into())]);
        let initial = |id: &Text| {
            (0..parties)
                .flat_map(|party| [tuple![SEAT, id, party, FREE], tuple![PROGRESS, id, party, 0]])
                .collect()
        };
        Ok(Self {
            instance: Instance::open(space, "barrier", name, settings, initial).await?,
            parties,
            shape,
        })
    }

    /// Becomes party number `party`, counted from 0. Party 0 leads every round.
    ///
    /// # Errors
    /// [`Error::Invalid`] if there is no such party, [`Error::Conflict`] if somebody has joined as
    /// it before, and [`Error::Removed`].
    ///
    /// # Cancel safety
    /// If dropped, the party may have joined and left, which breaks the barrier.
    pub async fn join(&self, party: usize) -> Result<Party> {
        let (Instance { space, id, .. }, barrier) = (&self.instance, self.instance.describe());
        let Some(party) = i64::try_from(party).ok().filter(|party| *party < self.parties) else {
            return Err(Error::Invalid(format!("{barrier} has no party {party}")));
        };
        let lease = space.lease().await?;
        let seat = Put::from(tuple![SEAT, id, party, TAKEN]).leased(&lease);
        let sit = Step::new().take(template![SEAT, id, party, FREE]).put(seat);
        match self.instance.select([sit, self.instance.while_open()], None).await?.index() {
            0 => Ok(Party::new(self.clone(), party, lease)),
            _ => Err(Error::Conflict(format!("party {party} of {barrier} is not free"))),
        }
    }

    /// Lets nobody else join, waits until every party has left, and removes all the tuples.
    ///
    /// # Errors
    /// [`Error::Timeout`], and [`Error::Removed`] if somebody else was first.
    ///
    /// # Cancel safety
    /// If dropped or timed out, the barrier is broken unless all parties had joined.
    pub fn remove(&self) -> Timed<'_, ()> {
        let Instance { space, id, header, .. } = &self.instance;
        Timed::new(space, move |deadline| async move {
            space.step(Step::new().clear(template![SEAT, id, _, FREE])).await?;
            let empty = Step::new().absent(template![SEAT, id, _, _]);
            let remove = empty.take(header).clear(template![PROGRESS, id, _, _]);
            self.instance.select([remove], deadline).await.map(drop)
        })
    }
}
