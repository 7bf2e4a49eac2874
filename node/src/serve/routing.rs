//! What a node tells a client about where its space is.

use std::time::Duration;

use tokio::time::timeout;
use tuplespace_core::Text;
use tuplespace_core::wire::Directory;

use crate::machine::{Route, SharedMachine};

/// How long a hello waits to learn where a frozen space ends up. Most moves take less, and then the
/// client need not come again to ask.
const MAX_WAIT: Duration = Duration::from_millis(400);

pub(super) struct Routing {
    pub route: Route,
    /// Of this group.
    pub directory: Directory,
}

impl Routing {
    /// To clients a deployment is one cluster, whose nodes they follow from group to group. So even a
    /// group of one node lists its address.
    pub(super) fn of(machine: &SharedMachine, space: &Text, mut directory: Directory) -> Self {
        machine.ownership(|ownership| {
            directory.cluster = ownership.topology.deployment.or(directory.cluster);
            if directory.nodes.is_empty() {
                directory.nodes = ownership.nodes().to_vec();
            }
            Self { route: ownership.route(space), directory }
        })
    }
}

pub(super) async fn until_settled(machine: &SharedMachine, space: &Text) {
    let mut changes = machine.ownership_changes();
    let settled = async {
        while machine.ownership(|ownership| ownership.is_frozen(space)) {
            _ = changes.changed().await;
        }
    };
    _ = timeout(MAX_WAIT, settled).await;
}
