//! A node inside the program.

use std::net::ToSocketAddrs;
use std::path::{self, PathBuf};
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;
use tuplespace::{Credentials, Error, Result};
use tuplespace_node::admin::folder::for_this_user;
use tuplespace_quic::{Owned, socket_address};

use crate::errors::raise;
use crate::{exit, lock};

/// A node that runs until it is closed, or the interpreter exits.
#[pyclass(frozen, module = "tuplespace._native")]
pub struct Node {
    running: Arc<Running>,
    /// Its UDP address.
    #[pyo3(get)]
    address: String,
    /// The address of its local socket.
    #[pyo3(get)]
    socket: Option<String>,
    #[pyo3(get)]
    creds: PathBuf,
}

pub struct Running(Owned<Mutex<Option<tuplespace_node::Node>>>);

impl Running {
    /// A forked child leaves its parent's alone.
    pub fn stop(&self) {
        drop(self.0.get().and_then(|node| lock(node).take()));
    }
}

struct Settings {
    data: Option<PathBuf>,
    listen: String,
    socket: Option<PathBuf>,
    creds: Option<PathBuf>,
    max_memory: Option<u64>,
}

fn start(Settings { data, listen, socket, creds, max_memory }: Settings) -> Result<Node> {
    let no_address = || Error::Invalid(format!("cannot listen on {listen:?}: give one host:port"));
    let found = listen.to_socket_addrs().ok().and_then(|all| all.min());
    let address = found.ok_or_else(no_address)?;

    let creds = creds.map_or_else(for_this_user, Ok)?;
    let credentials = Credentials::from_file(&creds)?;
    // The program may change its folder.
    let absolute = |path| path::absolute(&path).unwrap_or(path);
    let mut node = match data {
        Some(folder) => tuplespace_node::Node::on_disk(credentials, absolute(folder)),
        None => tuplespace_node::Node::in_memory(credentials),
    };
    if let Some(path) = &socket {
        node = node.socket(path);
    }
    if let Some(bytes) = max_memory {
        node = node.max_memory(bytes);
    }
    let node = node.listen(address).start()?;
    Ok(Node {
        address: node.address().to_string(),
        socket: socket.as_deref().map(socket_address).transpose()?,
        creds: absolute(creds),
        running: Arc::new(Running(Owned::new(Mutex::new(Some(node))))),
    })
}

#[pymethods]
impl Node {
    #[new]
    fn new(
        py: Python<'_>,
        listen: String,
        max_memory: Option<u64>,
        data: Option<PathBuf>,
        socket: Option<PathBuf>,
        creds: Option<PathBuf>,
    ) -> PyResult<Self> {
        let settings = Settings { data, listen, socket, creds, max_memory };
        let node = py.detach(|| start(settings)).map_err(raise)?;
        exit::stop_at_exit(&node.running);
        Ok(node)
    }

    fn close(&self, py: Python<'_>) {
        py.detach(|| self.running.stop());
    }
}
