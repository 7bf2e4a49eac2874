//! A node that dies while a client waits for the answer to its hello.

use quinn::ConnectionError;
use tuplespace::{BoxError, Credentials, Space};
use tuplespace_quic::{endpoint, server_config};

use crate::relay::{Relay, Weather};
use crate::site::{Outcome, Site, deadline};

#[test]
fn a_node_that_falls_silent_after_the_hello_does_not_hold_up_the_search() -> Outcome {
    let (site, socket) = (Site::start(), std::net::UdpSocket::bind("127.0.0.1:0")?);
    let (dying, healthy) = (Relay::to(socket.local_addr()?), Relay::to(site.address));
    healthy.set(Weather::BLACK_HOLE);
    let (config, _) = server_config(&Credentials::from_file(site.creds().join("node.pem"))?)?;
    let dies = async {
        let node = endpoint(socket, Some(config))?;
        let connection = node.accept().await.ok_or("nobody came")?.await?;
        // The second stream opens only after the hello has been acknowledged, and left unanswered.
        let _streams = (connection.accept_bi().await?, connection.accept_bi().await?);
        dying.set(Weather::NO_REPLIES);
        healthy.set(Weather::CLEAR);
        Ok::<_, BoxError>(connection.closed().await)
    };
    let nodes = format!("{},{}", dying.address, healthy.address);
    let connects = Space::connect(nodes).credentials(site.admin()).timeout(deadline());
    let both = async {
        tokio::time::timeout(deadline(), async { tokio::join!(dies, connects.into_future()) }).await
    };
    let (closed, space) = tokio::runtime::Runtime::new()?.block_on(both)?;
    assert!(matches!(closed?, ConnectionError::ApplicationClosed(_)), "the client only timed out");
    Ok(space.map(drop)?)
}
