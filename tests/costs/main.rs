//! The table of costs in `docs/performance.md`, checked by counting the engine's work among n and
//! among 100 times as many.
#![cfg(debug_assertions)]

mod crowd;
mod operations;
mod patterns;

use tuplespace::{Limits, Result, Space};
use tuplespace_core::engine::work;

const N: i64 = 50;

/// One row of the table: its first two cells, and the work that it takes among this many.
type Case = (&'static str, &'static str, fn(&Space, i64) -> Result<usize>);

/// The work of ten rounds, after three that may build indexes.
fn rounds(mut round: impl FnMut() -> Result<()>) -> Result<usize> {
    (0..3).try_for_each(|_| round())?;
    once(|| (0..10).try_for_each(|_| round()))
}

fn once(action: impl FnOnce() -> Result<()>) -> Result<usize> {
    let mut outcome = Ok(());
    let work = work::of(|| outcome = action());
    outcome.map(|()| work)
}

/// Whether work that grows from `small` to `large` is as `cost` says. An operation that the engine
/// serves without looking at anything counts nothing.
fn fits(cost: &str, small: usize, large: usize) -> bool {
    let growth = large as f64 / small.max(1) as f64;
    match cost {
        "Constant" => growth <= 1.25,
        "Logarithmic" => growth <= 10.0,
        "Linear" => (20.0..=150.0).contains(&growth),
        _ => false,
    }
}

fn documented() -> Vec<[&'static str; 3]> {
    let (_, section) =
        include_str!("../../docs/performance.md").split_once("| Operation | Among").unwrap();
    let rows = section.lines().skip(2).take_while(|line| line.starts_with('|'));
    let cells = |row: &'static str| {
        Vec::from_iter(row.split(" | ").map(|cell| cell.trim_matches([' ', '|'])))
    };
    rows.map(|row| cells(row).try_into().unwrap()).collect()
}

fn check(cases: &[Case]) {
    let (table, mut wrong) = (documented(), Vec::new());
    for (operation, among, measure) in cases {
        let row = table.iter().find(|row| row[..2] == [*operation, *among]);
        let [.., cost] = row.unwrap_or_else(|| panic!("no row for {operation} among {among}"));
        let space = || Space::with_limits(Limits::default().watches(usize::MAX));
        let [small, large] = [N, 100 * N].map(|n| measure(&space(), n).unwrap());
        let figures = format!("{operation} among {among}: {small}, then {large}");
        println!("{figures}");
        wrong.extend((!fits(cost, small, large)).then_some(figures));
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn operations_cost_what_the_docs_say() {
    check(operations::CASES);
}

#[test]
fn patterns_cost_what_the_docs_say() {
    check(patterns::CASES);
}

#[test]
fn every_row_of_the_docs_is_measured() {
    assert_eq!(documented().len(), operations::CASES.len() + patterns::CASES.len());
}

#[test]
fn a_scan_passes_for_nothing_but_linear() {
    let (.., scan) = operations::CASES.iter().find(|case| case.0 == "A read by a regex").unwrap();
    let [small, large] = [N, 100 * N].map(|n| scan(&Space::new(), n).unwrap());
    let verdicts = ["Constant", "Logarithmic", "Linear"].map(|cost| fits(cost, small, large));
    assert_eq!(verdicts, [false, false, true]);
    assert!(!fits("Linear", small, 100 * large));
}
