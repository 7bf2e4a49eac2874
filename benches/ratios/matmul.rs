//! The product on a bag of tasks beside the same kernel on plain threads.

use std::hint::black_box;
use std::thread;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, Axis};
use tuplespace::patterns::matmul::{Matrix, multiply};
use tuplespace::{Space, Wait};

use crate::measure::{Target, compare, each};

const SIZE: usize = 2048;
const WORKERS: usize = 2;

/// Each side starts from operands in its own layout, and its time includes allocating the product.
pub fn against_plain_threads() {
    let [a, b] = [(); 2].map(|()| Matrix::from_fn(SIZE, SIZE, |_, _| fastrand::f64()));
    let [plain_a, plain_b] =
        [&a, &b].map(|m| Array2::from_shape_vec((SIZE, SIZE), m.to_vec()).unwrap());
    let gflops = |nanos: f64| 2.0 * (SIZE as f64).powi(3) / nanos;
    let on_tuples = |_| _ = black_box(multiply(&Space::new(), &a, &b, WORKERS).wait().unwrap());
    let on_threads = |_| {
        let mut product = Array2::zeros((SIZE, SIZE));
        let strips = plain_a.axis_chunks_iter(Axis(0), SIZE / WORKERS);
        thread::scope(|scope| {
            for (a, mut strip) in strips.zip(product.axis_chunks_iter_mut(Axis(0), SIZE / WORKERS))
            {
                let b = &plain_b;
                scope.spawn(move || general_mat_mul(1.0, &a, b, 0.0, &mut strip));
            }
        });
        black_box(product);
    };
    let name = "2048x2048 product, 2 workers / 2 plain threads";
    compare(
        name,
        "GFLOP/s",
        Target::AtLeast(0.9),
        || gflops(each(1, on_tuples)),
        || gflops(each(1, on_threads)),
    );
}
