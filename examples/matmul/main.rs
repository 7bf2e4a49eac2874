//! Multiplies two matrices on a bag of tasks, checks the product and reports the speed.
//!
//! `cargo run --example matmul -- [--size N | A B] [--workers N] [--output C.csv]`
//!
//! With `--nodes` the space is on a node, and `--coordinator` and `--worker` split the job between
//! processes.

mod files;
#[path = "../place/mod.rs"]
mod place;

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use ndarray::{Array2, Axis};
use tuplespace::patterns::matmul::{Matrix, Product, Worker};
use tuplespace::{BoxError, Error, Space, Wait};

use self::files::{Decimal, Hints, MAX_SIDE};

/// The name by which workers find the product.
const PRODUCT: &str = "product";

/// How long a coordinator or a worker waits for the other before it says so.
const PATIENCE: Duration = Duration::from_secs(1);

/// Multiplies two matrices on a bag of tasks, checks the product and reports the speed.
#[derive(Parser)]
struct Options {
    /// Multiply two random N x N matrices
    #[arg(long, value_name = "N", default_value_t = 2048, conflicts_with = "a")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_SIDE as i64))]
    size: u16,
    /// The left operand: CSV or other text, .npy or Matrix Market
    #[arg(value_name = "A", requires = "b")]
    a: Option<PathBuf>,
    /// The right operand
    #[arg(value_name = "B")]
    b: Option<PathBuf>,
    /// The decimal mark in the files, where they leave it open
    #[arg(long, value_name = "MARK", requires = "a")]
    decimal: Option<Decimal>,
    /// The files whose first row is a header, although it has numbers
    #[arg(long, value_name = "WHICH", requires = "a")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "both")]
    header: Option<Which>,
    /// The files whose first column is labels, although they are numbers
    #[arg(long, value_name = "WHICH", requires = "a")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "both")]
    labels: Option<Which>,
    /// How many threads work [default: one for each core]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    /// Write the product here as CSV, or with - print it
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

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Which {
    Both,
    A,
    B,
    None,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let space = options.place.open().map_err(BoxError::from);
    let ran = space.and_then(|space| run(&options, &space, &mut io::stdout(), &mut io::stderr()));
    let Err(error) = ran else { return ExitCode::SUCCESS };
    // A reader such as `head` has had enough, which is no news.
    if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) {
        _ = writeln!(io::stderr(), "error: {error}");
    }
    ExitCode::FAILURE
}

/// Standard output or standard error.
type Stream<'a> = &'a mut (dyn Write + Send);

fn run<'a>(
    options: &Options,
    space: &Space,
    mut out: Stream<'a>,
    err: Stream<'a>,
) -> Result<(), BoxError> {
    let workers = options.workers.or(thread::available_parallelism().ok()).map_or(1, usize::from);
    if options.worker {
        return work(space, workers, out, err);
    }
    let (a, b) = operands(options)?;
    let (product, elapsed, workers) =
        multiply(space, &a, &b, if options.coordinator { 0 } else { workers }, err)?;

    let (plain_a, plain_b) = (to_array(&a)?, to_array(&b)?);
    let start = Instant::now();
    let expected = plain_a.dot(&plain_b);
    let mut alone = start.elapsed();
    if cfg!(feature = "faer") {
        // The check's kernel is slower than the workers', and would flatter them.
        alone = multiply(&Space::new(), &a, &b, 1, err)?.1;
    }
    check(&to_array(&product)?, &expected, &plain_a, &plain_b)?;
    match &options.output {
        Some(path) if path == Path::new("-") => {
            files::write(&product, out)?;
            out = err;
        }
        Some(path) => (File::create(path).and_then(|file| files::write(&product, file)))
            .map_err(|error| format!("cannot write {path:?}: {error}"))?,
        None => {}
    }

    let (m, k, n) = (a.rows(), a.cols(), b.cols());
    let gflops = |time: Duration| 2.0 * (m * k * n) as f64 / time.as_secs_f64() / 1e9;
    let speedup = alone.div_duration_f64(elapsed);
    writeln!(out, "product     {m}x{k} by {k}x{n}, checked")?;
    writeln!(out, "time        {elapsed:.1?} ({:.1} GFLOP/s)", gflops(elapsed))?;
    writeln!(out, "one thread  {alone:.1?} ({:.1} GFLOP/s)", gflops(alone))?;
    writeln!(out, "speedup     {speedup:.2}")?;
    if workers > 0 {
        writeln!(out, "efficiency  {:.0}% of {workers} workers", 100.0 * speedup / workers as f64)?;
    }
    Ok(())
}

fn work(space: &Space, threads: usize, out: Stream, err: Stream) -> Result<(), BoxError> {
    let worker = match Worker::join(space, PRODUCT).timeout(PATIENCE).wait() {
        Err(Error::Timeout) => {
            writeln!(err, "waiting for a product: start one with --coordinator")?;
            Worker::join(space, PRODUCT).wait()?
        }
        joined => joined?,
    };
    let tiles = thread::scope(|scope| {
        let start = |_| thread::Builder::new().spawn_scoped(scope, || worker.run().wait());
        let threads: Vec<_> = (0..threads).map(start).collect::<Result<_, _>>()?;
        threads
            .into_iter()
            .map(|thread| Ok(thread.join().expect("a worker panicked")?))
            .sum::<Result<usize, BoxError>>()
    })?;
    Ok(writeln!(out, "computed {tiles} tiles")?)
}

fn operands(options: &Options) -> Result<(Matrix, Matrix), BoxError> {
    let (Some(a), Some(b)) = (&options.a, &options.b) else {
        let (size, mut random) = (options.size.into(), fastrand::Rng::with_seed(1));
        let mut matrix = || Matrix::from_fn(size, size, |_, _| random.f64() - 0.5);
        return Ok((matrix(), matrix()));
    };
    let hints = |operand| {
        let names_it = |which| which == Which::Both || which == operand;
        let (has_header, has_labels) = (options.header.map(names_it), options.labels.map(names_it));
        Hints { decimal: options.decimal, has_header, has_labels }
    };
    let (a, b) = (files::read(a, hints(Which::A))?, files::read(b, hints(Which::B))?);
    if a.cols() == b.rows() && a.rows() * b.cols() > MAX_SIDE.pow(2) {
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
    err: Stream,
) -> Result<(Matrix, Duration, usize), BoxError> {
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} tiles")?;
    let bar = ProgressBar::no_length().with_style(style);
    let start = Instant::now();

    let product = Product::start(space, PRODUCT, a, b).wait()?;
    let workers = workers.min(product.tiles());
    bar.set_length(product.tiles() as u64);
    product.spawn_workers(workers)?;
    let (product, elapsed) = thread::scope(|scope| {
        let (_running, ended) = mpsc::channel();
        if workers == 0 {
            scope.spawn(|| tell_while_idle(space, ended, &bar, err));
        }
        (product.finish(|done| bar.set_position(done as u64)).wait(), start.elapsed())
    });
    bar.finish_and_clear();
    Ok((product?, elapsed, workers))
}

/// Says so each time that the work comes to a stop, as it does when the last worker dies.
fn tell_while_idle(space: &Space, ended: Receiver<()>, bar: &ProgressBar, err: Stream) {
    let (mut done, mut was_idle) = (0, false);
    while ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
        let has_claims = space.inspect().wait().is_ok_and(|report| !report.claims.is_empty());
        let is_idle = !has_claims && bar.position() == done;
        if is_idle && !was_idle {
            _ = bar.suspend(|| writeln!(err, "waiting for workers: start one with --worker"));
        }
        (done, was_idle) = (bar.position(), is_idle);
    }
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

    /// What it prints on standard output.
    fn output(arguments: &[&str], space: &Space, err: Stream) -> Result<String, BoxError> {
        let mut out = Vec::new();
        run(&options(arguments)?, space, &mut out, err)?;
        Ok(String::from_utf8(out)?)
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
    #[cfg(feature = "node")] // Only that build has tempfile.
    fn two_files_multiply_into_a_third() -> Result<(), BoxError> {
        let folder = tempfile::tempdir()?;
        let [a, b, c] = ["a", "b", "c"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&a, "1,2\n3,4\n")?;
        std::fs::write(&b, "0,5;1\r\n1;0\r\n")?;
        let run = |arguments: &[&str]| output(arguments, &Space::new(), &mut io::sink());
        run(&[&a, &b, "--workers", "3", "--output", &c])?;
        assert_eq!(std::fs::read_to_string(&c)?, "2.5,1.0\n5.5,3.0\n");
        assert_eq!(run(&[&a, &b, "--output", "-"])?, "2.5,1.0\n5.5,3.0\n");
        assert_eq!(run(&["--header=a", &a, &b, "--output", "-"])?, "5.5,3.0\n");
        assert_eq!(run(&["--labels=b", &a, &b, "--output", "-"])?, "1.0\n3.0\n");

        std::fs::write(&b, "1,2,3\n")?;
        let mismatch = run(&[&a, &b]).unwrap_err();
        assert!(mismatch.to_string().contains("cannot multiply 2x2 by 1x3"), "{mismatch}");
        Ok(())
    }

    #[test]
    fn a_coordinator_and_a_worker_make_one_product() {
        place::on_each_kind(|space| {
            let part = |arguments| {
                output(arguments, space, &mut io::sink())
                    .map(drop)
                    .map_err(|error| error.to_string())
            };
            thread::scope(|scope| {
                let worker = scope.spawn(|| part(&["--nodes", "given", "--worker"]));
                assert_eq!(part(&["--nodes", "given", "--coordinator", "--size", "100"]), Ok(()));
                assert_eq!(worker.join().unwrap(), Ok(()));
            });
        });
    }

    #[test]
    fn a_coordinator_and_a_worker_each_say_that_they_wait_for_the_other() {
        let coordinator = ["--nodes", "given", "--coordinator", "--size", "9"];
        let worker = ["--nodes", "given", "--worker"];
        let cases: [(&[_], &[_], _); 2] = [
            (&coordinator, &worker, "waiting for workers"),
            (&worker, &coordinator, "waiting for a"),
        ];
        for (first, second, words) in cases {
            place::within_deadline(&Space::new(), |space| {
                let (said, mut err) = io::pipe().unwrap();
                thread::scope(|scope| {
                    scope.spawn(move || output(first, space, &mut err).unwrap());
                    let line = io::BufRead::lines(io::BufReader::new(&said)).next();
                    assert!(line.unwrap().unwrap().starts_with(words));
                    output(second, space, &mut io::sink()).unwrap();
                });
            });
        }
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
