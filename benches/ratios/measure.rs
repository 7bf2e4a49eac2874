//! Comparing two things in one run, and printing the result.

use std::fmt;
use std::time::Instant;

const ROUNDS: usize = 15;

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

/// Nanoseconds for each of `count` calls of `operation`.
pub fn each(count: i64, mut operation: impl FnMut(i64)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(&mut operation);
    start.elapsed().as_nanos() as f64 / count as f64
}

/// Runs the two in alternation, so that a noisy moment hits both, and prints the medians.
pub fn compare(
    name: &str,
    unit: &str,
    target: Target,
    mut ours: impl FnMut() -> f64,
    mut base: impl FnMut() -> f64,
) {
    let _warm_up = (ours(), base());
    let rounds: Vec<_> = (0..ROUNDS).map(|_| (ours(), base())).collect();
    let median = |of: fn(&(f64, f64)) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(of).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    let (ours, base) = (median(|round| round.0), median(|round| round.1));
    let figures = format!("{ours:.1} / {base:.1} {unit}");
    report(name, &figures, median(|round| round.0 / round.1), target);
}

pub fn report(name: &str, figures: &str, result: f64, target: Target) {
    let verdict = match target {
        Target::AtMost(most) if result > most => "MISSED",
        Target::AtLeast(least) if result < least => "MISSED",
        Target::None => "",
        _ => "met",
    };
    println!("{name:<58} {figures:>24} {result:>7.2}  {:<8} {verdict}", target.to_string());
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(most) => write!(f, "<= {most}"),
            Self::AtLeast(least) => write!(f, ">= {least}"),
            Self::None => Ok(()),
        }
    }
}
