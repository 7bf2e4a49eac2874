//! Servers on loopback, which end when they are dropped.

use std::net::{TcpListener, UdpSocket};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fmt, io};

use anyhow::{Context, Result};

/// A peer that is not installed, and the command that installs it.
#[derive(Debug)]
pub struct Missing(pub &'static str);

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "it needs `{}`", self.0)
    }
}

impl std::error::Error for Missing {}

pub struct Server(Child);

impl Server {
    pub fn start(command: &mut Command, remedy: &'static str) -> Result<Self> {
        Self::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()), remedy)
    }

    /// As [`start`](Self::start), with its standard input and output.
    pub fn piped(
        command: &mut Command,
        remedy: &'static str,
    ) -> Result<(Self, ChildStdin, ChildStdout)> {
        let mut server = Self::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()), remedy)?;
        let (input, output) =
            server.0.stdin.take().zip(server.0.stdout.take()).context("no pipes")?;
        Ok((server, input, output))
    }

    /// Waits until it has ended by itself.
    pub fn wait(&mut self) {
        _ = self.0.wait();
    }

    fn spawn(command: &mut Command, remedy: &'static str) -> Result<Self> {
        match command.stderr(Stdio::null()).spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Missing(remedy).into()),
            other => Ok(Self(other?)),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A loopback address that is free for TCP and for UDP.
pub fn free_address() -> Result<String> {
    loop {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        if UdpSocket::bind(address).is_ok() {
            return Ok(address.to_string());
        }
    }
}

/// Tries until a server that has just been started answers.
pub async fn once_up<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < Duration::from_secs(20) => {}
            outcome => return outcome,
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
