//! Computing tiles.

use std::collections::BTreeMap;
use std::iter;
use std::sync::Arc;

use super::kernel::multiply_add;
use super::matrix::MAX_TILE_SIDE;
use super::{Bag, TILE, TileResult, TileTask, tile_key};
use crate::{BoxError, Error, Matcher, Result, Space, Template, Timed, template};

/// An operand's name, and a tile's row and column.
type Place = (&'static str, i64, i64);

/// Tiles never change, so a worker on another machine need fetch each only once.
type Operands = BTreeMap<Place, Arc<[f64]>>;

/// At most 256 MiB.
const MAX_KEPT_TILES: usize = 128;

/// The tasks whose column of the right operand is at hand, if there is any. So workers divide the columns
/// among them, and each fetches only its own.
fn within_reach(kept: &Operands) -> Option<Template> {
    let columns = kept.range(("b", 0, 0)..("b", 1, 0)).map(|((_, _, col), _)| *col);
    let columns = columns.clone().next().map(|_| Matcher::one_of(columns))?;
    Some(template![_, columns, _, _, _])
}

/// Somebody who computes tiles of one [`Product`](super::Product).
#[derive(Clone, Debug)]
pub struct Worker {
    space: Space,
    pub(super) bag: Bag<TileTask, TileResult>,
}

impl Worker {
    pub(super) fn new(space: &Space, bag: Bag<TileTask, TileResult>) -> Self {
        Self { space: space.clone(), bag }
    }

    /// Finds the product of this name, waiting until there is one. Cancel safe.
    pub fn join<'a>(space: &'a Space, name: &'a str) -> Timed<'a, Self> {
        Timed::new(space, move |deadline| async move {
            Ok(Self::new(space, Bag::join(space, name).deadline(deadline).await?))
        })
    }

    /// Computes tiles until the product is done or abandoned, and returns how many.
    ///
    /// It keeps its thread busy for a tile at a time, so give it one of its own.
    ///
    /// # Errors
    /// [`Error::Convert`] if the bag of this name is no product, and those of the space.
    ///
    /// # Cancel safety
    /// If dropped, its tile goes to another worker.
    pub async fn run(&self) -> Result<usize> {
        let (mut finished, mut kept) = (0, Operands::default());
        while let Some(task) = self.bag.next_task_preferring(within_reach(&kept), None).await? {
            let outcome =
                self.compute(task.input()?, &mut kept).await.map_err(|error| error.to_string());
            match task.conclude(outcome, []).await {
                // The caller hears of a full space only through a dead letter, so go on until one.
                Err(Error::Limit(_)) => {}
                other => finished += usize::from(other?),
            }
        }
        Ok(finished)
    }

    async fn compute(
        &self,
        (row, col, height, width, depth): TileTask,
        kept: &mut Operands,
    ) -> Result<TileResult, BoxError> {
        let side = |len| usize::try_from(len).ok().filter(|len| (1..=MAX_TILE_SIDE).contains(len));
        let (height, width) =
            side(height).zip(side(width)).ok_or("the tile's size is out of range")?;
        let mut tile: Arc<[f64]> = iter::repeat_n(0.0, height * width).collect();
        for k in 0..depth {
            let a = self.operand(("a", row, k), kept).await?;
            let b = self.operand(("b", k, col), kept).await?;
            let inner = a.len() / height;
            if (a.len(), b.len()) != (height * inner, inner * width) {
                return Err("the operands' tiles do not fit each other".into());
            }
            multiply_add(Arc::make_mut(&mut tile), &a, &b, (height, inner, width));
        }
        Ok((row, col, tile))
    }

    async fn operand(&self, place: Place, kept: &mut Operands) -> Result<Arc<[f64]>> {
        if let Some(tile) = kept.get(&place) {
            return Ok(Arc::clone(tile));
        }
        let key = tile_key(self.bag.id(), place.0, place.1, place.2);
        let found = self.space.rdp(template![TILE, key, ?floats]).await?;
        let tile: Arc<[f64]> = found.ok_or_else(|| Error::Removed("an operand".into()))?.get(2)?;
        if kept.len() == MAX_KEPT_TILES {
            // Tasks come row by row, so the earliest rows of "a" are the first to be done with.
            kept.pop_first();
        }
        kept.insert(place, Arc::clone(&tile));
        Ok(tile)
    }
}
