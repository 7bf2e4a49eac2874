//! The least that a round trip over QUIC can cost: quinn's defaults, one stream, and no work.

use std::env;
use std::process::Command;
use std::sync::Arc;

use anyhow::Result;
use quinn::{ClientConfig, Endpoint, RecvStream, SendStream};
use tuplespace::Credentials;
use tuplespace_quic::{NODE_NAME, client_config, server_config};

use super::linda::Linda;
use crate::server::{Server, free_address};
use crate::workloads::{Payload, Queue};

pub struct Echo {
    address: String,
    config: ClientConfig,
    _server: Server,
}

pub struct Caller(SendStream, RecvStream, Payload);

pub async fn serve(address: &str, credentials: &str) -> Result<()> {
    let mut config = server_config(&Credentials::from_file(credentials)?)?.0;
    config.transport_config(Arc::default());
    let endpoint = Endpoint::server(config, address.parse()?)?;
    while let Some(incoming) = endpoint.accept().await {
        // On a task, like quinn's own, so that waking it costs no system call.
        tokio::spawn(async move {
            let connection = incoming.await?;
            let (mut answers, mut calls) = connection.accept_bi().await?;
            while let Some(chunk) = calls.read_chunk(usize::MAX, true).await? {
                answers.write_chunk(chunk.bytes).await?;
            }
            anyhow::Ok(())
        });
    }
    Ok(())
}

impl Echo {
    pub fn start(linda: &Linda) -> Result<Self> {
        let (address, mut server) = (free_address()?, Command::new(env::current_exe()?));
        let _server =
            Server::start(server.args(["--echo", &address]).arg(linda.credentials()), "cargo")?;
        let mut config = client_config(&Credentials::from_file(linda.credentials())?)?;
        config.transport_config(Arc::default());
        Ok(Self { address, config, _server })
    }

    pub async fn connect(&self) -> Result<Caller> {
        let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into())?;
        let connecting =
            endpoint.connect_with(self.config.clone(), self.address.parse()?, NODE_NAME)?;
        let (calls, answers) = connecting.await?.open_bi().await?;
        Ok(Caller(calls, answers, Payload::default()))
    }
}

/// The item goes there and back for a put, and again for a take.
impl Queue for Caller {
    async fn put(&mut self, item: &Payload) -> Result<()> {
        self.0.write_all(item).await?;
        Ok(self.1.read_exact(&mut self.2).await?)
    }

    async fn take(&mut self) -> Result<Payload> {
        self.put(&{ self.2 }).await.map(|()| self.2)
    }

    async fn drain(&mut self) -> Result<Vec<Payload>> {
        Ok(Vec::new())
    }
}
