//! Data folders that a node must refuse, and the one that every release must open.

use std::fs;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;
use tuplespace::patterns::bag::Bag;
use tuplespace::patterns::barrier::Barrier;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::patterns::rwlock::RwLock;
use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::{Space, Step, Tuple, Wait, template, tuple};

use crate::fleet::files;
use crate::site::{self, Outcome, Run, Site, linda, start, until};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

const EVERY_VALUE: &str = r#"("all", null, true, -7, 2.5, "é", x"00ff", (1), {"k": 1}, f64[1.0])"#;

pub fn serve(home: TempDir, options: &[&str]) -> Site {
    Site::serving(
        home,
        &[&["--listen", "127.0.0.1:0", "--snapshot-after", "2KiB"], options].concat(),
    )
}

/// A home with the folder `linda-data` of a stopped node, which has a snapshot and a compacted log.
pub fn used_home() -> TempDir {
    let site = serve(tempfile::tempdir().unwrap(), &[]);
    let space = site.space();
    for _ in 0..3 {
        (0..8).for_each(|n| space.out(tuple!["t", n, vec![7u8; 300]]).wait().unwrap());
        site.node.line_after("wrote a snapshot");
    }
    drop(space);
    site.stop()
}

/// Checks that `serve` ends with a complaint, and leaves the stored data as it was.
#[track_caller]
pub fn assert_refused(home: &TempDir, options: &[&str], expected: i32, cause: &str) {
    let stored =
        || Vec::from_iter(files(home.path()).into_iter().filter(|it| !it.0.ends_with("LOCK")));
    let before = stored();
    let Run { status, err, .. } =
        site::run(linda(home).args(["serve", "--listen", "127.0.0.1:0"]).args(options), b"");
    assert!(status == expected && err.contains(cause), "{status}: {err}");
    assert!(expected == 3 || stored() == before);
}

#[test]
fn a_folder_that_is_in_use_or_not_this_nodes_is_refused_untouched() -> Outcome {
    let site = serve(used_home(), &[]);
    assert_refused(&site.home, &[], 3, "in use by another process");
    let home = site.stop();
    assert_refused(&home, &["--id", "2"], 2, "belongs to node 1, not 2");
    assert_refused(
        &home,
        &["--id", "1", "--peers", "1=localhost:1,2=localhost:2"],
        2,
        "never had any of these peers",
    );
    assert_refused(&home, &["--id", "1", "--peers", "2=localhost:2"], 2, "must include this node");
    assert_refused(&home, &["--data", "."], 2, "is not a data folder");
    assert_refused(&home, &["--data", "linda-data/label"], 2, "is not a folder");
    let label = home.path().join("linda-data/label");
    fs::write(&label, fs::read_to_string(&label)?.replace("format 4", "format 5"))?;
    assert_refused(&home, &[], 2, "it has format 5");
    Ok(())
}

/// Leaves every kind of state in the snapshot, and then every kind of input in the log.
#[test]
#[ignore = "writes the fixtures of a new format; those of older ones must stay as they are"]
fn write_fixtures() -> Outcome {
    const HOUR: Duration = Duration::from_secs(3600);
    let site = serve(tempfile::tempdir()?, &[]);
    let space = site.connect_via(site.address).lease(Duration::from_secs(1)).wait()?;
    space.out(EVERY_VALUE.parse::<Tuple>()?).wait()?;
    Semaphore::open(&space, "semaphore", 2).wait()?;
    RwLock::open(&space, "rwlock").wait()?;
    Barrier::open(&space, "barrier", 1).wait()?;
    let bag: Bag<i64, i64> = Bag::create(&space, "bag").wait()?;
    bag.add_all([1, 2]).wait()?;
    bag.seal().wait()?;
    bag.next_task().wait()?.unwrap().finish(10).wait()?;
    let guard = Mutex::open(&space, "mutex").wait()?.lock().wait()?;
    space.out(tuple!["fence", guard.fence() as i64]).wait()?;
    let mut held = Vec::<Box<dyn std::any::Any>>::new();
    for part in ["snapshot", "log"] {
        let lease = space.lease().wait()?;
        space.out(tuple!["leased", part]).leased(&lease).wait()?;
        space.out(tuple!["delayed", part]).delay(HOUR).wait()?;
        space.out_all([("job", part, 1), ("job", part, 2)]).ttl(HOUR).wait()?;
        let claim = space.claim_for(template!["job", part, _], HOUR).wait()?;
        let watch = space.watch(template!["job", _, _]).wait()?;
        let regex: tuplespace::Template = r#"(/^never/, 1..)"#.parse()?;
        std::mem::forget(start(space.step(Step::new().holding(&lease).take(regex)).timeout(HOUR)));
        space.out_all((0..1100).map(|n| ("many", n))).leased(&lease).wait()?;
        let paged = space.watch(template!["many", _]).wait()?;
        space.in_(template!["many", 1099]).wait()?;
        assert_eq!(site.run(&["creds", "revoke", "--name", part]).status, 0);
        assert_eq!(
            site.run(&["space", "create", part, "--partitions", "3", "--key", "1"]).status,
            0
        );
        site.connect().space(part).wait()?.out_each((0..9).map(|n| ("keyed", n))).wait()?;
        held.push(Box::new((lease, claim, watch, paged)));
        if part == "snapshot" {
            site.node.output().count();
            space.out(tuple!["padding", vec![0u8; 40_000]]).ttl(Duration::ZERO).wait()?;
            site.node.line_after("wrote a snapshot");
        }
    }
    site.connect_via(site.address).space("other").wait()?.out(tuple![1]).wait()?;
    let Site { node, home, .. } = site;
    drop(node);
    copy(&home.path().join("linda-data"), &Path::new(FIXTURES).join("data-v4"))
}

fn copy(from: &Path, to: &Path) -> Outcome {
    for (path, bytes) in files(from).into_iter().filter(|(path, _)| !path.ends_with("LOCK")) {
        let path = to.join(path.strip_prefix(from)?);
        fs::create_dir_all(path.parent().unwrap())?;
        fs::write(path, bytes)?;
    }
    Ok(())
}

fn check_fixture(site: &Site) -> Outcome {
    let space: Space = site.space();
    // The client that wrote it is dead, so what it held comes back.
    until(&space, |left| left.claims.len() + left.waiters.len() + left.leases + left.watches == 0);
    assert_eq!(
        (space.inspect().wait()?.delayed, space.count(template!["leased", _]).wait()?),
        (2, 0)
    );
    assert_eq!(site.ok(&["list", r#"("all", ?, ?, ?, ?, ?, ?, ?, ?, ?)"#]).trim(), EVERY_VALUE);
    assert_eq!(site.ok(&["list", "--space", "other"]), "(1)\n");
    for (part, number, attempt) in
        [("snapshot", 1, 2), ("snapshot", 2, 1), ("log", 1, 2), ("log", 2, 1)]
    {
        let claim = space.claim(template!["job", _, _]).wait()?;
        assert_eq!((claim.tuple(), claim.attempt()), (&tuple!["job", part, number], attempt));
        claim.consume().wait()?;
    }
    let tags = space.inspect().wait()?.tags;
    let old_fence: u64 = space.rd(template!["fence", _]).wait()?.get(1)?;
    assert!(Mutex::open(&space, "mutex").wait()?.lock().wait()?.fence() > old_fence);
    assert_eq!(Semaphore::open(&space, "semaphore", 2).wait()?.available().wait()?, 2);
    RwLock::open(&space, "rwlock").wait()?.write().wait()?.unlock().wait()?;
    Barrier::open(&space, "barrier", 1).wait()?;
    assert_eq!(space.inspect().wait()?.tags, tags, "a pattern did not find its tuples");
    let bag: Bag<i64, i64> = Bag::join(&space, "bag").wait()?;
    bag.work(|task, _| Ok(10 * task)).wait()?;
    let results = std::iter::from_fn(|| bag.next_result().wait().unwrap()?.ok());
    assert_eq!(Vec::from_iter(results), [10, 20]);
    Ok(())
}

#[test]
fn a_data_folder_of_any_format_opens_whole_and_has_the_latest_from_then_on() -> Outcome {
    for fixture in ["data-v1", "data-v2", "data-v3", "data-v4"] {
        let home = tempfile::tempdir()?;
        copy(&Path::new(FIXTURES).join(fixture), &home.path().join("linda-data"))?;
        let site = serve(home, &[]);
        check_fixture(&site)?;
        let revoked = site.ok(&["creds", "revoked"]);
        assert_eq!(revoked.lines().count(), if fixture < "data-v3" { 0 } else { 2 });
        for name in ["snapshot", "log"].into_iter().filter(|_| fixture >= "data-v4") {
            let space = site.connect().space(name).wait()?;
            assert_eq!(
                (space.partitions(), space.count(template!["keyed", _]).wait()?),
                (Some(3), 9)
            );
        }
        let label = fs::read_to_string(site.home.path().join("linda-data/label"))?;
        assert!(label.starts_with("linda data folder, format 4\n"), "{label}");
    }
    Ok(())
}

#[test]
fn a_backup_of_format_1_restores_whole() -> Outcome {
    let home = tempfile::tempdir()?;
    assert_eq!(
        site::run(linda(&home).args(["restore", &format!("{FIXTURES}/backup-v1")]), b"").status,
        0
    );
    check_fixture(&serve(home, &[]))
}
