//! Groups of one node each, in processes of their own. Each is known by the address of a relay.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use tempfile::TempDir;
use tuplespace::{Connect, Credentials, Map, Space, Tuple, Value, Wait};

use crate::relay::Relay;
use crate::site::{self, Build, Process, Run, deadline};

type Name = &'static str;

pub struct Deployment {
    pub running: BTreeMap<Name, Process>,
    pub relays: BTreeMap<Name, Relay>,
    /// The group that commands and clients name.
    pub entry: Name,
    /// What a node runs, and with what options, when it is next started.
    pub build: Build,
    pub options: Vec<&'static str>,
    pub home: TempDir,
    _watchdog: mpsc::Sender<()>,
}

impl Deployment {
    /// The first of `names` is home.
    pub fn start(names: &[Name], options: &[&'static str]) -> Self {
        let ((watchdog, ended), test) =
            (mpsc::channel(), thread::current().name().map(String::from));
        thread::spawn(move || {
            if ended.recv_timeout(2 * deadline()) == Err(RecvTimeoutError::Timeout) {
                site::abort(&format!("{test:?} hangs"));
            }
        });
        let mut groups = Self {
            running: BTreeMap::new(),
            relays: BTreeMap::new(),
            entry: names[0],
            build: Build::today(),
            options: options.into(),
            home: tempfile::tempdir().unwrap(),
            _watchdog: watchdog,
        };
        groups.boot(names[0]);
        names[1..].iter().for_each(|name| groups.add(name));
        groups
    }

    pub fn address(&self, name: Name) -> String {
        self.relays[name].address.to_string()
    }

    /// Starts a node on its folder, which the first time is new.
    pub fn boot(&mut self, name: Name) {
        self.relays.entry(name).or_insert_with(|| Relay::to(None));
        let mut serve = self.build.linda(&self.home);
        serve.args(["serve", "--listen", "127.0.0.1:0", "--id", "1", "--data", name]);
        serve.args(["--peers", &format!("1={}", self.address(name))]).args(&self.options);
        let node = Process::start(&mut serve);
        self.relays[name].point(node.line_after("listening on ").parse().ok(), Default::default());
        self.running.insert(name, node);
    }

    pub fn add(&mut self, name: Name) {
        self.boot(name);
        site::eventually(|| self.run(&["group", "add", name, &self.address(name)]).status == 0);
    }

    pub fn kill(&mut self, name: Name) {
        self.relays[name].point(None, Default::default());
        let node = self.running.remove(name).unwrap();
        node.output().for_each(|line| println!("{name}: {line}"));
    }

    /// Kills it, and takes its folder away.
    pub fn lose(&mut self, name: Name) {
        self.kill(name);
        fs::remove_dir_all(self.home.path().join(name)).unwrap();
    }

    pub fn connect_to(&self, group: Name, space: &str) -> Connect {
        let admin = Credentials::from_file(site::creds(&self.home).join("admin.pem")).unwrap();
        let connect = Space::connect(self.address(group)).credentials(admin).space(space);
        connect.lease(deadline()).timeout(deadline())
    }

    pub fn space(&self, name: &str) -> Space {
        self.connect_to(self.entry, name).wait().unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = site::linda(&self.home);
        command.env("LINDA_NODES", self.address(self.entry)).args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        site::run(&mut self.command(arguments), b"")
    }

    /// The output of a run that must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let Run { status, out, err } = self.run(arguments);
        assert_eq!(status, 0, "{arguments:?}: {err}");
        out
    }

    #[track_caller]
    pub fn assert_refused(&self, arguments: &[&str], expected: i32, cause: &str) {
        let Run { status, err, .. } = self.run(arguments);
        assert!(status == expected && err.contains(cause), "{arguments:?} gave {status}: {err}");
    }

    /// One of the facts that `linda space list` has of each space.
    pub fn listed(&self, fact: &str) -> BTreeMap<String, Value> {
        let out = self.ok(&["space", "list"]);
        let lines = out.lines().map(|line| line.parse::<Tuple>().unwrap());
        let of_line =
            |line: Tuple| Some((line.get(1).ok()?, line.get::<&Map>(2).ok()?.get(fact)?.clone()));
        lines.filter(|line| line.tag() == Some("space")).filter_map(of_line).collect()
    }
}

impl Drop for Deployment {
    fn drop(&mut self) {
        for (name, node) in self.running.iter().filter(|_| thread::panicking()) {
            node.output().for_each(|line| println!("{name}: {line}"));
        }
    }
}
