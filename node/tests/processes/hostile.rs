//! Clients that break the protocol. Their bytes are written from `docs/protocol.md` alone.

use std::time::Duration;

use quinn::{Connection, ConnectionError, Endpoint, RecvStream, SendStream};
use tuplespace::{BoxError, Space, Step, template, tuple};
use tuplespace_quic::{NODE_NAME, client_config};

use crate::site::{Outcome, Site, seed};

const PREAMBLE: &[u8] = b"LNDA\x01\0\0\0";
const MEMORY_BOUND: u64 = 200 << 20;

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

/// The preamble, and a hello for the space `default` with a lease of one second.
fn opening(token: u8) -> Vec<u8> {
    [PREAMBLE, &frame(&[&[token, 0, 7][..], b"default", b"\xfc\x00\xca\x9a\x3b\0"].concat())]
        .concat()
}

async fn dial(site: &Site) -> Result<(Connection, SendStream, RecvStream), BoxError> {
    let endpoint = Endpoint::client(([127, 0, 0, 1], 0).into())?;
    let connection =
        endpoint.connect_with(client_config(&site.admin())?, site.address, NODE_NAME)?.await?;
    let (requests, responses) = connection.open_bi().await?;
    Ok((connection, requests, responses))
}

/// Sends `bytes` and ends the stream. Returns the reason that the node gives for closing.
async fn rejection(site: &Site, bytes: &[u8]) -> Result<String, BoxError> {
    let (connection, mut requests, _responses) = dial(site).await?;
    _ = requests.write_all(bytes).await;
    _ = requests.finish();
    match connection.closed().await {
        ConnectionError::ApplicationClosed(close) => Ok(String::from_utf8(close.reason.into())?),
        other => Err(other.into()),
    }
}

/// Checks that a bystander keeps its session through `abuse`, and that the node stays small.
async fn beside_a_bystander(site: &Site, abuse: impl AsyncFnOnce(&Space) -> Outcome) -> Outcome {
    let bystander = site.connect_via(site.address).await?;
    let lease = bystander.lease().await?;
    abuse(&bystander).await?;
    bystander.step(Step::new().holding(&lease)).await?;
    assert!(
        site.node.peak_memory().is_none_or(|peak| peak < MEMORY_BOUND),
        "{:?} bytes",
        site.node.peak_memory()
    );
    Ok(())
}

#[tokio::test]
async fn a_bad_frame_costs_only_its_connection() -> Outcome {
    let site = Site::start();
    // Request 1 is a call with no label, to count a template with one field.
    let count = |field: &[u8]| frame(&[&[1, 0, 0, 3, 1, 1], field].concat());
    let cases = [
        (b"LNDA\x02\0\0\0".to_vec(), "protocol version 2"),
        (b"GET / HTTP/1.1\r\n".to_vec(), "not the tuplespace protocol"),
        ([PREAMBLE, &frame(&[0; 100_000])].concat(), "longer than 65536"),
        ([&opening(1), &u32::MAX.to_le_bytes()[..]].concat(), "longer than 67108864"),
        ([&opening(2), &count(&[0])[..7]].concat(), "the stream ended"),
        ([opening(3), count(&[])].concat(), "a length beyond its end"),
        ([opening(4), count(&[6, 1].repeat(2_000_000))].concat(), "nesting too deep"),
        (
            [opening(5), count(&[1, 5, 253, 255, 255, 255, 255, 255, 255, 255, 127])].concat(),
            "a length beyond its end",
        ),
        ([opening(6), count(&[4, 1, b'('])].concat(), "a bad regex"),
    ];
    beside_a_bystander(&site, async |_| {
        for (bytes, expected) in cases {
            let reason = rejection(&site, &bytes).await?;
            assert!(reason.contains(expected), "{reason:?} is not {expected:?}");
        }
        let mut random = fastrand::Rng::with_seed(seed());
        for token in 10..110 {
            let noise = Vec::from_iter(
                (0..random.usize(..60)).map(|_| random.u8(..[3, 13, 255][usize::from(token % 3)])),
            );
            rejection(
                &site,
                &[opening(token), frame(&[&[1, 0, 0], &noise[..]].concat()), noise].concat(),
            )
            .await?;
        }
        Ok(())
    })
    .await?;
    site.assert_nothing_is_left();
    Ok(())
}

#[tokio::test]
async fn a_client_that_never_reads_its_replies_stalls_only_itself() -> Outcome {
    let site = Site::start();
    beside_a_bystander(&site, async |bystander| {
        bystander.out(tuple![vec![0u8; 1 << 20]]).await?;
        let (connection, mut requests, _unread) = dial(&site).await?;
        requests.write_all(&opening(1)).await?;
        let (mut beats, _echoes) = connection.open_bi().await?;
        let beating = async {
            while beats.write_all(&frame(&[0])).await.is_ok() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        // Each asks for every tuple: a terabyte in all, if the node were to go on answering.
        let flood = async {
            for thousand in 1..1000u32 {
                let request = |n: u32| {
                    frame(
                        &[&[252][..], &(thousand << 16 | n).to_le_bytes(), &[0, 0, 2, 0, 0, 9]]
                            .concat(),
                    )
                };
                let batch = Vec::from_iter((0..1000).flat_map(request));
                if tokio::time::timeout(Duration::from_secs(1), requests.write_all(&batch))
                    .await
                    .is_err()
                {
                    return true;
                }
            }
            false
        };
        tokio::select! {
            () = beating => panic!("{:?}", connection.close_reason()),
            stalled = flood => assert!(stalled, "the node never stopped reading"),
        }
        Ok(bystander.in_(template![?bytes]).await.map(drop)?)
    })
    .await?;
    site.assert_nothing_is_left();
    Ok(())
}
