//! Our own nodes, as the `linda` of this checkout runs them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use tempfile::TempDir;
use tuplespace::patterns::matmul::Worker;
use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Credentials, Space, Template, Tuple, Wait, template, tuple};

use super::Durability;
use super::python::Variables;
use crate::ROOT;
use crate::server::{Server, free_address};
use crate::workloads::{Lock, Payload, Queue};

/// In the folder of a node in memory.
const SOCKET: &str = "socket";

pub struct Linda {
    binary: PathBuf,
    home: TempDir,
}

pub struct Nodes {
    addresses: String,
    credentials: PathBuf,
    running: (Vec<Server>, TempDir),
}

impl Linda {
    /// Builds this checkout's binary, unless `LINDA` names another.
    pub fn build() -> Result<Self> {
        let build = || {
            let (target, mut cargo) = (Path::new(ROOT).join("target"), Command::new(env!("CARGO")));
            cargo.current_dir(ROOT).args(["build", "--release", "-p", "tuplespace-node"]);
            ensure!(
                cargo.arg("--target-dir").arg(&target).status()?.success(),
                "linda does not build"
            );
            Ok(target.join("release/linda"))
        };
        let binary =
            env::var_os("LINDA").map_or_else(build, |path| Ok(std::path::absolute(path)?))?;
        let linda = Self { binary, home: tempfile::tempdir()? };
        let made =
            Command::new(&linda.binary).args(["creds", "init"]).arg(linda.home.path()).output()?;
        ensure!(made.status.success(), "there are no credentials");
        Ok(linda)
    }

    pub fn credentials(&self) -> PathBuf {
        self.home.path().join("node.pem")
    }

    pub fn serve(&self, durability: Durability, count: usize) -> Result<Nodes> {
        let addresses = (0..count).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
        let peers =
            Vec::from_iter((1..).zip(&addresses).map(|(id, at)| format!("{id}={at}"))).join(",");
        let data = tempfile::tempdir()?;
        let servers = (1..).map(|id: u32| id.to_string()).zip(&addresses).map(|(id, address)| {
            let mut serve = Command::new(&self.binary);
            serve
                .current_dir(&data)
                .args(["serve", "--listen", address, "--creds"])
                .arg(self.credentials());
            match durability {
                Durability::Memory => serve.args(["--memory", "--socket", SOCKET]),
                Durability::Synced => serve.args(["--data", &id, "--id", &id, "--peers", &peers]),
            };
            Server::start(&mut serve, "cargo")
        });
        let running = (servers.collect::<Result<_>>()?, data);
        Ok(Nodes { addresses: addresses.join(","), credentials: self.credentials(), running })
    }
}

fn connect(addresses: &str, credentials: impl AsRef<Path>) -> Result<tuplespace::Connect> {
    let connect = Space::connect(addresses).credentials(Credentials::from_file(credentials)?);
    Ok(connect.timeout(Duration::from_secs(20)))
}

impl Nodes {
    pub async fn connect(&self) -> Result<Space> {
        Ok(connect(&self.addresses, &self.credentials)?.await?)
    }

    pub async fn connect_locally(&self) -> Result<Space> {
        Ok(connect(&self.socket(), &self.credentials)?.await?)
    }

    pub fn variables(&self, is_local: bool) -> Variables {
        let address = if is_local { self.socket() } else { self.addresses.clone() };
        vec![("LINDA_NODES", address.into()), ("LINDA_CREDS", self.credentials.clone().into())]
    }

    fn socket(&self) -> String {
        format!("unix:{}", self.running.1.path().join(SOCKET).display())
    }

    /// A process that helps with every product.
    pub fn worker(&self, is_local: bool) -> Result<Server> {
        let address = if is_local { self.socket() } else { self.addresses.clone() };
        let mut worker = Command::new(env::current_exe()?);
        Server::start(worker.args(["--worker", &address]).arg(&self.credentials), "cargo")
    }
}

pub fn work(addresses: &str, credentials: &str) -> Result<()> {
    let space = connect(addresses, credentials)?.wait()?;
    loop {
        Worker::join(&space, "product").wait()?.run().wait()?;
    }
}

fn any_item() -> Template {
    template!["queue", ?bytes]
}

fn item(tuple: &Tuple) -> Result<Payload> {
    Ok(tuple.get::<&[u8]>(1)?.try_into()?)
}

/// `out` and `in`.
#[derive(Clone)]
pub struct Takes(pub Space);

impl Queue for Takes {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        Ok(self.0.out(tuple!["queue", &item[..]]).await?)
    }

    async fn take(&mut self) -> Result<Payload> {
        item(&self.0.in_(any_item()).await?)
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        self.0.take_up_to(any_item(), usize::MAX).await?.iter().map(item).collect()
    }
}

/// `out`, `claim` and `consume`.
#[derive(Clone)]
pub struct Claims(pub Space);

impl Queue for Claims {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        Ok(self.0.out(tuple!["queue", &item[..]]).await?)
    }

    async fn take(&mut self) -> Result<Payload> {
        let claim = self.0.claim(any_item()).await?;
        let item = item(claim.tuple())?;
        Ok(claim.consume().await.map(|()| item)?)
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        ensure!(self.0.inspect().await?.claims.is_empty(), "a claim is left");
        Takes(self.0.clone()).drain().await
    }
}

impl Lock for Mutex {
    async fn with(&mut self, inside: impl Future<Output = Result<()>>) -> Result<()> {
        let guard = self.lock().await?;
        inside.await?;
        Ok(guard.unlock().await?)
    }
}
