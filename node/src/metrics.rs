//! Prometheus metrics, and checks of health and readiness, over plain HTTP.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus::{Gauge, IntCounter, IntGaugeVec, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tuplespace_core::engine::Counts;

use crate::machine::{Migration, Ownership, Stats};
use crate::memory::Use;
use crate::serve::Host;

/// The largest spaces have a label each, and the rest share one.
const LABELLED_SPACES: usize = 32;

/// One more ends the oldest, so that idle ones cannot keep a probe out.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

type SpaceGauge = (&'static str, &'static str, fn(&Counts) -> u64);

const SPACE_GAUGES: [SpaceGauge; 5] = [
    ("tuples", "Visible tuples.", |counts| counts.tuples),
    ("delayed_tuples", "Tuples that wait for their delay to pass.", |counts| counts.delayed),
    ("claims", "Tuples that are claimed.", |counts| counts.claims),
    ("waiters", "Blocked calls.", |counts| counts.waiters),
    ("space_bytes", "What counts against the limit of the space.", |counts| counts.bytes),
];

pub(crate) async fn serve(listener: TcpListener, host: Arc<Host>) -> Infallible {
    let mut open = VecDeque::<JoinHandle<()>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            open.pop_front().inspect(JoinHandle::abort);
        }
        let host = host.clone();
        open.push_back(tokio::spawn(async move {
            let service = service_fn(|request| answer(&host, request));
            let mut http = http1::Builder::new();
            let serving = http.keep_alive(false).serve_connection(TokioIo::new(stream), service);
            _ = timeout(CONNECTION_TIMEOUT, serving).await;
        }));
        // Or a burst would end connections whose requests have come and not been looked at.
        tokio::task::yield_now().await;
    }
}

async fn answer<B>(host: &Host, request: Request<B>) -> hyper::http::Result<Response<String>> {
    let (status, body) = match &request.uri().path().to_owned()[..] {
        "/healthz" => (StatusCode::OK, "alive\n".into()),
        "/readyz" => match obstacle(host).await {
            None => (StatusCode::OK, "ready\n".into()),
            Some(obstacle) => (StatusCode::SERVICE_UNAVAILABLE, obstacle + "\n"),
        },
        "/metrics" => match render(host) {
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

/// Why it is not ready, if it is not.
async fn obstacle(host: &Host) -> Option<String> {
    let is_in_step = async {
        match &host.cluster {
            Some(cluster) if !host.is_serving() => cluster.follows_a_leader().await,
            _ => host.is_serving(),
        }
    };
    match host.trouble() {
        None if !is_in_step.await => Some("not in step with a leader".into()),
        trouble => trouble,
    }
}

/// A node's part in a deployment.
#[derive(Default)]
struct Membership {
    name: String,
    groups: u64,
    leaving: u64,
    frozen: u64,
    arriving: u64,
}

impl Membership {
    fn of(Ownership { own, topology, migrations, .. }: &Ownership) -> Option<Self> {
        let (name, groups) = (topology.name_of((*own)?).into(), topology.serving().count() as u64);
        let mut this = Self { name, groups, ..Self::default() };
        for migration in migrations.values() {
            *match migration {
                Migration::Leaving { is_frozen: false, .. } => &mut this.leaving,
                Migration::Leaving { is_frozen: true, .. } => &mut this.frozen,
                Migration::Arriving { .. } => &mut this.arriving,
            } += 1;
        }
        Some(this)
    }
}

fn render(host: &Host) -> prometheus::Result<String> {
    let Stats { operations, sessions, mut spaces } = host.machine.stats();
    let (memory, raft) =
        (&host.machine.memory, host.cluster.as_ref().map(|cluster| cluster.gauges()));
    let registry = Registry::new_custom(Some("linda".into()), None)?;
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let gauge = IntGaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(gauge.clone())).map(|()| gauge)
    };
    let plain = |name, help, value: u64| {
        gauge(name, help, &[])
            .map(|gauge| gauge.with_label_values::<&str>(&[]).set(value.cast_signed()))
    };
    let counter = |name: &str, help: &str, value| {
        let counter = IntCounter::new(name, help)?;
        counter.inc_by(value);
        registry.register(Box::new(counter))
    };
    counter("operations_total", "Calls applied or answered since the start.", operations)?;
    plain(
        "credentials_expiry_timestamp_seconds",
        "When the node's credentials expire.",
        host.keyring.expiry_timestamp(),
    )?;
    plain("sessions", "Clients whose lease has not ended.", sessions)?;
    plain("serving", "1 if this node serves clients.", host.is_serving().into())?;
    plain("format", "The format that the cluster uses.", host.machine.format().into())?;
    plain("memory_bytes", "What counts against the limit of the node.", memory.used())?;
    plain("max_memory_bytes", "The limit of the node.", memory.limit())?;
    let uses = gauge("memory_use_bytes", "What the node's memory is used for.", &["use"])?;
    for (what, name) in Use::ALL {
        uses.with_label_values(&[name]).set(memory.of(what).cast_signed());
    }
    spaces.sort_by_key(|(_, counts)| std::cmp::Reverse(counts.bytes));
    for (name, help, count) in SPACE_GAUGES {
        let gauge = gauge(name, help, &["space"])?;
        for (rank, (space, counts)) in spaces.iter().enumerate() {
            let label = if rank < LABELLED_SPACES { space } else { "(other)" };
            gauge.with_label_values(&[label]).add(count(counts).cast_signed());
        }
    }
    if let Some(Membership { name, groups, leaving, frozen, arriving }) =
        host.machine.ownership(Membership::of)
    {
        gauge("group_info", "1, with the name of this node's group.", &["group"])?
            .with_label_values(&[name])
            .set(1);
        plain("groups", "Groups that this one knows to be in the deployment.", groups)?;
        let moves =
            gauge("moving_spaces", "Spaces on their way from or to this group.", &["state"])?;
        for (state, count) in [("leaving", leaving), ("frozen", frozen), ("arriving", arriving)] {
            moves.with_label_values(&[state]).set(count.cast_signed());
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
        counter(
            "raft_log_reversions_total",
            "Times that a member had lost entries which it had acknowledged to this node.",
            raft.reversions,
        )?;
        let help = "How long the last write to the log took, or the present one if that is longer.";
        let write_time = Gauge::new("log_write_seconds", help)?;
        write_time.set(raft.write_time.as_secs_f64());
        registry.register(Box::new(write_time))?;
        let lag =
            gauge("raft_lag_entries", "On the leader: entries that a member lacks.", &["member"])?;
        for (member, entries) in raft.lags {
            lag.with_label_values(&[member.to_string()]).set(entries.cast_signed());
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
