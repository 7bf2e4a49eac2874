//! A node in a process of its own, and other processes that use it.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};
use std::{env, fs, iter, thread};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tuplespace::{BoxError, Connect, Credentials, Map, Report, Space, Template, Tuple, Wait};

pub type Outcome = Result<(), BoxError>;

/// Short, so that the tests need not wait long for a dead client's end.
pub const LEASE: Duration = Duration::from_secs(2);

pub fn deadline() -> Duration {
    Duration::from_secs(if env::var_os("LONG").is_some() { 600 } else { 120 }) + idle_time()
}

/// Longer than QUIC's idle timeout. `IDLE_SECONDS` makes it longer still.
pub fn idle_time() -> Duration {
    Duration::from_secs(env::var("IDLE_SECONDS").map_or(6, |seconds| seconds.parse().unwrap()))
}

/// Every process that has been started and not yet waited for.
static STARTED: Mutex<Vec<Pid>> = Mutex::new(Vec::new());

/// Ends a run in which a test hangs, and leaves no process behind.
pub fn abort(reason: &str) -> ! {
    _ = writeln!(std::io::stderr(), "{reason}");
    STARTED.lock().unwrap().iter().for_each(|pid| _ = kill_process(*pid, Signal::KILL));
    std::process::exit(1)
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    lines: Receiver<String>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let (output, input) = std::io::pipe().unwrap();
        let child = command.stdout(input.try_clone().unwrap()).stderr(input).spawn().unwrap();
        STARTED.lock().unwrap().push(Pid::from_child(&child));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            BufReader::new(output)
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        Self { child, lines }
    }

    /// What follows `marker` in the next line of output that has it.
    pub fn line_after(&self, marker: &str) -> String {
        self.line_after_any(&[marker])
    }

    pub fn line_after_any(&self, markers: &[&str]) -> String {
        loop {
            let line = self
                .lines
                .recv_timeout(deadline())
                .unwrap_or_else(|_| panic!("no line with {markers:?}"));
            match markers.iter().find_map(|marker| line.split_once(marker)) {
                Some((_, rest)) => return rest.into(),
                None => println!("{line}"),
            }
        }
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// The lines that have come and not been asked for.
    pub fn output(&self) -> impl Iterator<Item = String> {
        self.lines.try_iter()
    }

    /// The most memory that it has had, where the system tells.
    pub fn peak_memory(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(peak.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
    }

    /// As `peak_memory`, since the last call.
    pub fn take_peak_memory(&self) -> Option<u64> {
        let peak = self.peak_memory()?;
        _ = fs::write(format!("/proc/{}/clear_refs", self.child.id()), "5");
        Some(peak)
    }

    pub fn give_cue(&mut self) {
        writeln!(self.child.stdin.as_mut().unwrap()).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = self.child.wait().unwrap();
        STARTED.lock().unwrap().retain(|pid| *pid != Pid::from_child(&self.child));
        status
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        self.wait();
    }
}

pub struct Site {
    pub node: Process,
    pub address: SocketAddr,
    /// What its clients name: that address, or its local socket.
    pub nodes: String,
    /// The user's home, in which the node has made its credentials.
    pub home: TempDir,
    watchdog: Sender<()>,
}

/// What a run of `linda` gave.
#[derive(Debug, PartialEq)]
pub struct Run {
    pub status: i32,
    pub out: String,
    pub err: String,
}

/// The folder of one release's `linda`.
#[derive(Clone)]
pub struct Build(pub PathBuf);

impl Build {
    pub fn today() -> Self {
        Self(Path::new(env!("CARGO_BIN_EXE_linda")).parent().unwrap().into())
    }

    pub fn linda(&self, home: &TempDir) -> Command {
        self.command(self.0.join("linda"), home)
    }

    /// It has no environment but that home, and a path on which this build's `linda` comes first.
    pub fn command(&self, program: impl AsRef<Path>, home: &TempDir) -> Command {
        let mut command = Command::new(program.as_ref());
        let path = format!("{}:{}", self.0.display(), env::var("PATH").unwrap());
        command.env_clear().env("PATH", path).env("HOME", home.path());
        command.current_dir(home.path()).stdin(Stdio::null());
        command
    }
}

pub fn linda(home: &TempDir) -> Command {
    Build::today().linda(home)
}

/// Where a node makes its credentials.
pub fn creds(home: &TempDir) -> PathBuf {
    creds_in(home.path())
}

pub fn creds_in(home: &Path) -> PathBuf {
    let config = if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };
    home.join(config).join("linda")
}

/// The size of all files under `path`. A running node may remove one meanwhile.
pub fn bytes_in(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_in(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

pub fn run(command: &mut Command, input: &[u8]) -> Run {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

impl Site {
    pub fn start() -> Self {
        Self::with(tempfile::tempdir().unwrap(), &["--listen", "127.0.0.1:0"])
    }

    /// One whose clients use its local socket.
    pub fn local() -> Self {
        Self::with(tempfile::tempdir().unwrap(), &["--listen", "127.0.0.1:0", "--socket", "socket"])
    }

    pub fn with(home: TempDir, options: &[&str]) -> Self {
        Self::serving(home, &[&["--memory"], options].concat())
    }

    /// Stops the node in good order.
    pub fn stop(mut self) -> TempDir {
        self.node.signal(Signal::TERM);
        assert!(self.node.wait().success());
        self.home
    }

    pub fn serving(home: TempDir, options: &[&str]) -> Self {
        Self::of(&Build::today(), home, options)
    }

    pub fn of(build: &Build, home: TempDir, options: &[&str]) -> Self {
        let node = Process::start(build.linda(&home).arg("serve").args(options));
        let address: SocketAddr = node.line_after("listening on ").parse().unwrap();
        let socket = options.contains(&"--socket").then(|| node.line_after("the local socket is "));
        let nodes = socket.unwrap_or(address.to_string());
        // Without its node, every wait of a test that hangs ends in an error.
        let ((watchdog, ended), pid) = (mpsc::channel(), Pid::from_child(&node.child));
        thread::spawn(move || {
            let end = iter::repeat_with(|| ended.recv_timeout(deadline())).find_map(Result::err);
            if end == Some(RecvTimeoutError::Timeout) {
                println!("the test has passed its deadline, so its node is killed");
                _ = kill_process(pid, Signal::KILL);
            }
        });
        Self { node, address, nodes, home, watchdog }
    }

    /// Gives the next of a test's many programs a deadline of its own.
    pub fn renew_deadline(&self) {
        _ = self.watchdog.send(());
    }

    /// Kills the node, and starts another in its place.
    pub fn restart(self) -> Self {
        let Self { node, address, nodes, home, .. } = self;
        drop(node);
        let address = address.to_string();
        let socket = nodes.strip_prefix("unix:").into_iter().flat_map(|path| ["--socket", path]);
        Self::with(home, &Vec::from_iter(socket.chain(["--listen", &address])))
    }

    pub fn creds(&self) -> PathBuf {
        creds(&self.home)
    }

    pub fn admin(&self) -> Credentials {
        Credentials::from_file(self.creds().join("admin.pem")).unwrap()
    }

    pub fn connect_via(&self, address: SocketAddr) -> Connect {
        Space::connect(address).credentials(self.admin())
    }

    pub fn connect(&self) -> Connect {
        Space::connect(&self.nodes).credentials(self.admin())
    }

    pub fn space(&self) -> Space {
        self.connect().wait().unwrap()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = linda(&self.home);
        command.env("LINDA_NODES", &self.nodes).args(arguments);
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        run(&mut self.command(arguments), b"")
    }

    /// The output of a run that must succeed in silence.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let Run { status, out, err } = self.run(arguments);
        assert_eq!((status, &err[..]), (0, ""), "{arguments:?}");
        out
    }

    pub fn cast(&self, role: &str) -> Process {
        cast(role, &self.nodes, &self.home)
    }

    /// Waits until no tuple, waiter, claim, session, space or reply is left, but the asker's own.
    pub fn assert_nothing_is_left(&self) {
        assert_nothing_is_left(|| self.space());
    }
}

pub fn assert_nothing_is_left(connect: impl Fn() -> Space) {
    eventually(|| {
        let status = connect().status().wait().unwrap();
        let count = |line: usize, what| {
            status[line].get::<&Map>(2).unwrap().get(what)
                == Some(&i64::from(what == "sessions").into())
        };
        status.len() == 2 && count(0, "open_calls") && count(1, "sessions")
    });
    assert!(connect().inspect().wait().unwrap().is_empty());
}

/// Runs the present test again in another process, where [`played`] gives it this role.
pub fn cast(role: &str, nodes: &str, home: &TempDir) -> Process {
    let mut command = Command::new(env::current_exe().unwrap());
    command
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .stdin(Stdio::piped());
    command.env("ROLE", role).env("NODE", nodes).env("LINDA_CREDS", creds(home).join("admin.pem"));
    Process::start(&mut command)
}

/// In a process started by [`cast`], plays the role and returns true.
pub fn played(play: impl FnOnce(&str, &Space) -> Outcome) -> bool {
    let (Ok(role), Ok(node)) = (env::var("ROLE"), env::var("NODE")) else { return false };
    play(&role, &Space::connect(node).lease(LEASE).timeout(deadline()).wait().unwrap()).unwrap();
    true
}

/// In a cast process, waits for a line from the test, or for its end.
pub fn cue() {
    _ = std::io::stdin().read_line(&mut String::new());
}

/// Asks again and again for something that sends no event.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < deadline(), "it never came about");
        thread::sleep(Duration::from_millis(2));
    }
}

pub fn start<F: IntoFuture>(operation: F) -> Pin<Box<F::IntoFuture>> {
    let mut future = Box::pin(operation.into_future());
    assert!(poll(&mut future).is_pending());
    future
}

pub fn poll<F: Future + ?Sized>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

pub fn waiters(space: &Space, count: usize) {
    until(space, |report| report.waiters.len() == count);
}

pub fn drain(space: &Space) -> Vec<Tuple> {
    space.take_up_to(Template::any(), usize::MAX).wait().unwrap()
}

pub fn until(space: &Space, holds: impl Fn(&Report) -> bool) {
    while !holds(&space.inspect().wait().unwrap()) {
        space.sleep(Duration::from_millis(2)).wait().unwrap();
    }
}

/// `SEED` from the environment, or a fixed one.
pub fn seed() -> u64 {
    let seed = env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    println!("SEED={seed}");
    seed
}
