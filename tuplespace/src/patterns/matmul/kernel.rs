//! The product of two tiles. Each kernel picks its instructions by the processor that it runs on.

/// The rows of the left tile, its columns, and the columns of the right one.
pub(super) type Shape = (usize, usize, usize);

/// Adds `a × b` to `sum`. All three are in row-major order, and must have the lengths of `shape`.
#[cfg(not(feature = "faer"))]
pub(super) fn multiply_add(sum: &mut [f64], a: &[f64], b: &[f64], (m, k, n): Shape) {
    use ndarray::linalg::general_mat_mul;
    use ndarray::{ArrayView2, ArrayViewMut2};

    const FITS: &str = "the caller has checked the lengths";
    let a = ArrayView2::from_shape((m, k), a).expect(FITS);
    let b = ArrayView2::from_shape((k, n), b).expect(FITS);
    general_mat_mul(1.0, &a, &b, 1.0, &mut ArrayViewMut2::from_shape((m, n), sum).expect(FITS));
}

/// Adds `a × b` to `sum`. All three are in row-major order, and must have the lengths of `shape`.
#[cfg(feature = "faer")]
pub(super) fn multiply_add(sum: &mut [f64], a: &[f64], b: &[f64], (m, k, n): Shape) {
    use faer::linalg::matmul::matmul;
    use faer::{Accum, MatMut, MatRef, Par};

    let (a, b) = (MatRef::from_row_major_slice(a, m, k), MatRef::from_row_major_slice(b, k, n));
    matmul(MatMut::from_row_major_slice_mut(sum, m, n), Accum::Add, a, b, 1.0, Par::Seq);
}
