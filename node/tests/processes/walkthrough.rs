//! Runs the session in `docs/shell.md`, and compares what it prints.

use std::process::Command;

use crate::site::{Site, at_home, run};

#[test]
fn the_shell_walk_through_prints_what_it_shows() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/shell.md")).unwrap();
    let blocks = manual.split("```console\n").skip(1).filter_map(|block| block.split("```").next());
    let (mut script, mut shown) = (String::from("exec 2>&1\n"), String::new());
    for line in blocks.flat_map(str::lines) {
        match line.strip_prefix("$ ").or(line.strip_prefix("> ")) {
            Some(typed) => script += &format!("{typed}\n"),
            None => shown += &format!("{line}\n"),
        }
    }
    let (site, mut shell) = (Site::start(), Command::new("sh"));
    at_home(&mut shell, &site.home)
        .env("LINDA_NODES", site.address.to_string())
        .args(["-c", &script]);
    assert!(shown.lines().count() > 10);
    assert_eq!(run(&mut shell, b"").out, shown);
}
