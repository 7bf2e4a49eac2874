//! Types the commands of `docs/clusters.md`. Each machine is a folder with a loopback address of its own.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use super::hosts::Host;
use crate::site::{self, Build, Outcome, Process, Run, eventually};

const MACHINES: [&str; 6] = ["admin", "node1", "node2", "node3", "node4", "node5"];

/// Copies to the folder of the machine that its last argument names.
const SCP: &str = "#!/bin/sh\n[ \"$1\" = -r ] && shift\nexec cp -r \"$1\" \"../${2%:}/\"\n";

struct Network {
    home: TempDir,
    /// What has been exported on each machine.
    exports: BTreeMap<String, String>,
    nodes: BTreeMap<String, Process>,
}

impl Network {
    fn new() -> std::io::Result<Self> {
        let (home, [.., high, low]) = (tempfile::tempdir()?, std::process::id().to_be_bytes());
        fs::write(home.path().join("scp"), SCP)?;
        fs::set_permissions(home.path().join("scp"), fs::Permissions::from_mode(0o755))?;
        let address = |name: &str| {
            let nth = MACHINES.iter().position(|machine| *machine == name).unwrap();
            format!("127.{}.{low}.{}", high | 0x80, nth + 1)
        };
        for machine in MACHINES {
            let host = Host::at(home.path().join(machine));
            MACHINES.iter().for_each(|name| host.set(name, &address(name)));
            host.set("address", &address(machine));
        }
        Ok(Self { home, exports: BTreeMap::new(), nodes: BTreeMap::new() })
    }

    fn shell(&self, machine: &str, script: &str) -> Command {
        let (folder, mut shell) =
            (self.home.path().join(machine), Build::today().command("sh", &self.home));
        let exports = self.exports.get(machine).map_or("", String::as_str);
        shell.args(["-c", &format!("PATH=$HOME:$PATH\n{exports}\n{script}")]).current_dir(&folder);
        Host::at(folder).runs(&mut shell);
        shell
    }

    /// Returns what it prints.
    fn type_in(&mut self, machine: &str, line: &str) -> String {
        let mut printed = String::new();
        if line == "^C" {
            let mut node = self.nodes.remove(machine).unwrap();
            node.signal(Signal::INT);
            assert!(node.wait().success());
        } else if line.starts_with("export ") {
            *self.exports.entry(machine.into()).or_default() += &format!("{line}\n");
        } else if line.starts_with("linda serve ") {
            let node = Process::start(&mut self.shell(machine, &format!("exec {line}")));
            node.line_after("listening on ");
            assert!(self.nodes.insert(machine.into(), node).is_none());
        } else {
            eventually(|| {
                let Run { status, out, err } = site::run(&mut self.shell(machine, line), b"");
                // The page says to run these again, and the first command may come before the election.
                let may_repeat = status == 4 && line.starts_with("linda cluster ")
                    || status == 3 && err.contains("unavailable");
                assert!(status == 0 || may_repeat, "{machine}$ {line}\n{status}: {err}");
                printed = out;
                status == 0
            });
        }
        printed
    }
}

#[test]
fn the_commands_of_the_page_on_clusters_work_as_they_are_printed() -> Outcome {
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/clusters.md"))?;
    assert!(!page.contains("```sh"), "every command must say where it is typed");
    let blocks = page.split("```console\n").skip(1).filter_map(|block| block.split("```").next());
    let (mut network, mut printed) = (Network::new()?, String::new());
    for line in blocks.flat_map(str::lines) {
        println!("{line}");
        let (machine, typed) = line.split_once("$ ").unwrap();
        printed += &network.type_in(machine, typed);
    }
    assert_eq!(printed.matches("(\"member\", ").count(), 3);
    assert!(printed.ends_with("(\"hello\", 1)\n"), "{printed}");
    Ok(())
}
