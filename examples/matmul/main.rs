//! Multiplies two matrices on a bag of tasks, checks the product and reports the speed.
//!
//! `cargo run --release --example matmul -- [--size N | A.csv B.csv] [--workers N] [--output C.csv]`
//!
//! With `--nodes` the space is on a node, and `--coordinator` and `--worker` split the job between
//! processes.

#[path = "../place/mod.rs"]
mod place;
mod sheet;

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use ndarray::{Array2, Axis};
use tuplespace::patterns::matmul::{Matrix, Product, Worker};
use tuplespace::{BoxError, Space, Wait};

/// The name by which workers find the product.
const PRODUCT: &str = "product";

/// The side of the largest square whose two operands and product fit in a default space.
const MAX_SIZE: i64 = 12_000;

/// Multiplies two matrices on a bag of tasks, checks the product and reports the speed.
#[derive(Parser)]
struct Options {
    /// Multiply two random N x N matrices
    #[arg(long, value_name = "N", default_value_t = 2048, conflicts_with = "a")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_SIZE))]
    size: u16,
    /// The left operand
    #[arg(value_name = "A.csv", requires = "b")]
    a: Option<PathBuf>,
    /// The right operand
    #[arg(value_name = "B.csv")]
    b: Option<PathBuf>,
    /// The decimal mark in the files, where they leave it open
    #[arg(long, value_name = "MARK", requires = "a")]
    decimal: Option<sheet::Decimal>,
    /// How many threads work [default: one for each core]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    /// Write the product here
    #[arg(long, value_name = "C.csv")]
    output: Option<PathBuf>,
    /// Only hand out the tasks and collect the product, for workers in other processes
    #[arg(long, requires = "nodes", conflicts_with = "workers")]
    coordinator: bool,
    /// Only work on a coordinator's product, waiting until there is one
    #[arg(long, requires = "nodes", conflicts_with_all = ["coordinator", "size", "a", "output"])]
    worker: bool,
    #[command(flatten)]
    place: place::Place,
}

fn main() -> ExitCode {
    let options = Options::parse();
    match options.place.open().map_err(BoxError::from).and_then(|space| run(&options, &space)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options, space: &Space) -> Result<(), BoxError> {
    let workers = options.workers.or(thread::available_parallelism().ok()).map_or(1, usize::from);
    if options.worker {
        return work(space, workers);
    }
    let (a, b) = operands(options)?;
    let (product, elapsed, workers) =
        multiply(space, &a, &b, if options.coordinator { 0 } else { workers })?;

    let (plain_a, plain_b) = (to_array(&a)?, to_array(&b)?);
    let start = Instant::now();
    let expected = plain_a.dot(&plain_b);
    let alone = start.elapsed();
    check(&to_array(&product)?, &expected, &plain_a, &plain_b)?;
    if let Some(path) = &options.output {
        sheet::write(path, &product)?;
    }

    let (m, k, n) = (a.rows(), a.cols(), b.cols());
    let gflops = |time: Duration| 2.0 * (m * k * n) as f64 / time.as_secs_f64() / 1e9;
    let speedup = alone.div_duration_f64(elapsed);
    let mut out = io::stdout().lock();
    writeln!(out, "product     {m}x{k} by {k}x{n}, checked")?;
    writeln!(out, "time        {elapsed:.1?} ({:.1} GFLOP/s)", gflops(elapsed))?;
    writeln!(out, "one thread  {alone:.1?} ({:.1} GFLOP/s)", gflops(alone))?;
    writeln!(out, "speedup     {speedup:.2}")?;
    if workers > 0 {
        writeln!(out, "efficiency  {:.0}% of {workers} workers", 100.0 * speedup / workers as f64)?;
    }
    Ok(())
}

fn work(space: &Space, threads: usize) -> Result<(), BoxError> {
    let worker = Worker::join(space, PRODUCT).wait()?;
    let tiles = thread::scope(|scope| {
        let start = |_| thread::Builder::new().spawn_scoped(scope, || worker.run().wait());
        let threads: Vec<_> = (0..threads).map(start).collect::<Result<_, _>>()?;
        threads
            .into_iter()
            .map(|thread| Ok(thread.join().expect("a worker panicked")?))
            .sum::<Result<usize, BoxError>>()
    })?;
    Ok(writeln!(io::stdout(), "computed {tiles} tiles")?)
}

fn operands(options: &Options) -> Result<(Matrix, Matrix), BoxError> {
    let (Some(a), Some(b)) = (&options.a, &options.b) else {
        let (size, mut random) = (options.size.into(), fastrand::Rng::with_seed(1));
        let mut matrix = || Matrix::from_fn(size, size, |_, _| random.f64() - 0.5);
        return Ok((matrix(), matrix()));
    };
    let (a, b) = (sheet::read(a, options.decimal)?, sheet::read(b, options.decimal)?);
    if a.cols() == b.rows() && a.rows() * b.cols() > MAX_SIZE.pow(2) as usize {
        return Err(format!("a {}x{} product is too large", a.rows(), b.cols()).into());
    }
    Ok((a, b))
}

/// The product, the time that it took, and how many workers there was a task for.
fn multiply(
    space: &Space,
    a: &Matrix,
    b: &Matrix,
    workers: usize,
) -> Result<(Matrix, Duration, usize), BoxError> {
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} tiles")?;
    let bar = ProgressBar::no_length().with_style(style);
    let start = Instant::now();

    let product = Product::start(space, PRODUCT, a, b).wait()?;
    let workers = workers.min(product.tiles());
    bar.set_length(product.tiles() as u64);
    product.spawn_workers(workers)?;
    let product = product.finish(|done| bar.set_position(done as u64)).wait()?;

    let elapsed = start.elapsed();
    bar.finish_and_clear();
    Ok((product, elapsed, workers))
}

fn to_array(matrix: &Matrix) -> Result<Array2<f64>, BoxError> {
    Ok(Array2::from_shape_vec((matrix.rows(), matrix.cols()), matrix.to_vec())?)
}

/// The two sum in different orders, so each entry may differ by a dot product's rounding error.
fn check(
    found: &Array2<f64>,
    expected: &Array2<f64>,
    a: &Array2<f64>,
    b: &Array2<f64>,
) -> Result<(), BoxError> {
    let row_sums = a.abs().sum_axis(Axis(1));
    let column_peaks = b.fold_axis(Axis(0), 0.0, |peak: &f64, entry| peak.max(entry.abs()));
    for ((row, col), &expected) in expected.indexed_iter() {
        let slack = 2.0 * a.ncols() as f64 * f64::EPSILON * row_sums[row] * column_peaks[col];
        let (found, row, col) = (found[(row, col)], row + 1, col + 1);
        if !found.is_finite() {
            return Err(format!("the product overflows in row {row}, column {col}").into());
        }
        if (found - expected).abs() > slack + f64::MIN_POSITIVE {
            return Err(format!("row {row}, column {col} is {found:?}, not {expected:?}").into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ndarray::array;

    use super::*;

    fn options(arguments: &[&str]) -> Result<Options, clap::Error> {
        Options::try_parse_from(["matmul"].iter().chain(arguments))
    }

    #[test]
    fn the_check_refuses_a_wrong_entry() {
        let (a, b) = (array![[1.0, 2.0]], array![[3.0, 0.0], [4.0, 1.0]]);
        assert!(check(&array![[11.0, 2.0]], &a.dot(&b), &a, &b).is_ok());
        let wrong = check(&array![[11.0, 2.000001]], &a.dot(&b), &a, &b).unwrap_err();
        assert_eq!(wrong.to_string(), "row 1, column 2 is 2.000001, not 2.0");
        assert!(check(&array![[f64::NAN, 2.0]], &a.dot(&b), &a, &b).is_err());
    }

    #[test]
    fn two_files_multiply_into_a_third() -> Result<(), BoxError> {
        let folder = tempfile::tempdir()?;
        let [a, b, c] = ["a", "b", "c"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&a, "1,2\n3,4\n")?;
        std::fs::write(&b, "0,5;1\r\n1;0\r\n")?;
        run(&options(&[&a, &b, "--workers", "3", "--output", &c])?, &Space::new())?;
        assert_eq!(std::fs::read_to_string(&c)?, "2.5,1.0\n5.5,3.0\n");

        std::fs::write(&b, "1,2,3\n")?;
        let mismatch = run(&options(&[&a, &b])?, &Space::new()).unwrap_err();
        assert!(mismatch.to_string().contains("cannot multiply 2x2 by 1x3"), "{mismatch}");
        Ok(())
    }

    #[test]
    fn a_coordinator_and_a_worker_make_one_product() {
        place::on_each_kind(|space| {
            let part = |arguments| {
                run(&options(arguments).unwrap(), space).map_err(|error| error.to_string())
            };
            thread::scope(|scope| {
                let worker = scope.spawn(|| part(&["--nodes", "given", "--worker"]));
                assert_eq!(part(&["--nodes", "given", "--coordinator", "--size", "100"]), Ok(()));
                assert_eq!(worker.join().unwrap(), Ok(()));
            });
        });
    }

    #[test]
    fn senseless_arguments_are_refused() {
        for arguments in
            [&["--size", "0"][..], &["--workers", "0"], &["a"], &["--size", "2", "a", "b"]]
        {
            assert!(options(arguments).is_err(), "{arguments:?}");
        }
    }
}
