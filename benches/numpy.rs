//! The product with each kernel, beside numpy's. `PYTHON` names an interpreter that has numpy.
//!
//! A build has one kernel, so each side is a process, which multiplies once for each line that it
//! reads and prints the seconds. The one with faer is this benchmark again, which cargo builds.

use std::hint::black_box;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use tuplespace::patterns::matmul::{Matrix, multiply};
use tuplespace::{BoxError, Space, Wait};

const SIZE: usize = 2048;
const WORKERS: usize = 2;
const ROUNDS: usize = 15;

/// OpenBLAS's threads spin for a while after a product, and would slow the next side.
const REST: Duration = Duration::from_millis(300);

const NUMPY: &str = "
import sys, time, numpy
a, b = numpy.random.rand(2, int(sys.argv[1]), int(sys.argv[1]))
for _ in sys.stdin:
    start = time.perf_counter()
    a @ b
    print(time.perf_counter() - start, flush=True)
";

struct Side(Child, BufReader<ChildStdout>);

impl Side {
    fn start(command: &mut Command) -> Result<Self, BoxError> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().ok_or("there is no pipe")?);
        let mut side = Self(child, lines);
        side.gflops().map(|_warm_up| side)
    }

    fn gflops(&mut self) -> Result<f64, BoxError> {
        thread::sleep(REST);
        writeln!(self.0.stdin.as_ref().ok_or("there is no pipe")?)?;
        let mut seconds = String::new();
        self.1.read_line(&mut seconds)?;
        Ok(2.0 * (SIZE as f64).powi(3) / seconds.trim().parse::<f64>()? / 1e9)
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        _ = self.0.wait();
    }
}

fn multiply_on_cue() -> Result<(), BoxError> {
    let [a, b] = [(); 2].map(|()| Matrix::from_fn(SIZE, SIZE, |_, _| fastrand::f64()));
    for _ in io::stdin().lines() {
        let start = Instant::now();
        black_box(multiply(&Space::new(), &a, &b, WORKERS).wait()?);
        println!("{}", start.elapsed().as_secs_f64());
    }
    Ok(())
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn main() -> Result<(), BoxError> {
    if env::args().any(|argument| argument == "on-cue") {
        return multiply_on_cue();
    }
    if cfg!(feature = "faer") {
        return Err("run this without --features faer: it builds that side itself".into());
    }
    let mut python = Command::new(env::var_os("PYTHON").unwrap_or("python3".into()));
    python.args(["-c", NUMPY, &SIZE.to_string()]).env("OPENBLAS_NUM_THREADS", WORKERS.to_string());
    // These would hold numpy to an older kernel.
    python.env_remove("OPENBLAS_CORETYPE").env_remove("OPENBLAS_L2_SIZE");
    let Ok(numpy) = Side::start(&mut python) else {
        println!("skipped: there is no numpy; install it, or set PYTHON");
        return Ok(());
    };
    let with_faer = "bench -p tuplespace-workspace --bench numpy --features faer -- on-cue";
    let mut cargo = Command::new(env!("CARGO"));
    // Some build scripts watch what cargo has set for this process, and would all run again.
    let is_this_packages =
        |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_this_packages))
    {
        cargo.env_remove(name);
    }
    let mut sides = [
        numpy,
        Side::start(Command::new(env::current_exe()?).arg("on-cue"))?,
        Side::start(cargo.args(with_faer.split(' ')))?,
    ];
    let round = |_| sides.iter_mut().map(Side::gflops).collect::<Result<Vec<_>, _>>();
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>, _>>()?;
    let speed = |side: usize| median(rounds.iter().map(|round| round[side]));
    println!("{SIZE}x{SIZE} on {WORKERS} threads\nnumpy    {:6.1} GFLOP/s", speed(0));
    for (side, name, target) in [(1, "default", 0.6), (2, "faer", 0.9)] {
        let ratio = median(rounds.iter().map(|round| round[side] / round[0]));
        let verdict = if ratio >= target { "met" } else { "MISSED" };
        println!(
            "{name:8} {:6.1} GFLOP/s  {ratio:.2} of numpy  >= {target} {verdict}",
            speed(side)
        );
    }
    Ok(())
}
