//! Redis, through the redis crate's multiplexed connection.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use redis::aio::MultiplexedConnection;
use redis::streams::{StreamPendingReply, StreamReadOptions, StreamReadReply};
use redis::{AsyncCommands, AsyncConnectionConfig, Client};
use tempfile::TempDir;

use super::Durability;
use super::python::Variables;
use crate::server::{Server, free_address, once_up};
use crate::workloads::{Payload, Queue};

const KEY: &str = "queue";
const GROUP: &str = "workers";

pub struct Redis {
    url: String,
    client: Client,
    local_client: Client,
    _running: (Server, TempDir),
}

impl Redis {
    pub fn start(durability: Durability) -> Result<Self> {
        let (address, data, mut server) =
            (free_address()?, tempfile::tempdir()?, Command::new("redis-server"));
        let (host, port) = address.split_once(':').context("no port")?;
        server.current_dir(&data).args(["--bind", host, "--port", port, "--save", ""]);
        let socket = data.path().join("socket");
        server.arg("--unixsocket").arg(&socket);
        if durability == Durability::Synced {
            server.args(["--appendonly", "yes", "--appendfsync", "always"]);
        }
        let _running = (Server::start(&mut server, "apt install redis-server")?, data);
        let url = format!("redis://{address}");
        let client = Client::open(url.as_str())?;
        let local_client = Client::open(format!("redis+unix://{}", socket.display()))?;
        Ok(Self { url, client, local_client, _running })
    }

    pub async fn connect(&self) -> Result<MultiplexedConnection> {
        connect(&self.client).await
    }

    /// Once it answers.
    pub async fn variables(&self) -> Result<Variables> {
        self.connect().await.map(|_| vec![("REDIS_URL", self.url.clone().into())])
    }

    /// By its Unix socket.
    pub async fn connect_locally(&self) -> Result<MultiplexedConnection> {
        connect(&self.local_client).await
    }
}

/// With no timer for each call, which is the faster way and what our client does.
async fn connect(client: &Client) -> Result<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new().set_response_timeout(None);
    once_up(async || Ok(client.get_multiplexed_async_connection_with_config(&config).await?)).await
}

fn item(bytes: Vec<u8>) -> Result<Payload> {
    Ok(bytes[..].try_into()?)
}

/// LPUSH and RPOP.
#[derive(Clone)]
pub struct List(pub MultiplexedConnection);

impl Queue for List {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        Ok(self.0.lpush(KEY, &item[..]).await?)
    }

    async fn take(&mut self) -> Result<Payload> {
        item(self.0.rpop(KEY, None).await?)
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        self.0.lrange::<_, Vec<Vec<u8>>>(KEY, 0, -1).await?.into_iter().map(item).collect()
    }
}

/// XADD, XREADGROUP and XACK. The stream is trimmed between rounds, outside the time.
#[derive(Clone)]
pub struct Stream(MultiplexedConnection);

impl Stream {
    pub async fn create(mut connection: MultiplexedConnection) -> Result<Self> {
        let () = connection.xgroup_create_mkstream(KEY, GROUP, "$").await?;
        Ok(Self(connection))
    }

    async fn read(&mut self) -> Result<Option<(String, Payload)>> {
        let options = StreamReadOptions::default().group(GROUP, "worker").count(1);
        let reply: StreamReadReply = self.0.xread_options(&[KEY], &[">"], &options).await?;
        let Some(entry) = reply.keys.into_iter().flat_map(|key| key.ids).next() else {
            return Ok(None);
        };
        let item = item(entry.get("item").context("no item")?)?;
        Ok(Some((entry.id, item)))
    }
}

impl Queue for Stream {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        Ok(self.0.xadd(KEY, "*", &[("item", &item[..])]).await?)
    }

    async fn take(&mut self) -> Result<Payload> {
        let (id, item) = self.read().await?.context("the stream is empty")?;
        Ok(self.0.xack(KEY, GROUP, &[id]).await.map(|()| item)?)
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        let pending: StreamPendingReply = self.0.xpending(KEY, GROUP).await?;
        ensure!(pending.count() == 0, "an entry is pending");
        let left = self.read().await?.map(|(_, item)| item);
        let () = redis::cmd("XTRIM").arg(KEY).arg("MAXLEN").arg(0).query_async(&mut self.0).await?;
        Ok(left.into_iter().collect())
    }
}
