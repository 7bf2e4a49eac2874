//! `linda work` beside `xargs`, and the loading of long lists.

#![allow(dead_code, reason = "it borrows the tests' helpers, and needs only some")]

#[path = "../tests/processes/site.rs"]
mod site;

use std::io::Write;
use std::process::Stdio;
use std::time::Instant;

use self::site::{Build, Process, Site, run};

const JOBS: usize = 4000;
const ROUNDS: usize = 7;

fn durable() -> Site {
    let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    Site::serving(home, &["--listen", "127.0.0.1:0"])
}

fn lines(count: usize) -> String {
    (0..count).map(|n| format!("./logs/2026/server-{n}.log\n")).collect()
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn beside_xargs() {
    let (site, list) = (durable(), lines(JOBS));
    let rate = |command: &mut _, input: &str| {
        let began = Instant::now();
        assert_eq!(run(command, input.as_bytes()).status, 0);
        JOBS as f64 / began.elapsed().as_secs_f64()
    };
    let round = |_| {
        rate(&mut site.command(&["out", "--tag", "job", "--file", "-"]), &list);
        let ours = rate(
            &mut site.command(&[
                "work",
                r#"("job", ?)"#,
                "--jobs",
                "4",
                "--idle-exit",
                "--",
                "true",
            ]),
            "",
        );
        assert_eq!(site.ok(&["tags"]), "");
        (
            ours,
            rate(Build::today().command("xargs", &site.home).args(["-P4", "-n1", "true"]), &list),
        )
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    let of = |figure: fn(&(f64, f64)) -> f64| median(rounds.iter().map(figure).collect());
    let (ours, theirs, ratio) =
        (of(|round| round.0), of(|round| round.1), of(|round| round.0 / round.1));
    println!("work: {ours:.0} jobs/s; xargs: {theirs:.0}/s; ratio {ratio:.2}, target at least 0.5");
}

fn load(count: usize) {
    let (site, list, began) = (durable(), lines(count), Instant::now());
    let mut loader =
        Process::start(site.command(&["out", "--tag", "job", "--file", "-"]).stdin(Stdio::piped()));
    loader.child.stdin.take().unwrap().write_all(list.as_bytes()).unwrap();
    let mut peak = 0;
    while let Some(so_far) = loader.peak_memory() {
        peak = so_far;
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    assert!(loader.wait().success());
    println!("{count} lines: {:.1} s, {} MiB", began.elapsed().as_secs_f64(), peak >> 20);
    assert_eq!(site.ok(&["count"]), format!("{count}\n"));
}

fn main() {
    beside_xargs();
    [300_000, 1_000_000, 3_000_000].into_iter().for_each(load);
}
