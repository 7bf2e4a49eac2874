//! A matrix that is kept as tiles, so that they go into tuples and come out of them uncopied.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::{Error, Result};

/// A tile of this side is 2 MiB: well within a tuple, and large enough for the kernel's full speed.
pub(super) const MAX_TILE_SIDE: usize = 512;

/// A dense matrix of `f64`, cheap to clone.
#[derive(Clone, PartialEq)]
pub struct Matrix {
    pub(super) rows: Axis,
    pub(super) cols: Axis,
    /// Row by row, and each in row-major order.
    pub(super) tiles: Vec<Arc<[f64]>>,
}

/// One dimension and its division into tiles. That depends on the length alone, so the tiles of
/// two matrices that can be multiplied always line up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Axis {
    pub len: usize,
    side: usize,
}

impl Axis {
    fn new(len: usize) -> Self {
        Self { len, side: len.div_ceil(4).clamp(32, MAX_TILE_SIDE).next_multiple_of(8) }
    }

    pub(super) fn tiles(self) -> usize {
        self.len.div_ceil(self.side)
    }

    pub(super) fn span(self, tile: usize) -> Range<usize> {
        tile * self.side..self.len.min((tile + 1) * self.side)
    }
}

/// The row and column of every tile, in the order of [`Matrix::tiles`].
pub(super) fn grid(rows: Axis, cols: Axis) -> impl Iterator<Item = (usize, usize)> {
    (0..rows.tiles() * cols.tiles()).map(move |at| (at / cols.tiles(), at % cols.tiles()))
}

impl Matrix {
    /// A matrix whose entry in each row and column is `entry(row, column)`, called in no set order.
    pub fn from_fn(rows: usize, cols: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let (rows, cols) = (Axis::new(rows), Axis::new(cols));
        let tile = |(row, col)| {
            let (rows, cols) = (rows.span(row), cols.span(col));
            let mut tile = Vec::with_capacity(rows.len() * cols.len());
            rows.for_each(|row| tile.extend(cols.clone().map(|col| entry(row, col))));
            tile.into()
        };
        Self { rows, cols, tiles: grid(rows, cols).map(tile).collect() }
    }

    /// A matrix of `entries`, given row by row.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless there are `rows × cols` of them.
    pub fn from_slice(rows: usize, cols: usize, entries: &[f64]) -> Result<Self> {
        if rows.checked_mul(cols) != Some(entries.len()) {
            let count = entries.len();
            return Err(Error::Invalid(format!(
                "{count} entries do not make a {rows}x{cols} matrix"
            )));
        }
        Ok(Self::from_fn(rows, cols, |row, col| entries[row * cols + col]))
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows.len
    }

    /// The number of columns.
    pub fn cols(&self) -> usize {
        self.cols.len
    }

    /// One entry, counted from 0. `None` outside the matrix.
    pub fn get(&self, row: usize, col: usize) -> Option<f64> {
        let side = self.cols.side;
        (row < self.rows() && col < self.cols())
            .then(|| self.piece_of_row(row, col / side)[col % side])
    }

    /// The entries, row by row.
    pub fn to_vec(&self) -> Vec<f64> {
        let mut entries = Vec::with_capacity(self.rows() * self.cols());
        for at in 0..self.rows() * self.cols.tiles() {
            entries.extend(self.piece_of_row(at / self.cols.tiles(), at % self.cols.tiles()));
        }
        entries
    }

    fn piece_of_row(&self, row: usize, tile_col: usize) -> &[f64] {
        let tile = &self.tiles[row / self.rows.side * self.cols.tiles() + tile_col];
        let width = self.cols.span(tile_col).len();
        &tile[row % self.rows.side * width..][..width]
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Matrix({}x{}, {:?})", self.rows(), self.cols(), self.to_vec())
    }
}
