//! Alternating rounds, and the table of their results.

use anyhow::Result;
use hdrhistogram::Histogram;

use crate::workloads::Sample;

/// Seven, unless `ROUNDS` says otherwise.
fn rounds() -> Result<usize> {
    Ok(std::env::var("ROUNDS").map_or(Ok(7), |rounds| rounds.parse())?.max(1))
}

pub struct Row {
    pub what: &'static str,
    pub peer: &'static str,
    /// Our throughput over the peer's: the median of the rounds.
    pub ratio: f64,
    pub target: Option<f64>,
}

pub struct Table {
    pub rows: Vec<Row>,
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn rate(per_second: f64) -> String {
    match per_second {
        1e4.. => format!("{:.0} k/s", per_second / 1e3),
        1e3.. => format!("{:.1} k/s", per_second / 1e3),
        1e2.. => format!("{per_second:.0}/s"),
        _ => format!("{per_second:.2}/s"),
    }
}

fn time(nanos: u64) -> String {
    match nanos as f64 / 1e3 {
        micros @ 1e4.. => format!("{:.0} ms", micros / 1e3),
        micros @ 1e3.. => format!("{:.1} ms", micros / 1e3),
        micros => format!("{micros:.0} µs"),
    }
}

fn cells(samples: &[Sample]) -> Result<String> {
    let mut all = Histogram::<u64>::new(3)?;
    samples.iter().try_for_each(|sample| all.add(&sample.latencies))?;
    let [p50, p99] = [0.5, 0.99].map(|quantile| time(all.value_at_quantile(quantile)));
    Ok(format!("{} | {p50} | {p99}", rate(median(samples.iter().map(|it| it.per_second)))))
}

impl Table {
    pub fn new() -> Self {
        println!(
            "| Workload | Ours | Our p50 | Our p99 | Peer | Peer's | Its p50 | Its p99 | Ratio | Target |"
        );
        println!("|---|--:|--:|--:|---|--:|--:|--:|--:|---|");
        Self { rows: Vec::new() }
    }

    /// Runs the two in turn, so that a noisy moment hits both, after a round each to warm up.
    pub async fn compare(
        &mut self,
        (what, peer, target): (&'static str, &'static str, Option<f64>),
        mut run_ours: impl AsyncFnMut() -> Result<Sample>,
        mut run_theirs: impl AsyncFnMut() -> Result<Sample>,
    ) -> Result<()> {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..=rounds()? {
            ours.push(run_ours().await?);
            theirs.push(run_theirs().await?);
        }
        let (ours, theirs) = (&ours[1..], &theirs[1..]);
        let ratio = median(ours.iter().zip(theirs).map(|(a, b)| a.per_second / b.per_second));
        let verdict = match target {
            Some(target) if ratio >= target => format!("≥ {target:.2}, met"),
            Some(target) => format!("≥ {target:.2}, **missed**"),
            None => String::new(),
        };
        println!(
            "| {what} | {} | {peer} | {} | {ratio:.2} | {verdict} |",
            cells(ours)?,
            cells(theirs)?
        );
        self.rows.push(Row { what, peer, ratio, target });
        Ok(())
    }
}
