//! Where an example's space is: in its own process, or with `--nodes` on a node.

use std::path::PathBuf;

use clap::Parser;
use tuplespace::{Credentials, Result, Space, Template, Wait};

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

    /// Ends the program if it cannot. Tuples from an interrupted run would spoil this one.
    #[allow(dead_code, reason = "matmul's processes share a space")]
    pub fn open_empty(&self) -> Space {
        let opened =
            self.open().and_then(|space| Ok((space.count(Template::any()).wait()?, space)));
        match opened {
            Ok((0, space)) => return space,
            Ok(_) => eprintln!(
                "the space is not empty: give another --space, or empty it with\n  linda drain '?tuple' --space {}",
                self.space
            ),
            Err(error) => eprintln!("{error}"),
        }
        std::process::exit(1)
    }
}

#[allow(dead_code, reason = "some examples have arguments of their own")]
pub fn from_arguments() -> Space {
    Place::parse().open_empty()
}

/// Runs `test` in this process, and then over QUIC if it is built as part of `tests/examples.rs`.
#[cfg(test)]
pub fn on_each_kind(test: impl Fn(&Space)) {
    within_deadline(&Space::new(), &test);
    #[cfg(feature = "node")]
    {
        use tuplespace_node::{Authority, Identity, Node, Role};

        let credentials =
            Authority::generate().unwrap().issue(&Identity::new("node", Role::Node)).unwrap();
        let node =
            Node::in_memory(credentials.clone()).listen(([127, 0, 0, 1], 0)).start().unwrap();
        let remote = Space::connect(node.address()).credentials(credentials).wait().unwrap();
        within_deadline(&remote, &test);
    }
}

/// Runs `test`, which must end in time and leave no tuples.
#[cfg(test)]
pub fn within_deadline(space: &Space, test: impl Fn(&Space)) {
    use std::sync::mpsc::{RecvTimeoutError, channel};
    use std::time::Duration;

    let ((_running, ended), watched) = (channel::<()>(), space.clone());
    // Closing the space fails whoever hangs in it.
    std::thread::spawn(move || {
        if ended.recv_timeout(Duration::from_secs(120)) == Err(RecvTimeoutError::Timeout) {
            watched.close();
        }
    });
    test(space);
    assert_eq!(space.read_all(Template::any()).wait(), Ok(vec![]));
}
