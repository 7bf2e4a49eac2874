//! Nodes on machines of their own: each with a disk, a name service and credentials that may fail.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use tuplespace_node::{Authority, Identity, Role};

use crate::fleet::Fleet;
use crate::site::{self, Build};

/// How long a sync or a lookup takes.
#[derive(Clone, Copy, Debug)]
pub enum Speed {
    Millis(u32),
    /// A sync hangs, and a lookup fails.
    Never,
}

pub const FAST: Speed = Speed::Millis(0);

/// Builds a library to preload, in `folder`.
pub fn compile(source: &str, folder: &Path) -> PathBuf {
    let (library, path) = (folder.join("preloaded.so"), folder.join("preloaded.c"));
    fs::write(&path, source).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-o"]).args([&library, &path]).arg("-ldl");
    assert!(cc.status().unwrap().success());
    library
}

/// The folder of settings that `hosts.c` reads.
pub struct Host(PathBuf);

impl Host {
    pub fn at(folder: PathBuf) -> Self {
        if fs::create_dir(&folder).is_ok() {
            compile(include_str!("hosts.c"), &folder);
        }
        Self(folder)
    }

    pub fn runs<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", self.0.join("preloaded.so")).env("HOST", &self.0)
    }

    /// In one step, since a node may read it at any time.
    pub fn set(&self, name: &str, value: &str) {
        fs::write(self.0.join("draft"), value).unwrap();
        fs::rename(self.0.join("draft"), self.0.join(name)).unwrap();
    }

    fn set_speed(&self, name: &str, speed: Speed) {
        match speed {
            Speed::Millis(millis) => self.set(name, &millis.to_string()),
            Speed::Never => self.set(name, "-1"),
        }
    }

    pub fn set_disk(&self, speed: Speed) {
        self.set_speed("sync", speed);
    }

    pub fn set_lookups(&self, speed: Speed) {
        self.set_speed("lookup", speed);
    }

    fn credentials(&self) -> PathBuf {
        self.0.join("node.pem")
    }

    /// Returns when they expire.
    fn issue(&self, home: &Path, life: Duration) -> SystemTime {
        let authority = fs::read_to_string(site::creds_in(home).join("authority.pem")).unwrap();
        let expires = SystemTime::now() + life;
        let identity = Identity::new("node", Role::Node).expires(expires);
        self.set(
            "node.pem",
            &Authority::from_pem(&authority).unwrap().issue_pem(&identity).unwrap(),
        );
        expires
    }
}

pub const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// Has `serve` run on the host of its folder `data`.
pub fn equip(serve: &mut Command, data: &Path) {
    let (host, home) = (Host::at(data.with_extension("host")), data.parent().unwrap());
    if !site::creds_in(home).exists() {
        let mut init = Command::new(Build::today().0.join("linda"));
        assert_eq!(
            site::run(init.args(["creds", "init"]).arg(site::creds_in(home)), b"").status,
            0
        );
    }
    if !host.credentials().exists() {
        host.issue(home, YEAR);
    }
    host.runs(serve).arg("--creds").arg(host.credentials()).args(["--metrics", "127.0.0.1:0"]);
}

impl Fleet {
    pub fn on_hosts(options: &'static [&'static str]) -> Self {
        Self::with(move |serve, data| equip(serve.args(options), data))
    }

    pub fn host(&self, id: u32) -> Host {
        Host::at(self.data(id).with_extension("host"))
    }

    pub fn set_disks(&self, speed: Speed) {
        self.up().into_iter().for_each(|id| self.host(id).set_disk(speed));
    }

    /// Replaces the file of a node's credentials, and returns when the new ones expire.
    pub fn renew(&self, id: u32, life: Duration) -> SystemTime {
        self.host(id).issue(self.home.path(), life)
    }

    pub fn log_bytes(&self, id: u32) -> u64 {
        site::bytes_in(&self.data(id).join("log"))
    }
}
