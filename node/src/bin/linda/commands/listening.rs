//! Where a founder listens, unless it is told: where its peers will look for it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tuplespace_core::wire::with_port;
use tuplespace_quic::look_up;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(10);

async fn addresses_of(node: &str) -> Result<Vec<SocketAddr>, String> {
    let found = timeout(LOOKUP_TIMEOUT, look_up(node)).await;
    found.map_err(|_| format!("the lookup of {node:?} takes too long"))?.map_err(
        |error| match error {
            tuplespace::Error::Unavailable(cause) => cause,
            other => other.to_string(),
        },
    )
}

/// `None` if `id` has no sound address among the `peers`, which the node will then complain of.
pub async fn address_for(id: u32, peers: &[(u32, String)]) -> Option<SocketAddr> {
    let name = with_port(&peers.iter().find(|(peer, _)| *peer == id)?.1).ok()?;
    if let Ok(address) = name.parse() {
        return Some(address);
    }
    let others = peers.iter().filter(|(peer, _)| *peer != id);
    let others = Vec::from_iter(others.flat_map(|(_, address)| with_port(address)));
    let (own, others) =
        tokio::join!(addresses_of(&name), join_all(others.iter().map(|at| addresses_of(at))));
    let others = Vec::from_iter(others.into_iter().map(Result::unwrap_or_default));
    let cause = match own.map(|own| choose(&own, &others)) {
        Ok(Some(address)) => return Some(address),
        Ok(None) => format!("{name:?} has no address here that the other peers could reach"),
        Err(cause) => cause,
    };
    tracing::warn!("{cause}, so this node listens on all its addresses; --listen chooses one");
    let needs_v6 = others.iter().any(|all| !all.is_empty() && all.iter().all(SocketAddr::is_ipv6));
    let any: IpAddr =
        if needs_v6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    Some((any, name.rsplit_once(':')?.1.parse().ok()?).into())
}

/// The first of a node's `own` addresses from which it can talk to all `others`. Debian, for one, maps
/// a machine's own name to 127.0.1.1.
fn choose(own: &[SocketAddr], others: &[Vec<SocketAddr>]) -> Option<SocketAddr> {
    let reaches = |from: &SocketAddr, peer: &[SocketAddr]| {
        let is_local = from.ip().is_loopback();
        let fits = |to: &SocketAddr| {
            to.is_ipv4() == from.is_ipv4() && (!is_local || to.ip().is_loopback())
        };
        // A name that is not known yet is not one of this machine's.
        peer.iter().any(fits) || peer.is_empty() && !is_local
    };
    own.iter().copied().find(|from| others.iter().all(|peer| reaches(from, peer)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn u6_a_node_listens_on_loopback_only_if_all_its_peers_are_there() {
        let all =
            |list: &str| Vec::from_iter(list.split_whitespace().map(|at| at.parse().unwrap()));
        let chosen = |own, other| choose(&all(own), &[all(other)]).map(|at| at.to_string());
        assert_eq!(chosen("127.0.1.1:1", "192.0.2.2:1"), None);
        assert_eq!(chosen("127.0.1.1:1", ""), None);
        assert_eq!(chosen("127.0.1.1:1 192.0.2.1:1", "").unwrap(), "192.0.2.1:1");
        assert_eq!(chosen("[::1]:1 127.0.0.1:1", "127.0.0.1:2").unwrap(), "127.0.0.1:1");
    }
}
