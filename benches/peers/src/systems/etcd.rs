//! Three etcd nodes, through etcd-client. Clients go straight to the leader, as ours do.

use std::process::Command;

use anyhow::{Result, bail};
use etcd_client::{Client, DeleteOptions, LockOptions};
use tempfile::TempDir;

use crate::server::{Server, free_address, once_up};
use crate::workloads::{Lock, Payload, Queue};

const PREFIX: &[u8] = b"queue/";

pub struct Etcd {
    urls: Vec<String>,
    _running: (Vec<Server>, TempDir),
}

impl Etcd {
    pub fn start() -> Result<Self> {
        let three = || {
            (0..3).map(|_| Ok(format!("http://{}", free_address()?))).collect::<Result<Vec<_>>>()
        };
        let (urls, peers, data) = (three()?, three()?, tempfile::tempdir()?);
        let cluster =
            Vec::from_iter(peers.iter().enumerate().map(|(n, url)| format!("n{n}={url}")))
                .join(",");
        let servers = urls.iter().zip(&peers).enumerate().map(|(n, (url, peer))| {
            let mut etcd = Command::new("etcd");
            etcd.current_dir(&data).args([
                "--name",
                &format!("n{n}"),
                "--initial-cluster",
                &cluster,
            ]);
            etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
            etcd.args(["--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer]);
            Server::start(&mut etcd, "apt install etcd-server")
        });
        let _running = (servers.collect::<Result<_>>()?, data);
        Ok(Self { urls, _running })
    }

    pub async fn connect(&self) -> Result<Client> {
        once_up(async || {
            for url in &self.urls {
                let mut client = Client::connect([url], None).await?;
                let status = client.status().await?;
                if status.header().is_some_and(|own| own.member_id() == status.leader()) {
                    return Ok(client);
                }
            }
            bail!("etcd has no leader")
        })
        .await
    }
}

/// A key for each item.
#[derive(Clone)]
pub struct Keys(pub Client);

impl Queue for Keys {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        Ok(self.0.put([PREFIX, &item[..8]].concat(), item, None).await.map(drop)?)
    }

    async fn take(&mut self) -> Result<Payload> {
        bail!("etcd has no take")
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        let all = DeleteOptions::new().with_prefix().with_prev_key();
        let mut keys = self.0.kv_client().max_decoding_message_size(usize::MAX);
        let deleted = keys.delete(PREFIX, Some(all)).await?;
        deleted.prev_kvs().iter().map(|pair| Ok(pair.value().try_into()?)).collect()
    }
}

/// The lock service, with one lease for all of a client's turns.
#[derive(Clone)]
pub struct Locker(Client, i64);

impl Locker {
    pub async fn new(mut client: Client) -> Result<Self> {
        let lease = client.lease_grant(600, None).await?.id();
        Ok(Self(client, lease))
    }
}

impl Lock for Locker {
    async fn with(&mut self, inside: impl Future<Output = Result<()>>) -> Result<()> {
        let held = self.0.lock("m", Some(LockOptions::new().with_lease(self.1))).await?;
        inside.await?;
        Ok(self.0.unlock(held.key()).await.map(drop)?)
    }
}
