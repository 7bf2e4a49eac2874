//! One backup of all groups, and replacing a group that is lost.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use tuplespace::{Error, Wait, template, tuple};

use super::{ballast, begin_slow_move, jobs, sorted};
use crate::deployment::Deployment;
use crate::fleet::{files, scale};
use crate::relay::Weather;
use crate::site::{self, Outcome, Site, eventually};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/backup-v4");

/// A cluster by itself, with what the `backup` holds.
fn restore(backup: impl AsRef<std::ffi::OsStr>) -> Site {
    let home = tempfile::tempdir().unwrap();
    let restored = site::run(site::linda(&home).arg("restore").arg(backup), b"");
    assert_eq!(restored.status, 0, "{}", restored.err);
    Site::serving(home, &["--listen", "127.0.0.1:0"])
}

/// Has ten jobs in each of `h` at home, `e` in the east, and `wide`, which is in both.
fn two_groups_in_use() -> Deployment {
    let groups = Deployment::start(&["home", "east"], &[]);
    groups.ok(&["space", "create", "wide", "--partitions", "4", "--key", "1"]);
    for name in ["h", "e", "wide"] {
        groups.space(name).out_each(jobs(10)).wait().unwrap();
    }
    groups.ok(&["space", "move", "e", "east"]);
    groups
}

#[test]
fn a_backup_during_a_copy_has_the_space_once_and_restores_to_one_cluster() -> Outcome {
    let groups = two_groups_in_use();
    groups.space("large").out_all(ballast()).wait()?;
    let fence = groups.space("e").claim(template!["job", _]).wait()?.fence();
    let mut command = begin_slow_move(&groups, "large", "east");
    groups.ok(&["backup", "saved"]);
    assert!(groups.listed("moving_to").contains_key("large"));
    groups.relays["east"].set(Weather::CLEAR);
    assert!(command.wait().success());

    let site = restore(groups.home.path().join("saved"));
    let open = |name| site.connect().space(name).wait().unwrap();
    assert!(sorted(&open("large")) == ballast());
    assert_eq!(["h", "e", "wide"].map(|name| sorted(&open(name))), [(); 3].map(|()| jobs(10)));
    assert!(open("e").claim(template!["job", _]).wait()?.fence() > fence);
    Ok(())
}

#[test]
fn every_backup_has_each_space_once_while_they_all_keep_moving() {
    let (groups, done) = (two_groups_in_use(), AtomicBool::new(false));
    let commands = ["e", "h", "wide/0"]
        .map(|space| ["home", "east"].map(|to| groups.command(&["space", "move", space, to])));
    let counts = thread::scope(|scope| {
        for mut moves in commands {
            let done = &done;
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    moves.iter_mut().for_each(|command| _ = site::run(command, b""));
                }
            });
        }
        let counts = Vec::from_iter((0..scale(8, 100)).map(|nth| {
            let backup = groups.run(&["backup", "saved"]).err;
            backup + &groups.run(&["restore", "saved", "--data", &format!("restored{nth}")]).err
        }));
        done.store(true, Ordering::Relaxed);
        counts
    });
    assert!(
        counts.iter().all(|said| said.contains("wrote") && said.contains("restored 30 tuples")),
        "{counts:#?}"
    );
}

/// Which share comes first depends on the clusters' random ids, so it takes several.
#[test]
fn a_cluster_that_was_admitted_and_never_joined_is_not_taken_for_home() {
    let mut groups = two_groups_in_use();
    for name in ["a", "b", "c", "d"] {
        // Its folder goes back to before it joined, as if the command had died halfway.
        groups.boot(name);
        groups.connect_to(name, "s").wait().unwrap();
        groups.kill(name);
        let unjoined = files(&groups.home.path().join(name));
        groups.add(name);
        groups.lose(name);
        for (path, bytes) in unjoined {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        groups.boot(name);
    }
    assert_eq!(groups.ok(&["group", "list"]).matches("has yet to join").count(), 4);
    groups.ok(&["backup", "saved"]);
    assert!(groups.run(&["restore", "saved"]).err.contains("restored 30 tuples"));
}

#[test]
fn a_lost_group_is_replaced_from_a_backup_and_what_had_left_it_stays_as_it_is() -> Outcome {
    for (lost, own, survivor) in [("east", "e", "home"), ("home", "h", "east")] {
        let mut groups = two_groups_in_use();
        groups.space("left").out(tuple!["stale"]).wait()?;
        groups.ok(&["space", "move", "left", lost]);
        groups.ok(&["backup", "saved"]);
        groups.ok(&["space", "move", "left", survivor]);
        groups.entry = survivor;
        groups.space("left").in_(template!["stale"]).wait()?;
        let client = groups.space(own);
        let claim = client.claim(template!["job", _]).wait()?;

        groups.boot("new");
        let new = groups.address("new");
        let replace = ["group", "replace", lost, &new, "--backup", "saved"];
        groups.assert_refused(&replace, 2, "still serves");
        groups.kill(lost);
        groups.assert_refused(
            &["group", "replace", lost, &new, "--backup", FIXTURE],
            2,
            "a backup of neither",
        );
        groups.ok(&replace);
        groups.ok(&replace);

        assert_eq!(
            ["h", "e", "wide"].map(|name| sorted(&groups.space(name))),
            [(); 3].map(|()| jobs(10))
        );
        assert_eq!(sorted(&groups.space("left")), []);
        assert!(groups.space(own).claim(template!["job", _]).wait()?.fence() > claim.fence());
        assert!(matches!(claim.consume().wait(), Err(Error::LeaseLost | Error::OutcomeUnknown(_))));

        // If it comes back after all, it learns of its successor and refers to that.
        groups.space(own).out(tuple!["newer"]).wait()?;
        groups.boot(lost);
        eventually(|| {
            let newer = groups
                .connect_to(lost, own)
                .wait()
                .and_then(|space| space.rdp(template!["newer"]).wait());
            matches!(newer, Ok(Some(_)))
        });
        groups.ok(&["backup", "again"]);
    }
    Ok(())
}

#[test]
fn a_space_that_was_on_its_way_to_a_lost_group_stays() -> Outcome {
    let mut groups = two_groups_in_use();
    let space = groups.space("large");
    space.out_all(ballast()).wait()?;
    drop(begin_slow_move(&groups, "large", "east"));
    groups.lose("east");
    groups.boot("new");
    groups.ok(&["group", "replace", "east", &groups.address("new"), "--empty"]);
    assert!(sorted(&space) == ballast());
    assert_eq!(sorted(&groups.space("e")), []);
    groups.ok(&["space", "move", "large", "east"]);
    assert!(sorted(&space) == ballast());
    Ok(())
}

#[test]
fn fences_rise_in_a_replacement_that_started_before_the_lost_groups_last_leader() -> Outcome {
    for (lost, own, survivor) in [("east", "e", "home"), ("home", "new", "east")] {
        let mut groups = two_groups_in_use();
        groups.ok(&["backup", "saved"]);
        groups.boot("spare");
        groups.connect_to("spare", "s").wait()?;
        groups.kill(lost);
        groups.boot(lost);
        groups.entry = survivor;
        let fence = |groups: &Deployment| {
            let space = groups.space(own);
            space.out(tuple!["job", 0]).wait()?;
            space.claim(template!["job", _]).wait().map(|claim| claim.fence())
        };
        let before = fence(&groups)?;
        groups.lose(lost);
        groups.ok(&["group", "replace", lost, &groups.address("spare"), "--backup", "saved"]);
        assert!(fence(&groups)? > before);
    }
    Ok(())
}

#[test]
fn a_replacement_changes_nothing_while_the_file_or_another_group_is_in_doubt() -> Outcome {
    let mut groups = two_groups_in_use();
    groups.add("west");
    groups.space("w").out_all(jobs(10)).wait()?;
    groups.ok(&["space", "move", "w", "west"]);
    groups.ok(&["backup", "saved"]);
    groups.ok(&["space", "move", "late", "west"]);
    groups.kill("home");
    groups.ok(&["backup", "of-home", "--data", "home"]);
    for name in ["home", "new-west", "new-east"] {
        groups.boot(name);
    }
    let (west, east) = (groups.address("new-west"), groups.address("new-east"));
    let replace = |file| ["group", "replace", "west", &west, "--backup", file];

    groups.kill("west");
    groups.assert_refused(&replace("of-home"), 2, "has none of the spaces of west");
    groups.kill("east");
    groups.assert_refused(&replace("saved"), 3, "--also-lost east");
    groups.boot("west");
    assert_eq!(sorted(&groups.space("w")), jobs(10));

    groups.kill("west");
    let said = groups.run(&[&replace("saved")[..], &["--also-lost", "east"]].concat());
    assert!(said.status == 0 && said.err.contains("begin empty: late"), "{said:?}");
    groups.ok(&["group", "replace", "east", &east, "--backup", "saved"]);
    for name in ["h", "e", "w", "wide"] {
        assert_eq!(sorted(&groups.space(name)), jobs(10));
    }
    Ok(())
}

#[test]
fn a_backup_of_format_4_restores_whole() -> Outcome {
    let site = restore(FIXTURE);
    for (name, partitions) in [("h", None), ("e", None), ("wide", Some(4))] {
        let space = site.connect().space(name).wait()?;
        assert_eq!((sorted(&space), space.partitions()), (jobs(10), partitions));
    }
    Ok(())
}

#[test]
#[ignore = "writes the fixtures of a new format; those of older ones must stay as they are"]
fn write_fixtures() {
    two_groups_in_use().ok(&["backup", FIXTURE]);
}
