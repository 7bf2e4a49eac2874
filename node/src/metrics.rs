//! Prometheus metrics, and checks of health and readiness, over plain HTTP.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus::{IntCounter, IntGaugeVec, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::machine::Stats;
use crate::serve::{Backend, Host};
use crate::threads::lock;

/// The largest spaces have a label each, and the rest share one.
const LABELLED_SPACES: usize = 32;

const MAX_CONNECTIONS: usize = 16;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// In the order of a space's counts.
const SPACE_GAUGES: [(&str, &str); 5] = [
    ("tuples", "Visible tuples."),
    ("delayed_tuples", "Tuples that wait for their delay to pass."),
    ("claims", "Tuples that are claimed."),
    ("waiters", "Blocked calls."),
    ("space_bytes", "What counts against the limit of the space."),
];

pub(crate) async fn serve(listener: TcpListener, host: Host) -> Infallible {
    let turns = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let turn = Arc::clone(&turns).acquire_owned().await;
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let host = host.clone();
        tokio::spawn(async move {
            let service = service_fn(|request| answer(&host, request));
            let mut http = http1::Builder::new();
            let serving = http.keep_alive(false).serve_connection(TokioIo::new(stream), service);
            _ = (timeout(CONNECTION_TIMEOUT, serving).await, turn);
        });
    }
}

async fn answer<B>(host: &Host, request: Request<B>) -> hyper::http::Result<Response<String>> {
    let (status, body) = match &request.uri().path().to_owned()[..] {
        "/healthz" => (StatusCode::OK, "alive\n".into()),
        "/readyz" if is_ready(host).await => (StatusCode::OK, "ready\n".into()),
        "/readyz" => (StatusCode::SERVICE_UNAVAILABLE, "not in step with a leader\n".into()),
        "/metrics" => match render(host).await {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        _ => (StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz\n".into()),
    };
    Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)
        .body(body)
}

async fn is_ready(host: &Host) -> bool {
    match &host.backend {
        Backend::Cluster(cluster) if !host.is_serving() => cluster.follows_a_leader().await,
        _ => host.is_serving(),
    }
}

async fn render(host: &Host) -> prometheus::Result<String> {
    let (Stats { operations, sessions, mut spaces }, raft) = match &host.backend {
        Backend::Memory(machine) => (lock(machine).stats(), None),
        Backend::Cluster(cluster) => (cluster.stats().await, Some(cluster.gauges())),
    };
    let registry = Registry::new_custom(Some("linda".into()), None)?;
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let gauge = IntGaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let plain = |name, help, value: u64| {
        gauge(name, help, &[])
            .map(|gauge| gauge.with_label_values::<&str>(&[]).set(value.cast_signed()))
    };
    let counter =
        IntCounter::new("operations_total", "Calls applied or answered since the start.")?;
    counter.inc_by(operations);
    registry.register(Box::new(counter))?;
    plain("sessions", "Clients whose lease has not ended.", sessions)?;
    plain("serving", "1 if this node serves clients.", host.is_serving().into())?;
    spaces.sort_by_key(|(_, [.., bytes])| std::cmp::Reverse(*bytes));
    for (nth, (name, help)) in SPACE_GAUGES.into_iter().enumerate() {
        let gauge = gauge(name, help, &["space"])?;
        for (rank, (space, counts)) in spaces.iter().enumerate() {
            let label = if rank < LABELLED_SPACES { space } else { "(other)" };
            gauge.with_label_values(&[label]).add(counts[nth].cast_signed());
        }
    }
    if let Some(raft) = raft {
        plain("raft_term", "Rises with each election.", raft.term)?;
        plain(
            "raft_applied_index",
            "The last log entry that this node has applied.",
            raft.applied,
        )?;
        plain("raft_snapshot_index", "The last log entry in its snapshot.", raft.snapshot)?;
        plain("raft_voters", "Members with a vote.", raft.voters)?;
        let lag =
            gauge("raft_lag_entries", "On the leader: entries that a member lacks.", &["member"])?;
        for (member, entries) in raft.lags {
            lag.with_label_values(&[member.to_string()]).set(entries.cast_signed());
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
