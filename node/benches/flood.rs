//! How long a client waits beside another that floods the node with the dearest calls there are.
//!
//! Arguments choose among the parts `memory`, `cluster`, `failover` and `10M`, and `FLOOD` the rows that
//! have its text.

#![allow(dead_code, reason = "it borrows the tests' helpers, and needs only some")]

#[path = "../tests/processes/fleet.rs"]
mod fleet;
#[path = "../tests/processes/relay.rs"]
mod relay;
#[path = "../tests/processes/site.rs"]
mod site;

use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{
    Credentials, Matcher, Result, Space, Step, Template, Tuple, Wait, template, tuple,
};

use self::fleet::Fleet;
use self::site::{Process, Site, start};

const LEASE: Duration = Duration::from_secs(5);

/// Makes the calls on a space of so many tuples, and checks their answers.
type Flood = fn(&Space, i64) -> Result<()>;

fn resident(n: i64) -> Tuple {
    tuple!["resident", n, format!("name {n}"), n % 1000, n / 1000]
}

fn own_tag(n: i64) -> Tuple {
    tuple![format!("tag {n}"), n]
}

fn named(name: impl Into<Matcher>) -> Template {
    template!["resident", _, name.into(), _, _]
}

fn regex(source: &str) -> Matcher {
    Matcher::regex(source).unwrap()
}

/// Sends them all before it waits for the first.
fn at_once<T, F>(count: i64, call: impl Fn(i64) -> F, is_right: impl Fn(T) -> bool) -> Result<()>
where
    F: IntoFuture<Output = Result<T>>,
{
    for answer in Vec::from_iter((0..count).map(|nth| start(call(nth)))) {
        assert!(is_right(answer.wait()?), "a wrong answer");
    }
    Ok(())
}

fn takes_by_own_regex(space: &Space, count: i64) -> Result<()> {
    at_once(count, |n| space.inp(named(regex(&format!("e[a-z]+{n}$")))), |found| found.is_none())
}

/// Each fixes other fields, and so wants another index.
fn first_keyed_reads(space: &Space, len: i64) -> Result<()> {
    let last = resident(len - 1);
    let read = |shape: i64| {
        let fields = last.fields().iter().enumerate();
        let field = |(at, value)| match at {
            1.. if shape & 1 << (at - 1) == 0 => Matcher::any(),
            _ => Matcher::from(value),
        };
        space.rdp(Template::from_iter(fields.map(field)))
    };
    at_once(4, |nth| read(1 << nth), |found| found.is_some())
}

const ON_ONE_TAG: [(&str, Flood); 11] = [
    ("250 counts by one regex", |space, len| {
        at_once(250, |_| space.count(named(regex("9$"))), |count| count as i64 == len / 10)
    }),
    ("250 takes by a regex that matches nothing", |space, _| {
        at_once(250, |_| space.inp(named(regex("never"))), |found| found.is_none())
    }),
    ("50 takes, each by its own regex", |space, _| takes_by_own_regex(space, 50)),
    ("A select of 50 regexes", |space, _| {
        let step = |n| Step::new().take(named(regex(&format!("a[a-z]+{n}$"))));
        space.try_select((0..50).map(step)).wait().map(|found| assert!(found.is_none()))
    }),
    ("A count by a choice of 500 ranges", |space, _| {
        let ranges = Matcher::one_of((0..500).map(|n| 2 * n..2 * n + 1));
        space
            .count(template!["resident", ranges, _, _, _])
            .wait()
            .map(|count| assert_eq!(count, 500))
    }),
    ("The first read by each of 4 fields", first_keyed_reads),
    ("20 counts, each by its own wide range", |space, len| {
        let count = |n| space.count(template!["resident", n..n + len / 2, _, _, _]);
        at_once(20, count, |count| count as i64 == len / 2)
    }),
    ("20 reads of the `greatest` in the older half, by a regex", |space, _| {
        let read = |_| space.rdp(named(regex("^name [1-4]")).greatest(1));
        at_once(20, read, |found| found.is_some())
    }),
    ("10 `read_all`s", |space, len| {
        at_once(10, |_| space.read_all(named(Matcher::any())), |all| all.len() as i64 == len)
    }),
    ("80 watches, none of them read", |space, _| {
        at_once(80, |_| space.watch(named(Matcher::any())), |_| true)
    }),
    ("A put for 50 blocked reads, each by its own regex", |space, _| {
        let read = |n| start(space.rd(named(regex(&format!("^rare|x{n}")))));
        let (reads, rare) =
            (Vec::from_iter((0..50).map(read)), tuple!["resident", 0, "rare", 0, 0]);
        space.out(rare.clone()).wait()?;
        reads.into_iter().try_for_each(|read| read.wait().map(drop))?;
        space.in_(rare).wait().map(drop)
    }),
];

const ON_MANY_TAGS: [(&str, Flood); 2] = [
    ("The first read that names no tag, among 1M tags", |space, len| {
        space.rd(template![_, len - 1]).wait().map(drop)
    }),
    ("10 `inspect`s of 1M tags", |space, _| {
        at_once(10, |_| space.inspect(), |report| report.omitted_tags > 0)
    }),
];

/// It happens at one instant, so the space's other clients must wait for it.
const TAKE_OF_ALL: (&str, Flood) = ("One take of all the tuples", |space, len| {
    let all = space.take_up_to(named(Matcher::any()), usize::MAX).wait()?;
    assert_eq!(all.len() as i64, len);
    Ok(())
});

fn fill(space: &Space, len: i64, make: fn(i64) -> Tuple) {
    for first in (0..len).step_by(5000) {
        space.out_all((first..first + 5000).map(make)).wait().unwrap();
    }
}

/// Holds a lock, and puts, reads and takes until it gets a cue. Returns its slowest call.
fn be_neighbour(space: &str) -> Result<Duration> {
    let nodes = env::var("LINDA_NODES").unwrap();
    let space = Space::connect(nodes).space(space).lease(LEASE).timeout(site::deadline()).wait()?;
    let guard = Mutex::open(&space, "kept").wait()?.lock().wait()?;
    let (mut slowest, own) = (Duration::ZERO, tuple!["neighbour", 1]);
    let mut time = |call: &dyn Fn() -> Result<()>| {
        let began = Instant::now();
        call().map(|()| slowest = slowest.max(began.elapsed()))
    };
    let cue = thread::spawn(site::cue);
    println!("ready");
    while !cue.is_finished() {
        time(&|| space.out(own.clone()).wait())?;
        time(&|| space.rdp(&own).wait().map(|found| assert!(found.is_some())))?;
        time(&|| space.in_(&own).wait().map(drop))?;
        thread::sleep(Duration::from_millis(2));
    }
    guard.unlock().wait().map(|()| slowest)
}

/// How to reach the nodes.
struct Target {
    nodes: String,
    admin: PathBuf,
}

impl Target {
    fn new(nodes: impl ToString, home: &TempDir) -> Self {
        Self { nodes: nodes.to_string(), admin: site::creds(home).join("admin.pem") }
    }

    fn open(&self, space: &str) -> Space {
        let connect =
            Space::connect(&self.nodes).credentials(Credentials::from_file(&self.admin).unwrap());
        connect.space(space).lease(LEASE).timeout(site::deadline()).wait().unwrap()
    }

    /// A process of its own, since all handles of one share a thread with the flooder's replies.
    fn neighbour(&self, space: &str) -> Process {
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .env("NEIGHBOUR", space)
            .env("LINDA_NODES", &self.nodes)
            .env("LINDA_CREDS", &self.admin);
        let neighbour = Process::start(command.stdin(Stdio::piped()));
        neighbour.line_after("ready");
        neighbour
    }

    /// Prints how the flood of `space` goes for a neighbour elsewhere, and for one there.
    fn measure(&self, space: &str, what: &str, flood: impl FnOnce(&Space) -> Result<()>) {
        if !what.contains(&env::var("FLOOD").unwrap_or_default()) {
            return;
        }
        let (flooder, neighbours) =
            (self.open(space), ["elsewhere", space].map(|space| self.neighbour(space)));
        let began = Instant::now();
        let answered = match flood(&flooder) {
            Ok(()) => format!("{:.1} s", began.elapsed().as_secs_f64()),
            Err(error) => format!("FAILED: {error}"),
        };
        // What it leaves behind is part of the flood.
        flooder.close();
        thread::sleep(Duration::from_millis(200));
        let [elsewhere, beside] = neighbours.map(|mut neighbour| {
            _ = writeln!(neighbour.child.stdin.as_ref().unwrap());
            let slowest = neighbour.line_after("slowest: ");
            neighbour.wait();
            slowest
        });
        println!("| {what} | {answered} | {elsewhere} | {beside} |");
    }
}

fn head(title: &str) {
    println!(
        "\n{title}\n| Flood | Answered in | Slowest call in another space | In the same space |"
    );
}

fn run_all(target: &Target, len: i64) {
    fill(&target.open("one-tag"), len, resident);
    for (what, flood) in ON_ONE_TAG.into_iter().chain([TAKE_OF_ALL]) {
        target.measure("one-tag", what, |space| flood(space, len));
    }
    fill(&target.open("many-tags"), len, own_tag);
    for (what, flood) in ON_MANY_TAGS {
        target.measure("many-tags", what, |space| flood(space, len));
    }
}

fn in_memory() {
    let site = Site::start();
    head("1M tuples, in memory");
    run_all(&Target::new(site.address, &site.home), 1_000_000);
}

fn on_three_nodes() {
    let fleet = Fleet::start();
    head("1M tuples, on three nodes");
    run_all(&Target::new(fleet.nodes(), &fleet.home), 1_000_000);
}

/// Reads warm only the leader's indexes, so its successor must build those that the takes need.
fn with_a_failover() {
    let (mut fleet, len) = (Fleet::start(), 3_000_000);
    head("3M tuples, on three nodes whose leader is killed; the election is in these times");
    let (target, leader) = (Target::new(fleet.nodes(), &fleet.home), fleet.leader());
    fill(&target.open("default"), len, resident);
    target.measure("default", "Keyed reads and takes, and takes by regexes", |space| {
        first_keyed_reads(space, len)?;
        let by_field = [
            template!["resident", len, _, _, _],
            named("none"),
            template!["resident", _, _, -1, _],
        ];
        at_once(3, |nth| space.inp(&by_field[nth as usize]), |found| found.is_none())?;
        thread::scope(|scope| {
            let flood =
                scope.spawn(|| takes_by_own_regex(space, 20).and(first_keyed_reads(space, len)));
            fleet.kill(leader);
            flood.join().unwrap()
        })
    });
}

fn with_ten_million() {
    let (site, len) = (Site::start(), 10_000_000);
    head("10M tuples, in memory");
    let target = Target::new(site.address, &site.home);
    fill(&target.open("default"), len, resident);
    for (what, flood) in [0, 1, 5, 7, 9].map(|nth| ON_ONE_TAG[nth]).into_iter().chain([TAKE_OF_ALL])
    {
        target.measure("default", what, |space| flood(space, len));
    }
}

fn main() {
    match env::var("NEIGHBOUR").map(|space| be_neighbour(&space)) {
        Ok(Ok(slowest)) => return println!("slowest: {} ms", slowest.as_millis()),
        Ok(Err(error)) => return println!("slowest: FAILED: {error}"),
        Err(_) => {}
    }
    let chosen = Vec::from_iter(env::args().skip(1).filter(|argument| !argument.starts_with('-')));
    let parts: [(&str, fn()); 4] = [
        ("memory", in_memory),
        ("cluster", on_three_nodes),
        ("failover", with_a_failover),
        ("10M", with_ten_million),
    ];
    for (name, part) in parts {
        if chosen.is_empty() || chosen.iter().any(|choice| choice == name) {
            part();
        }
    }
}
