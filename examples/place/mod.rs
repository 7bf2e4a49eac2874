//! Where an example's space is: in its own process, or with `--nodes` on a node.

use std::path::PathBuf;

use clap::Parser;
use tuplespace::{Credentials, Result, Space, Wait};

/// Runs the example in this process, or on a node.
#[derive(Parser)]
pub struct Place {
    /// Use a space on one of these nodes, such as 127.0.0.1:7401 after `linda serve --memory`
    #[arg(long, value_name = "A,B,C")]
    nodes: Option<String>,
    /// The credentials [default: those that `linda serve` made for this user]
    #[arg(long, value_name = "FILE", requires = "nodes")]
    creds: Option<PathBuf>,
    /// The name of the space
    #[arg(long, value_name = "NAME", default_value = "examples")]
    space: String,
}

impl Place {
    pub fn open(&self) -> Result<Space> {
        let Some(nodes) = &self.nodes else { return Ok(Space::new()) };
        let connect = Space::connect(nodes).space(&self.space);
        match &self.creds {
            Some(path) => connect.credentials(Credentials::from_file(path)?).wait(),
            None => connect.wait(),
        }
    }
}

pub fn from_arguments() -> Result<Space> {
    Place::parse().open()
}

/// Runs `test` in this process, and then over QUIC.
#[cfg(test)]
pub fn on_each_kind(test: impl Fn(&Space)) {
    use tuplespace_node::{Authority, Identity, Node, Role};

    test(&Space::new());
    let credentials =
        Authority::generate().unwrap().issue(&Identity::new("node", Role::Node)).unwrap();
    let node = Node::in_memory(credentials.clone()).listen(([127, 0, 0, 1], 0)).start().unwrap();
    test(&Space::connect(node.address()).credentials(credentials).wait().unwrap());
}
