//! Seeing and removing delayed tuples, tags and whole spaces.

use std::fs::File;
use std::time::Duration;

use tuplespace::{Wait, template, tuple};

use super::{JOBS, site_with};
use crate::site::{Outcome, Site};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

#[test]
fn j10_delayed_tuples_can_be_listed_counted_and_drained() -> Outcome {
    let site = site_with(&["--max-space-bytes", "4MiB"]);
    let space = site.space();
    let batch =
        |n: i64| (0..1000).map(move |i| tuple![["job", "other"][i as usize % 2], n * 1000 + i]);
    let batches = (0..).take_while(|n| space.out_all(batch(*n)).delay(YEAR).wait().is_ok()).count();
    let listed = site.ok(&["list", JOBS, "--delayed"]);
    assert!(listed.lines().eq((0..batches * 500).map(|n| format!("(\"job\", {})", 2 * n))));

    // What cannot be printed goes back to its wait.
    let mut unprintable = site.command(&["drain", JOBS, "--delayed"]);
    assert_eq!(unprintable.stdout(File::open("/dev/null")?).output()?.status.code(), Some(3));
    assert_eq!(
        (site.count("?tuple"), site.ok(&["count", "--delayed"])),
        (0, format!("{}\n", batches * 1000))
    );
    assert_eq!(site.ok(&["drain", JOBS, "--delayed"]), listed);
    assert_eq!(site.ok(&["count", "--delayed"]), format!("{}\n", batches * 500));
    Ok(space.out_all(batch(0)).wait()?)
}

#[test]
fn j10_a_space_can_be_dropped_unless_somebody_holds_a_tuple_of_it() -> Outcome {
    let site = Site::start();
    let space = site.connect_via(site.address).space("full").wait()?;
    space.out(tuple!["later"]).delay(YEAR).wait()?;
    space.out_all([("job", 1), ("job", 2)]).wait()?;
    space.claim(template!["job", 1]).wait()?.release_after(YEAR).wait()?;
    let claim = space.claim(template!["job", 2]).wait()?;
    let spaces = site.ok(&["space", "list"]);
    assert!(spaces.starts_with(r#"("space", "full", "#) && spaces.lines().count() == 1, "{spaces}");
    site.refuses(&["space", "drop", "full"], 2, &["has 3 tuples", "--yes"]);
    site.refuses(&["space", "drop", "full", "--yes"], 3, &["in use"]);
    claim.release().wait()?;
    drop(space);
    site.ok(&["space", "drop", "full", "--yes"]);
    site.refuses(&["space", "drop", "full", "--yes"], 1, &["there is no space"]);
    site.assert_nothing_is_left();
    Ok(())
}

#[test]
fn tags_counts_the_ready_claimed_delayed_and_dead_jobs_of_each() -> Outcome {
    let site = Site::start();
    let space = site.space();
    site.add_jobs(7);
    site.work(&["--attempts", "1"], "false");
    space.out_all((0..6).map(|n| ("job", n))).wait()?;
    space.out_all([tuple!["job", 9], tuple![1]]).delay(YEAR).wait()?;
    space.claim(template!["job", _]).wait()?.release_after(YEAR).wait()?;
    let _claim = space.claim(template!["job", _]).wait()?;
    let counts = [
        r#"("tag", null, {"claimed": 0, "dead": 0, "delayed": 1, "ready": 0})"#,
        r#"("tag", "job", {"claimed": 1, "dead": 7, "delayed": 2, "ready": 4})"#,
    ];
    assert!(site.ok(&["tags"]).lines().eq(counts));
    Ok(())
}
