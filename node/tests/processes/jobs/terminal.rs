//! What shows only on a terminal.

use std::fs::File;
use std::io::Read;
use std::process::Command;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::site::Site;

/// All that the command writes to a terminal of 80 by 24. `cue` runs once `marker` is among it.
fn on_a_terminal(mut command: Command, marker: &str, cue: impl FnOnce()) -> String {
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&screen).and_then(|()| unlockpt(&screen)).unwrap();
    let terminal =
        File::options().write(true).open(ptsname(&screen, []).unwrap().to_str().unwrap()).unwrap();
    tcsetwinsize(&terminal, Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 })
        .unwrap();
    let mut child = command
        .env("TERM", "xterm")
        .stdout(terminal.try_clone().unwrap())
        .stderr(terminal)
        .spawn()
        .unwrap();
    drop(command);
    let (mut screen, mut shown, mut buffer, mut cue) =
        (File::from(screen), Vec::new(), [0; 4096], Some(cue));
    while let Ok(len @ 1..) = screen.read(&mut buffer) {
        shown.extend(&buffer[..len]);
        cue.take_if(|_| String::from_utf8_lossy(&shown).contains(marker))
            .into_iter()
            .for_each(|cue| cue());
    }
    assert!(child.wait().unwrap().success());
    String::from_utf8(shown).unwrap()
}

#[test]
fn a_worker_shows_its_progress_and_ends_with_commands_that_work() {
    let site = Site::start();
    site.typed("seq 3 | linda out --tag job --file - --space kid");
    let script =
        r#"case $1 in 1) printf unended;; 2) exit 1;; 3) linda in '("go")' --space default;; esac"#;
    let worker = site.worker(
        &["--space", "kid", "--args", "--passthrough", "--attempts", "1", "--idle-exit"],
        script,
    );
    let progress = "1 done, 1 dead, 1 failed attempt; 1 running, 0 waiting";
    let shown = on_a_terminal(worker, progress, || _ = site.ok(&["out", "--tag", "go"]));
    assert!(shown.contains("unended") && shown.contains("linda: 2 done, 1 dead"), "{shown}");
    let suggested = |words| {
        shown.lines().find_map(|line| Some(site.typed(line.split_once(words)?.1.trim()))).unwrap()
    };
    assert_eq!(suggested("To see why:"), "(\"dead\", (\"job\", \"2\"), \"exit status 1\")\n");
    assert_eq!(suggested("To try again:"), "1\n");
}

#[test]
fn f3_a_load_says_how_many_it_stored() {
    let site = Site::start();
    site.write("jobs", "(1)\n(2)\n");
    assert_eq!(
        on_a_terminal(site.command(&["out", "--file", "jobs"]), "", || {}),
        "linda: stored 2 tuples\r\n"
    );
}
