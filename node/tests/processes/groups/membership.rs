//! `linda group add` and `remove`, and credentials across groups.

use tuplespace::{Credentials, Error, Wait, template, tuple};

use super::{ballast, begin_slow_move, jobs, sorted};
use crate::deployment::Deployment;
use crate::monitoring::{get, metrics_address};
use crate::site::{self, Outcome, eventually, start, waiters};

#[test]
fn only_an_empty_cluster_may_join_and_only_once() -> Outcome {
    let mut groups = Deployment::start(&["home", "east"], &[]);
    groups.boot("used");
    groups.connect_to("used", "s").wait()?.out(tuple![1]).wait()?;
    let [home, east, used] = ["home", "east", "used"].map(|name| groups.address(name));
    groups.ok(&["group", "add", "east", &east]);
    for (name, nodes, cause) in [
        ("used", &used[..], "only an empty cluster may join"),
        ("west", &east, "is the group east already"),
        ("west", &home, "home is the first group"),
        ("home", &east, "home is the first group"),
        ("a b", &east, "name"),
    ] {
        groups.assert_refused(&["group", "add", name, nodes], 2, cause);
    }
    groups.assert_refused(&["group", "remove", "home"], 2, "cannot be removed");
    assert_eq!(groups.ok(&["group", "list"]).lines().count(), 2);
    Ok(())
}

#[test]
fn a_group_leaves_while_its_spaces_are_in_use() -> Outcome {
    let mut groups = Deployment::start(&["home", "east"], &[]);
    groups.ok(&["space", "create", "wide", "--partitions", "2"]);
    groups.ok(&["space", "move", "s", "east"]);
    let (space, wide) = (groups.space("s"), groups.space("wide"));
    wide.out_each(jobs(10)).wait()?;
    let blocked = start(space.in_(template!["cue"]));
    waiters(&space, 1);
    groups.ok(&["group", "remove", "east"]);
    groups.ok(&["group", "remove", "east"]);
    groups.connect_to("east", "s").wait()?.out(tuple!["cue"]).wait()?;
    blocked.wait()?;
    groups.lose("east");
    assert_eq!(sorted(&wide), jobs(10));
    assert_eq!(groups.ok(&["group", "list"]).lines().count(), 1);
    groups.add("east");
    groups.ok(&["space", "move", "wide/1", "east"]);
    assert_eq!(sorted(&wide), jobs(10));
    Ok(())
}

#[test]
fn a_revocation_reaches_every_group_even_one_that_was_down_or_joins_later() -> Outcome {
    let mut groups = Deployment::start(&["home", "east"], &[]);
    let folder = site::creds(&groups.home);
    let path = folder.join("worker.pem");
    groups.ok(&[
        "creds",
        "issue",
        folder.to_str().unwrap(),
        "worker",
        "--role",
        "write",
        "--space",
        "wide",
    ]);
    groups.ok(&["space", "create", "wide", "--partitions", "2"]);
    let worker = Credentials::from_file(&path)?;
    let open = |groups: &Deployment, group, space| {
        groups.connect_to(group, space).credentials(worker.clone()).wait()
    };
    open(&groups, "home", "wide")?.out_each(jobs(2)).wait()?;
    assert!(matches!(open(&groups, "home", "other"), Err(Error::Denied(_))));
    groups.assert_refused(
        &["space", "move", "wide/0", "east", "--creds", path.to_str().unwrap()],
        3,
        "admin",
    );

    groups.kill("east");
    assert!(groups.run(&["creds", "revoke", "--name", "worker"]).err.contains("east"));
    groups.boot("east");
    eventually(|| matches!(open(&groups, "east", "wide/1"), Err(Error::Denied(_))));
    groups.add("west");
    groups.ok(&["space", "move", "wide/0", "west"]);
    assert!(matches!(open(&groups, "west", "wide/0"), Err(Error::Denied(_))));
    Ok(())
}

#[test]
fn status_and_metrics_show_the_groups_and_a_move() -> Outcome {
    let groups = Deployment::start(&["home", "east"], &["--metrics", "127.0.0.1:0"]);
    let address = metrics_address(&groups.running["home"]);
    groups.space("s").out_all(ballast()).wait()?;
    let _command = begin_slow_move(&groups, "s", "east");
    let (status, metrics) = (groups.ok(&["status"]), get(&address, "/metrics").1);
    for part in [r#"("group", "home""#, r#"("group", "east""#, r#""moving_to": "east""#] {
        assert!(status.contains(part), "{part} in {status}");
    }
    for line in [
        r#"linda_group_info{group="home"} 1"#,
        "linda_groups 2",
        r#"linda_moving_spaces{state="leaving"} 1"#,
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
    Ok(())
}
