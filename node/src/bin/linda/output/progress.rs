//! Progress, which shows only on a terminal.

use std::sync::OnceLock;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// With less, it is over before a bar could be read.
const MANY_TUPLES: u64 = 50_000;
const MANY_BYTES: u64 = 4 << 20;

/// The line that stays below all that is printed, if there is one.
static FOOTER: OnceLock<ProgressBar> = OnceLock::new();

fn bar(template: &str, total: u64, is_worth_it: bool) -> ProgressBar {
    if !is_worth_it {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    ProgressBar::new(total).with_style(style).with_finish(ProgressFinish::AndClear)
}

pub fn reading(bytes: u64) -> ProgressBar {
    bar("reading {bar:40} {bytes}/{total_bytes}", bytes, bytes >= MANY_BYTES)
}

pub fn storing(tuples: u64) -> ProgressBar {
    bar("storing {bar:40} {human_pos}/{human_len}", tuples, tuples >= MANY_TUPLES)
}

pub fn moving(tuples: u64) -> ProgressBar {
    bar("moving {bar:40} {human_pos}/{human_len}", tuples, tuples >= MANY_TUPLES)
}

/// Shows the time so far and `message`, until the footer is removed.
pub fn set_footer(message: String) {
    let footer = FOOTER.get_or_init(|| {
        let footer = bar("{spinner} {elapsed_precise} {wide_msg}", 0, true);
        footer.enable_steady_tick(Duration::from_millis(200));
        footer
    });
    footer.set_message(message);
}

pub fn remove_footer() {
    FOOTER.get().into_iter().for_each(ProgressBar::finish_and_clear);
}

pub fn has_footer() -> bool {
    FOOTER.get().is_some_and(|footer| !footer.is_finished())
}

/// Prints whole lines without running into the footer.
pub fn above_footer<T>(print: impl FnOnce() -> T) -> T {
    match FOOTER.get() {
        Some(footer) => footer.suspend(print),
        None => print(),
    }
}
