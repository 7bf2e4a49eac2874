//! Queues and locks as ordinary scripts use them.

mod flags;
mod lists;
mod locks;
mod scripts;
mod spaces;
mod terminal;
mod typing;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::site::{Build, Process, Run, Site, run};

const JOBS: &str = r#"("job", ?)"#;
const DEAD: &str = r#"("dead", ?, ?)"#;

impl Site {
    fn bash(&self, script: &str) -> Command {
        let mut bash = Build::today().command("bash", &self.home);
        bash.env("LINDA_NODES", self.address.to_string()).args(["-c", script]);
        bash
    }

    /// What a script prints, which must succeed.
    #[track_caller]
    fn typed(&self, script: &str) -> String {
        let Run { status, out, err } = run(&mut self.bash(&format!("set -e\n{script}")), b"");
        assert_eq!(status, 0, "{script}\n{out}{err}");
        out
    }

    fn worker(&self, options: &[&str], script: &str) -> Command {
        self.command(&[&["work", JOBS], options, &["--", "bash", "-c", script, "job"]].concat())
    }

    /// Runs a worker until the queue is idle, and returns its standard error.
    #[track_caller]
    fn work(&self, options: &[&str], script: &str) -> String {
        let Run { status, err, .. } =
            run(&mut self.worker(&[options, &["--idle-exit"]].concat(), script), b"");
        assert_eq!(status, 0, "{err}");
        err
    }

    fn spawn(&self, arguments: &[&str]) -> Process {
        Process::start(&mut self.command(arguments))
    }

    fn add_jobs(&self, count: usize) {
        self.typed(&format!("seq {count} | sed 's/.*/(\"job\", &)/' | linda out --file -"));
    }

    fn count(&self, template: &str) -> usize {
        self.ok(&["count", template]).trim().parse().unwrap()
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.home.path().join(name)).unwrap_or_default()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.home.path().join(name);
        fs::write(&path, contents).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], status: i32, words: &[&str]) {
        let run = self.run(arguments);
        assert!(
            run.status == status && words.iter().all(|words| run.err.contains(words)),
            "{arguments:?}: {run:?}"
        );
    }
}

fn site_with(options: &[&str]) -> Site {
    Site::with(tempfile::tempdir().unwrap(), &[&["--listen", "127.0.0.1:0"], options].concat())
}
