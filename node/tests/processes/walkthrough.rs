//! Runs the session in `docs/shell.md`, and compares what it prints.

use std::fs;
use std::path::Path;

use crate::site::{Build, Site, run};

/// Types the session of `manual` with the `linda` of `build`.
pub fn follow(manual: &Path, build: &Build, site: &Site) {
    let manual = fs::read_to_string(manual).unwrap();
    let blocks = manual.split("```console\n").skip(1).filter_map(|block| block.split("```").next());
    let (mut script, mut shown) = (String::from("exec 2>&1\n"), String::new());
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ").or(line.strip_prefix("> ")) {
            Some(typed) => script += &format!("{typed}\n"),
            None => shown += &format!("{line}\n"),
        }
    }
    let mut shell = build.command("sh", &site.home);
    shell.env("LINDA_NODES", site.address.to_string()).args(["-c", &script]);
    assert!(shown.lines().count() > 10);
    assert_eq!(run(&mut shell, b"").out, shown);
}

#[test]
fn the_shell_walk_through_prints_what_it_shows() {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/shell.md");
    follow(manual.as_ref(), &Build::today(), &Site::start());
}
