//! A cluster of node processes. Each is known by the address of a relay, so its links can be cut.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{env, fs, thread};

use rustix::process::Signal;
use tempfile::TempDir;
use tuplespace::{Connect, Credentials, Map, Space, Tuple, Value, Wait};

use crate::relay::{Relay, Weather};
use crate::site::{self, Build, Process, Run, deadline, eventually, linda};

pub const FOUNDERS: [u32; 3] = [1, 2, 3];
pub const IDS: RangeInclusive<u32> = 1..=5;

/// Longer than any outage that a test brings about.
const PATIENT_LEASE: Duration = Duration::from_secs(40);

/// `short`, unless `LONG` is set.
pub fn scale<T>(short: T, long: T) -> T {
    if env::var_os("LONG").is_some() { long } else { short }
}

type Adjust = Arc<dyn Fn(&mut Command, &Path) + Send + Sync>;

pub struct Fleet {
    running: BTreeMap<u32, (Process, SocketAddr)>,
    pub relays: BTreeMap<u32, Relay>,
    /// Those by which members were known before they moved. Their ports must not become anybody's.
    former: BTreeMap<u32, Relay>,
    /// What the relays' addresses begin with.
    host: &'static str,
    /// The directions in which nothing gets from one node to another.
    cuts: BTreeSet<(u32, u32)>,
    /// Between two nodes, in place of the general weather.
    links: BTreeMap<BTreeSet<u32>, Weather>,
    weather: Weather,
    /// Those that have joined, and not founded the cluster.
    joiners: BTreeSet<u32>,
    adjust: Adjust,
    /// What a node runs when it is next started.
    pub build: Build,
    pub home: TempDir,
    /// Its name in a deployment.
    pub group: &'static str,
    _watchdog: mpsc::Sender<()>,
}

/// What `linda status` says of the cluster.
#[derive(Debug)]
pub struct Status {
    pub cluster: Map,
    pub members: BTreeMap<u32, Map>,
}

impl Status {
    pub fn number(&self, what: &str) -> Option<u32> {
        if let Value::Int(number) = self.cluster.get(what)? { Some(*number as u32) } else { None }
    }
}

impl Fleet {
    pub fn start() -> Self {
        Self::with(|_, _| {})
    }

    /// Its nodes take a snapshot after little log.
    pub fn compacting() -> Self {
        Self::compacting_on(Build::today())
    }

    pub fn compacting_on(build: Build) -> Self {
        Self::of(build, "127.0.0.1", |serve, _| _ = serve.args(["--snapshot-after", "16KiB"]))
    }

    /// `adjust` gets each `serve` command, and its data folder.
    pub fn with(adjust: impl Fn(&mut Command, &Path) + Send + Sync + 'static) -> Self {
        Self::of(Build::today(), "127.0.0.1", adjust)
    }

    /// Its members know each other by a host name.
    pub fn by_name(adjust: impl Fn(&mut Command, &Path) + Send + Sync + 'static) -> Self {
        Self::of(Build::today(), "localhost", adjust)
    }

    /// Starts a second cluster like this one, with the same authority, and makes it a group.
    pub fn with_group(&self, group: &'static str) -> Self {
        let (home, creds) = (tempfile::tempdir().unwrap(), site::creds(&self.home));
        fs::create_dir_all(site::creds(&home)).unwrap();
        for path in files(&creds).keys() {
            fs::copy(path, site::creds(&home).join(path.file_name().unwrap())).unwrap();
        }
        let other =
            Self::in_home(home, group, self.build.clone(), self.host, Arc::clone(&self.adjust));
        self.order(&["group", "add", group, &other.nodes()]);
        // Each group has the space of its own name.
        self.order(&["space", "move", group, group]);
        other
    }

    fn of(
        build: Build,
        host: &'static str,
        adjust: impl Fn(&mut Command, &Path) + Send + Sync + 'static,
    ) -> Self {
        Self::in_home(tempfile::tempdir().unwrap(), "home", build, host, Arc::new(adjust))
    }

    fn in_home(
        home: TempDir,
        group: &'static str,
        build: Build,
        host: &'static str,
        adjust: Adjust,
    ) -> Self {
        let (watchdog, ended) = mpsc::channel();
        let test = thread::current().name().map(String::from);
        thread::spawn(move || {
            if ended.recv_timeout(scale(2, 6) * deadline()) == Err(RecvTimeoutError::Timeout) {
                site::abort(&format!("{test:?} hangs"));
            }
        });
        let mut fleet = Self {
            running: BTreeMap::new(),
            relays: IDS.map(|id| (id, Relay::to(None))).collect(),
            former: BTreeMap::new(),
            host,
            cuts: BTreeSet::new(),
            links: BTreeMap::new(),
            weather: Weather::CLEAR,
            joiners: BTreeSet::new(),
            adjust,
            build,
            home,
            group,
            _watchdog: watchdog,
        };
        FOUNDERS.into_iter().for_each(|id| fleet.boot(id));
        fleet.settled();
        fleet
    }

    pub fn data(&self, id: u32) -> PathBuf {
        self.home.path().join(format!("node-{id}"))
    }

    pub fn address(&self, id: u32) -> String {
        format!("{}:{}", self.host, self.relays[&id].address.port())
    }

    /// Gives a node that is down another address.
    pub fn relocate(&mut self, id: u32) {
        let new = self.former.remove(&id).unwrap_or_else(|| Relay::to(None));
        self.former.extend(self.relays.insert(id, new).map(|old| (id, old)));
    }

    pub fn nodes(&self) -> String {
        Vec::from_iter(IDS.map(|id| self.address(id))).join(",")
    }

    pub fn serve(&self, id: u32) -> Command {
        let mut serve = self.build.linda(&self.home);
        serve.args(["serve", "--listen", "127.0.0.1:0", "--id", &id.to_string(), "--data"]);
        serve.arg(self.data(id));
        if self.joiners.contains(&id) {
            serve.arg("--join")
        } else {
            serve.args([
                "--peers",
                &FOUNDERS.map(|id| format!("{id}={}", self.address(id))).join(","),
            ])
        };
        (self.adjust)(&mut serve, &self.data(id));
        serve
    }

    pub fn boot(&mut self, id: u32) {
        let node = Process::start(&mut self.serve(id));
        let address = node.line_after("listening on ").parse().unwrap();
        assert!(self.running.insert(id, (node, address)).is_none());
        self.rewire();
    }

    pub fn process(&self, id: u32) -> &Process {
        &self.running[&id].0
    }

    /// Where it really is.
    pub fn listening(&self, id: u32) -> SocketAddr {
        self.running[&id].1
    }

    /// Ends a node with `signal`, and checks that it had not ended by itself.
    pub fn stop(&mut self, id: u32, signal: Signal) {
        self.process(id).signal(signal);
        let mut node = self.running.remove(&id).unwrap().0;
        // A leader needs its links in order to hand over.
        if signal == Signal::KILL {
            self.rewire();
        }
        let status = node.wait();
        self.rewire();
        node.output().for_each(|line| println!("{} node {id}: {line}", self.group));
        assert_eq!(status.code(), (signal == Signal::TERM).then_some(0), "node {id}");
    }

    pub fn kill(&mut self, id: u32) {
        self.stop(id, Signal::KILL);
    }

    pub fn up(&self) -> Vec<u32> {
        self.running.keys().copied().collect()
    }

    /// Kills every node, and then starts them all.
    pub fn restart_all(&mut self) {
        let all = self.up();
        all.iter().for_each(|id| self.kill(*id));
        all.iter().for_each(|id| self.boot(*id));
    }

    /// Starts a node with an empty folder.
    pub fn boot_to_join(&mut self, id: u32) {
        _ = fs::remove_dir_all(self.data(id));
        self.joiners.insert(id);
        self.boot(id);
    }

    pub fn enlist(&mut self, id: u32) {
        self.boot_to_join(id);
        self.order(&["cluster", "add", &id.to_string(), &self.address(id)]);
    }

    pub fn dismiss(&mut self, id: u32) {
        eventually(|| {
            let Run { status, err, .. } = self.run(&["cluster", "remove", &id.to_string()]);
            status == 0 || err.contains("there is no node")
        });
    }

    /// Runs a command that, as its manual says, is to be repeated if an election gets in its way.
    pub fn order(&self, arguments: &[&str]) {
        eventually(|| {
            let Run { status, err, .. } = self.run(arguments);
            print!("{arguments:?}: {err}");
            assert!(matches!(status, 0 | 3 | 4));
            status == 0
        });
    }

    pub fn cut(&mut self, from: u32, to: u32) {
        self.cuts.insert((from, to));
        self.rewire();
    }

    /// Cuts it off from the other nodes, but not from clients.
    pub fn isolate(&mut self, id: u32) {
        self.cuts.extend(IDS.flat_map(|other| [(id, other), (other, id)]));
        self.rewire();
    }

    pub fn set_weather(&mut self, among_nodes: Weather, for_clients: Weather) {
        self.weather = among_nodes;
        self.relays.values().for_each(|relay| relay.set(for_clients));
        self.rewire();
    }

    pub fn weather(&self) -> Weather {
        self.weather
    }

    pub fn set_link(&mut self, one: u32, other: u32, weather: Weather) {
        self.links.insert([one, other].into(), weather);
        self.rewire();
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
        self.links.clear();
        self.set_weather(Weather::CLEAR, Weather::CLEAR);
    }

    /// A node sends from the address that it listens on, which is how a relay tells it from clients.
    fn rewire(&self) {
        for (&id, relay) in &self.relays {
            let links = self.running.iter().map(|(&sender, (_, address))| {
                let ways = [(sender, id), (id, sender)];
                let weather = *self.links.get(&[sender, id].into()).unwrap_or(&self.weather);
                let loss = [0, 1].map(|way| {
                    if self.cuts.contains(&ways[way]) { 1.0 } else { weather.loss[way] }
                });
                (*address, Weather { loss, ..weather })
            });
            relay.point(self.running.get(&id).map(|(_, address)| *address), links.collect());
        }
    }

    pub fn admin(&self) -> Credentials {
        Credentials::from_file(site::creds(&self.home).join("admin.pem")).unwrap()
    }

    pub fn connect_to(&self, nodes: &str) -> Connect {
        Space::connect(nodes).credentials(self.admin()).lease(PATIENT_LEASE).timeout(deadline())
    }

    pub fn space(&self) -> Space {
        self.connect_to(&self.nodes()).wait().unwrap()
    }

    pub fn cast(&self, role: &str) -> Process {
        site::cast(role, &self.nodes(), &self.home)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = linda(&self.home);
        command.env("LINDA_NODES", self.nodes()).args(arguments);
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

    pub fn term(&self) -> u32 {
        let mut term = None;
        eventually(|| {
            let status = self.status();
            term = status.number("leader").and(status.number("term"));
            term.is_some()
        });
        term.unwrap()
    }

    pub fn status(&self) -> Status {
        let mut status = Status { cluster: Map::default(), members: BTreeMap::new() };
        let mut is_own = true;
        for line in self.run(&["status"]).out.lines().map(|line| line.parse::<Tuple>().unwrap()) {
            match line.get(0).unwrap() {
                "group" => is_own = line.get(1) == Ok(self.group),
                _ if !is_own => {}
                "cluster" => status.cluster = line.get(2).unwrap(),
                "member" => _ = status.members.insert(line.get(1).unwrap(), line.get(2).unwrap()),
                _ => {}
            }
        }
        status
    }

    pub fn leader(&self) -> u32 {
        let mut leader = None;
        eventually(|| {
            leader = self.status().number("leader").filter(|id| self.running.contains_key(id));
            leader.is_some()
        });
        leader.unwrap()
    }

    pub fn follower(&self) -> u32 {
        let leader = self.leader();
        self.up().into_iter().find(|id| *id != leader).unwrap()
    }

    /// Waits until every member has hashed its state at one index, and checks that they agree.
    pub fn settled(&self) -> Status {
        let mut settled = None;
        eventually(|| {
            let status = self.status();
            let hashes =
                BTreeSet::from_iter(status.members.values().map(|it| it.get("hash").cloned()));
            let is_whole = !hashes.is_empty() && !hashes.contains(&Some(Value::Null));
            assert!(!is_whole || hashes.len() == 1, "the replicas differ: {status:?}");
            settled = Some(status);
            is_whole
        });
        settled.unwrap()
    }

    /// The checks that end every fault test, once its tuples have been counted and taken.
    pub fn assert_nothing_is_left(&self) {
        site::assert_nothing_is_left(|| self.space());
        self.settled();
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for (id, (node, _)) in &self.running {
            node.output().for_each(|line| println!("{} node {id}: {line}", self.group));
        }
    }
}

/// Every file under `folder`, with its contents.
pub fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let contents = |path: PathBuf| {
        if path.is_dir() {
            return files(&path);
        }
        // A running node may remove one meanwhile.
        fs::read(&path).map(|bytes| (path, bytes)).into_iter().collect()
    };
    paths.flat_map(contents).collect()
}
