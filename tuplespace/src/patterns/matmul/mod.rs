//! Matrix multiplication on a [bag of tasks](super::bag). Workers share only the space with the
//! caller.
//!
//! | Tuple | Meaning |
//! |---|---|
//! | `("matmul.tile", (id, "a", row, col), floats)` | A tile of the left operand; `"b"` for the right. `id` is the bag's. |
//! | a task `(row, col, height, width, depth)` | Compute this tile of the product, from `depth` pairs of tiles. |
//! | a result `(row, col, floats)` | That tile. |
//!
//! **Invariant.** A task's operands are in the space before it is, and each tile of the product is
//! one task, summed in a fixed order. So among workers with the same kernel, the product does not
//! depend on who computes what, to the last bit.
//!
//! **The kernel** is ndarray's, which uses AVX-512, AVX2 or NEON where the processor has them. The
//! feature `faer` puts a faster one in its place, which takes minutes more to build. Kernels and
//! instruction sets round differently. So the last bits of a product can differ between machines or
//! builds, and from run to run where such workers share one product.
//!
//! **A crash** of a worker gives its tile to another. Every tuple is leased to the [`Product`], so
//! if that is dropped they all vanish and the workers stop.
//!
//! ```
//! use tuplespace::patterns::matmul::{Matrix, multiply};
//! use tuplespace::{Space, Wait};
//!
//! let a = Matrix::from_slice(2, 3, &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0])?;
//! let b = Matrix::from_slice(3, 1, &[1.0, 0.0, -1.0])?;
//! let product = multiply(&Space::new(), &a, &b, 2).wait()?;
//! assert_eq!(product.to_vec(), [-2.0, -2.0]);
//! # Ok::<(), tuplespace::Error>(())
//! ```

mod kernel;
mod matrix;
mod worker;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::{iter, mem};

pub use self::matrix::Matrix;
use self::matrix::{Axis, grid};
pub use self::worker::Worker;
use super::bag::Bag;
use super::threads::spawn;
use crate::{Error, Lease, Result, Space, Step, Tuple, Wait, tuple};

const TILE: &str = "matmul.tile";

/// 64 MiB. A larger product would take much of a node's memory, and gains little by an early start.
const MAX_EARLY_ENTRIES: usize = 8 << 20;

type TileTask = (i64, i64, i64, i64, i64);
type TileResult = (i64, i64, Arc<[f64]>);

fn tile_key(id: &str, operand: &str, row: i64, col: i64) -> Tuple {
    tuple![id, operand, row, col]
}

/// Whether the whole product is small, and the space could hold it beside the `operands`.
fn has_room_for_results(
    space: &Space,
    operands: impl Iterator<Item = Tuple>,
    rows: Axis,
    cols: Axis,
) -> bool {
    if rows.len.saturating_mul(cols.len) > MAX_EARLY_ENTRIES {
        return false;
    }
    // With room to spare for its task and its fields.
    let floats = rows.span(0).len() * cols.span(0).len() + 256;
    let result = tuple![Arc::<[f64]>::from_iter(iter::repeat_n(0.0, floats))];
    let results = iter::repeat_n(result, rows.tiles() * cols.tiles());
    space.could_hold(&Step::new().put_all(operands.chain(results)))
}

/// Each is on its way before the one before it is answered.
async fn put_each(space: &Space, lease: &Lease, tiles: impl Iterator<Item = Tuple>) -> Result<()> {
    let mut in_flight = None;
    for tile in tiles {
        let mut put = space.out(tile).leased(lease).into_future();
        let next = match poll_fn(|cx| Poll::Ready(Pin::new(&mut put).poll(cx))).await {
            Poll::Ready(outcome) => outcome.map(|()| None)?,
            Poll::Pending => Some(put),
        };
        if let Some(earlier) = mem::replace(&mut in_flight, next) {
            earlier.await?;
        }
    }
    match in_flight {
        Some(last) => last.await,
        None => Ok(()),
    }
}

/// Multiplies `a` by `b` on `workers` new threads.
///
/// # Errors
/// [`Error::Invalid`] for zero workers, and as for the methods of [`Product`].
///
/// # Cancel safety
/// If dropped, its tuples vanish and each worker stops after its current tile.
pub async fn multiply(space: &Space, a: &Matrix, b: &Matrix, workers: usize) -> Result<Matrix> {
    if workers == 0 {
        return Err(Error::Invalid("a product needs at least one worker".into()));
    }
    let product = Product::start(space, &format!("matmul-{}", space.unique_id()), a, b).await?;
    product.spawn_workers(workers)?;
    product.finish(|_| {}).await
}

/// A product under way, as seen by whoever wants it. Dropping it abandons the product.
#[derive(Debug)]
#[must_use = "dropping a product abandons it"]
pub struct Product {
    worker: Worker,
    lease: Lease,
    rows: Axis,
    cols: Axis,
}

impl Product {
    /// Puts the operands and tasks for `a × b`, which workers can [join](Worker::join) by `name`.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless `a` has as many columns as `b` has rows. [`Error::Conflict`] if
    /// the name is in use. [`Error::Limit`] if the space cannot hold the operands.
    ///
    /// # Cancel safety
    /// If dropped, it leaves nothing in the space.
    pub async fn start(space: &Space, name: &str, a: &Matrix, b: &Matrix) -> Result<Self> {
        space.check_unpartitioned("a matrix product")?;
        if a.cols() != b.rows() {
            let (m, k, l, n) = (a.rows(), a.cols(), b.rows(), b.cols());
            return Err(Error::Invalid(format!(
                "cannot multiply {m}x{k} by {l}x{n}: {k} columns on the left, but {l} rows on the right"
            )));
        }
        let lease = space.lease().await?;
        let bag = Bag::create(space, name).leased(&lease).await?;
        let (rows, cols, depth) = (a.rows, b.cols, a.cols.tiles());
        let task = |row, col| {
            let fields = [row, col, rows.span(row).len(), cols.span(col).len(), depth];
            TileTask::from(fields.map(|field| field as i64))
        };
        let tile = |operand, matrix: &Matrix, row: usize, col: usize| {
            let floats = Arc::clone(&matrix.tiles[row * matrix.cols.tiles() + col]);
            tuple![TILE, tile_key(bag.id(), operand, row as i64, col as i64), floats]
        };
        let row_of_a = |row| (0..depth).map(move |k| tile("a", a, row, k));
        let column_of_b = |col| (0..depth).map(move |k| tile("b", b, k, col));
        let operands =
            || (0..rows.tiles()).flat_map(row_of_a).chain((0..cols.tiles()).flat_map(column_of_b));
        // Results come while the operands are still being put, and nobody collects them yet.
        let begins_early = has_room_for_results(space, operands(), rows, cols);
        let mut due = Vec::new();
        for (row, col) in grid(rows, cols) {
            if col == 0 {
                put_each(space, &lease, row_of_a(row)).await?;
            }
            if row == 0 {
                put_each(space, &lease, column_of_b(col)).await?;
            }
            due.push(task(row, col));
            let needs_more_tiles = row == 0 || col + 1 == cols.tiles();
            if begins_early && needs_more_tiles {
                bag.add_all(mem::take(&mut due)).await?;
            }
        }
        if !due.is_empty() {
            bag.add_all(due).await?;
        }
        bag.seal().await?;
        Ok(Self { worker: Worker::new(space, bag), lease, rows, cols })
    }

    /// How many tiles the product has. Each is one task.
    pub fn tiles(&self) -> usize {
        self.rows.tiles() * self.cols.tiles()
    }

    /// Starts `count` threads, or one for each tile if that is fewer, that work until it is done.
    ///
    /// # Errors
    /// [`Error::Unavailable`] if a thread cannot be started.
    pub fn spawn_workers(&self, count: usize) -> Result<()> {
        for _ in 0..count.min(self.tiles()) {
            let worker = self.worker.clone();
            spawn("matmul-worker", move || _ = worker.run().wait())?;
        }
        Ok(())
    }

    /// Waits for workers to compute every tile, telling `progress` how many are done after each.
    ///
    /// # Errors
    /// [`Error::Unavailable`] with the reason, if a tile failed three times. [`Error::Removed`] if
    /// somebody else removed the bag or took its results.
    ///
    /// # Cancel safety
    /// If dropped, the product is abandoned.
    pub async fn finish(self, mut progress: impl FnMut(usize)) -> Result<Matrix> {
        let Self { rows, cols, .. } = self;
        let mut tiles = vec![None; self.tiles()];
        let mut done = 0;
        while let Some(outcome) = self.worker.bag.next_result().await? {
            let (row, col, tile) = outcome.map_err(|dead| Error::Unavailable(dead.to_string()))?;
            let within =
                |at: i64, axis: Axis| usize::try_from(at).ok().filter(|at| *at < axis.tiles());
            let (row, col) = (within(row, rows).zip(within(col, cols)))
                .filter(|&(row, col)| tile.len() == rows.span(row).len() * cols.span(col).len())
                .ok_or_else(|| {
                    Error::Invalid(format!("a worker's tile ({row}, {col}) does not fit"))
                })?;
            tiles[row * cols.tiles() + col] = Some(tile);
            done += 1;
            progress(done);
        }
        self.lease.end().await?;
        let tiles = tiles.into_iter().collect::<Option<_>>();
        Ok(Matrix { rows, cols, tiles: tiles.ok_or(Error::Removed("the product".into()))? })
    }
}
