//! The comparisons, each with servers of its own.

use std::task::{Context, Waker};
use std::time::Instant;

use anyhow::{Result, ensure};
use tuplespace::patterns::matmul::{Matrix, Product, multiply};
use tuplespace::{Space, template, tuple};

use crate::compare::Table;
use crate::systems::echo::Echo;
use crate::systems::linda::{Claims, Linda, Takes};
use crate::systems::nats::Nats;
use crate::systems::python::Script;
use crate::systems::redis::{List, Redis, Stream};
use crate::systems::rinda::Rinda;
use crate::systems::{Durability, several};
use crate::workloads::{Sample, Unit, queue};

pub const GROUPS: [&str; 12] = [
    "caller",
    "tasks",
    "connections",
    "durable",
    "reliable",
    "etcd",
    "nats",
    "rinda",
    "product",
    "crowded",
    "redis-py",
    "dramatiq",
];

const TASKS: usize = 64;

pub async fn run(group: &str, linda: &Linda, table: &mut Table) -> Result<()> {
    match group {
        "caller" => one_caller(linda, table).await,
        "tasks" => {
            lists(
                linda,
                table,
                Durability::Memory,
                1,
                ("64 tasks, in memory", "Redis list", Some(1.0)),
            )
            .await
        }
        "connections" => {
            let row = ("64 connections, in memory", "Redis list", Some(0.7));
            lists(linda, table, Durability::Memory, TASKS, row).await?;
            many_echoes(linda, table).await
        }
        "durable" => {
            lists(
                linda,
                table,
                Durability::Synced,
                1,
                ("64 tasks, synced", "Redis list", Some(1.0)),
            )
            .await
        }
        "reliable" => {
            streams(linda, table, Durability::Memory, ("Reliable queue, in memory", 2.0)).await?;
            streams(linda, table, Durability::Synced, ("Reliable queue, synced", 1.7)).await
        }
        "etcd" => three_nodes(linda, table).await,
        "nats" => nats(linda, table).await,
        "rinda" => rinda(linda, table).await,
        "product" => product(linda, table).await,
        "redis-py" => python_calls(linda, table).await,
        "dramatiq" => python_tasks(linda, table).await,
        _ => crowded(linda, table).await,
    }
}

async fn one_caller(linda: &Linda, table: &mut Table) -> Result<()> {
    let (node, echo) = (linda.serve(Durability::Memory, 1)?, Echo::start(linda)?);
    let (mut ours, mut bare) = (vec![Takes(node.connect().await?)], vec![echo.connect().await?]);
    let mut run_ours = async || queue(&mut ours, Unit::Call).await;
    let row = ("One caller, in memory", "bare QUIC echo", Some(1.0 / 1.5));
    table.compare(row, &mut run_ours, async || queue(&mut bare, Unit::Call).await).await?;
    let redis = Redis::start(Durability::Memory)?;
    let mut theirs = vec![List(redis.connect().await?)];
    let mut run_theirs = async || queue(&mut theirs, Unit::Call).await;
    let row = ("One caller, in memory", "Redis list", Some(0.55));
    table.compare(row, run_ours, &mut run_theirs).await?;

    let mut ours = vec![Takes(node.connect_locally().await?)];
    let mut run_ours = async || queue(&mut ours, Unit::Call).await;
    let row = ("One caller, by the local socket", "Redis list", Some(1.2));
    table.compare(row, &mut run_ours, run_theirs).await?;
    let mut theirs = vec![List(redis.connect_locally().await?)];
    let row = ("One caller, by the local socket", "Redis by its Unix socket", None);
    table.compare(row, run_ours, async || queue(&mut theirs, Unit::Call).await).await
}

/// How much of the cost of many connections is QUIC's own.
async fn many_echoes(linda: &Linda, table: &mut Table) -> Result<()> {
    let (node, echo) = (linda.serve(Durability::Memory, 1)?, Echo::start(linda)?);
    let mut ours = several(TASKS, TASKS, async || node.connect().await.map(Takes)).await?;
    let mut bare = Vec::new();
    for _ in 0..TASKS {
        bare.push(echo.connect().await?);
    }
    table
        .compare(
            ("64 connections, in memory", "bare QUIC echo", None),
            async || queue(&mut ours, Unit::Call).await,
            async || queue(&mut bare, Unit::Call).await,
        )
        .await
}

async fn lists(
    linda: &Linda,
    table: &mut Table,
    durability: Durability,
    connections: usize,
    row: (&'static str, &'static str, Option<f64>),
) -> Result<()> {
    let (node, redis) = (linda.serve(durability, 1)?, Redis::start(durability)?);
    let mut ours = several(TASKS, connections, async || node.connect().await.map(Takes)).await?;
    let mut theirs = several(TASKS, connections, async || redis.connect().await.map(List)).await?;
    table
        .compare(
            row,
            async || queue(&mut ours, Unit::Call).await,
            async || queue(&mut theirs, Unit::Call).await,
        )
        .await
}

async fn streams(
    linda: &Linda,
    table: &mut Table,
    durability: Durability,
    (what, target): (&'static str, f64),
) -> Result<()> {
    let (node, redis) = (linda.serve(durability, 1)?, Redis::start(durability)?);
    let mut ours = several(TASKS, 1, async || node.connect().await.map(Claims)).await?;
    let mut theirs =
        several(TASKS, 1, async || Stream::create(redis.connect().await?).await).await?;
    let row = (what, "Redis stream", Some(target));
    table
        .compare(
            row,
            async || queue(&mut ours, Unit::Item).await,
            async || queue(&mut theirs, Unit::Item).await,
        )
        .await
}

#[cfg(feature = "etcd")]
async fn three_nodes(linda: &Linda, table: &mut Table) -> Result<()> {
    use tuplespace::patterns::mutex::Mutex;

    use crate::systems::etcd::{Etcd, Keys, Locker};
    use crate::workloads::lock;

    let (nodes, etcd) = (linda.serve(Durability::Synced, 3)?, Etcd::start()?);
    let mut ours = several(TASKS, 1, async || nodes.connect().await.map(Takes)).await?;
    let mut theirs = several(TASKS, 1, async || etcd.connect().await.map(Keys)).await?;
    let row = ("64 tasks put, three nodes", "etcd", Some(8.0));
    table
        .compare(
            row,
            async || queue(&mut ours, Unit::Put).await,
            async || queue(&mut theirs, Unit::Put).await,
        )
        .await?;

    let mut ours =
        several(8, 8, async || Ok(Mutex::open(&nodes.connect().await?, "m").await?)).await?;
    let mut theirs = several(8, 8, async || Locker::new(etcd.connect().await?).await).await?;
    let row = ("8 clients lock, three nodes", "etcd", Some(7.0));
    table.compare(row, async || lock(&mut ours).await, async || lock(&mut theirs).await).await
}

#[cfg(not(feature = "etcd"))]
async fn three_nodes(_: &Linda, _: &mut Table) -> Result<()> {
    Err(crate::server::Missing("apt install protobuf-compiler").into())
}

async fn nats(linda: &Linda, table: &mut Table) -> Result<()> {
    let nodes = linda.serve(Durability::Synced, 3)?;
    let mut ours = several(TASKS, 1, async || nodes.connect().await.map(Claims)).await?;
    let peers = [(true, "NATS, synced", Some(2.0)), (false, "NATS by default, unsynced", None)];
    for (syncs_each_write, peer, target) in peers {
        let nats = Nats::start(syncs_each_write)?;
        let mut theirs = several(TASKS, 1, async || nats.work_queue().await).await?;
        table
            .compare(
                ("Reliable queue, three nodes", peer, target),
                async || queue(&mut ours, Unit::Item).await,
                async || queue(&mut theirs, Unit::Item).await,
            )
            .await?;
    }
    Ok(())
}

async fn rinda(linda: &Linda, table: &mut Table) -> Result<()> {
    let (node, rinda) = (linda.serve(Durability::Memory, 1)?, Rinda::start().await?);
    let mut ours = vec![Takes(node.connect().await?)];
    let row = ("One caller's put and take", "Rinda", Some(5.0));
    table.compare(row, async || queue(&mut ours, Unit::Item).await, async || rinda.round()).await
}

/// The time runs from the operands in the coordinator's memory to the product there.
async fn product(linda: &Linda, table: &mut Table) -> Result<()> {
    let node = linda.serve(Durability::Memory, 1)?;
    let [a, b] = [(); 2].map(|()| Matrix::from_fn(2048, 2048, |_, _| fastrand::f64()));
    let expected = multiply(&Space::new(), &a, &b, 2).await?;
    let timed = |began: Instant, product: Matrix| {
        let took = began.elapsed();
        ensure!(product == expected, "the product is wrong");
        Sample::of([took], took)
    };
    let through = async |space: &Space| {
        let began = Instant::now();
        timed(began, Product::start(space, "product", &a, &b).await?.finish(|_| {}).await?)
    };
    let (space, workers) = (node.connect().await?, [node.worker(false)?, node.worker(false)?]);
    let local = async || timed(Instant::now(), multiply(&Space::new(), &a, &b, 2).await?);
    let row = ("2048x2048 product, 2 workers", "in one process", Some(0.7));
    table.compare(row, async || through(&space).await, local).await?;
    let mut dask = Script::dask()?;
    let row = ("2048x2048 product, 2 workers", "Dask", Some(1.3));
    table.compare(row, async || through(&space).await, async || dask.round()).await?;

    // On another node, where the workers that are killed have left no sessions.
    drop((space, workers));
    let node = linda.serve(Durability::Memory, 1)?;
    let (space, _workers) =
        (node.connect_locally().await?, [node.worker(true)?, node.worker(true)?]);
    let row = ("The product by the local socket", "Dask", None);
    table.compare(row, async || through(&space).await, async || dask.round()).await
}

/// The waiters have the queue's own tag and length, so that every put is checked against them.
async fn crowded(linda: &Linda, table: &mut Table) -> Result<()> {
    let (full, empty) = (linda.serve(Durability::Memory, 1)?, linda.serve(Durability::Memory, 1)?);
    let crowd = full.connect().await?;
    for first in (0..1_000_000).step_by(10_000) {
        crowd
            .out_all((first..first + 10_000).map(|n| tuple!["resident", n, &[0u8; 32][..]]))
            .await?;
    }
    let mut waiters = Vec::from_iter(
        (0..10_000).map(|n| Box::pin(crowd.in_(template!["queue", n]).into_future())),
    );
    waiters.iter_mut().for_each(|it| _ = it.as_mut().poll(&mut Context::from_waker(Waker::noop())));
    ensure!(crowd.inspect().await?.waiters.len() == waiters.len(), "the waiters do not wait");
    let mut ours = several(TASKS, 1, async || full.connect().await.map(Takes)).await?;
    let mut base = several(TASKS, 1, async || empty.connect().await.map(Takes)).await?;
    let row = ("64 tasks, 1M tuples, 10,000 waiters", "an empty space", Some(0.8));
    table
        .compare(
            row,
            async || queue(&mut ours, Unit::Call).await,
            async || queue(&mut base, Unit::Call).await,
        )
        .await
}

async fn python_calls(linda: &Linda, table: &mut Table) -> Result<()> {
    let (node, redis) = (linda.serve(Durability::Memory, 1)?, Redis::start(Durability::Memory)?);
    let mut theirs = Script::workload("redis-py", redis.variables().await?)?;
    let rows =
        [("One Python caller", false, 1.0), ("One Python caller, by the local socket", true, 2.0)];
    for (what, is_local, target) in rows {
        let mut ours = Script::workload("calls", node.variables(is_local))?;
        let row = (what, "redis-py", Some(target));
        table.compare(row, async || ours.round(), async || theirs.round()).await?;
    }
    Ok(())
}

async fn python_tasks(linda: &Linda, table: &mut Table) -> Result<()> {
    let durabilities = [
        (Durability::Memory, "Python tasks, in memory", "By `map`, in memory"),
        (Durability::Synced, "Python tasks, synced", "By `map`, synced"),
    ];
    for (durability, one_by_one, mapped) in durabilities {
        let (node, redis) = (linda.serve(durability, 1)?, Redis::start(durability)?);
        let mut theirs = Script::workload("dramatiq", redis.variables().await?)?;
        for (workload, what, target) in [("submit", one_by_one, Some(3.0)), ("map", mapped, None)] {
            let mut ours = Script::workload(workload, node.variables(false))?;
            table
                .compare((what, "Dramatiq", target), async || ours.round(), async || theirs.round())
                .await?;
        }
    }
    Ok(())
}
