//! Where an example's space is: in its own process, or with `--nodes` on a node.

use std::path::PathBuf;

use clap::Parser;
use tuplespace::{Credentials, Result, Space, Wait};

/// Runs the example in this process, or on a node.
#[derive(Parser)]
pub struct Place {
    /// Use a space on one of these nodes, such as 127.0.0.1:7401 after `linda serve --memory`
    #[arg(long, value_name = "A,B,C")]
    pub nodes: Option<String>,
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

#[allow(dead_code, reason = "some examples have arguments of their own")]
pub fn from_arguments() -> Result<Space> {
    Place::parse().open()
}

/// Runs `test` in this process, and then over QUIC. It must end in time, and leave no tuples.
#[cfg(test)]
pub fn on_each_kind(test: impl Fn(&Space)) {
    use std::sync::mpsc::{RecvTimeoutError, channel};
    use std::time::Duration;

    use tuplespace::Template;
    use tuplespace_node::{Authority, Identity, Node, Role};

    let credentials =
        Authority::generate().unwrap().issue(&Identity::new("node", Role::Node)).unwrap();
    let node = Node::in_memory(credentials.clone()).listen(([127, 0, 0, 1], 0)).start().unwrap();
    let remote = Space::connect(node.address()).credentials(credentials).wait().unwrap();
    for space in [Space::new(), remote] {
        let ((_running, ended), watched) = (channel::<()>(), space.clone());
        // Closing the space fails whoever hangs in it.
        std::thread::spawn(move || {
            if ended.recv_timeout(Duration::from_secs(120)) == Err(RecvTimeoutError::Timeout) {
                watched.close();
            }
        });
        test(&space);
        assert_eq!(space.read_all(Template::any()).wait(), Ok(vec![]));
    }
}
