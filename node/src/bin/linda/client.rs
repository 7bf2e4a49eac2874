//! The commands that talk to a node.

use std::time::{Duration, Instant};

use tuplespace::{Blocking, Connect, Credentials, Error, Event, Out, Space, Tuple, tuple};

use crate::args::{self, ClientCommand, With};
use crate::exit::{Exit, Outcome};
use crate::terminal::{Printer, Signals};
use crate::{barrier, cluster, input, load, lock, remove, take, top, waiters, work};

pub struct Shell {
    pub space: Space,
    pub printer: Printer,
    pub signals: Signals,
}

/// How long a command waits for the node's word once it should have ended.
pub const OVERTIME: Duration = Duration::from_secs(3);

pub fn connect(options: &args::Client) -> Outcome<Connect> {
    let connect = Space::connect(&options.nodes).space(&options.space).lease(options.lease);
    let credentials = options.creds.as_ref().map(Credentials::from_file).transpose()?;
    Ok(credentials.into_iter().fold(connect, Connect::credentials))
}

/// Runs `work` on a connection. From then on a signal ends the command in good order.
pub async fn connected(
    options: args::Client,
    work: impl AsyncFnOnce(&mut Shell) -> Outcome,
) -> Outcome {
    let connect = connect(&options)?;
    let printer = Printer::new(options.json).map_err(|error| Exit::cannot_print(&error))?;
    let space =
        options.label().into_iter().fold(connect.await?, |space, label| space.labelled(label));
    let signals = Signals::catch().map_err(Exit::not_applied)?;
    work(&mut Shell { space, printer, signals }).await.map_err(|mut exit| {
        if let Some(message) =
            exit.message.as_mut().filter(|it| **it == Error::LeaseLost.to_string())
        {
            *message = format!("lost contact with {}", options.nodes);
        }
        exit
    })
}

/// As [`connected`], for work that a signal may simply drop.
async fn session(
    options: args::Client,
    work: impl AsyncFnOnce(&Space, &mut Printer) -> Outcome,
) -> Outcome {
    connected(options, async |shell| {
        shell.signals.interrupt(work(&shell.space, &mut shell.printer)).await
    })
    .await
}

pub fn deadline(timeout: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(timeout?)
}

/// The node keeps the timeout, so if it falls silent the command must keep one of its own.
pub async fn within<T>(
    timeout: Option<Duration>,
    operation: impl IntoFuture<Output = tuplespace::Result<T>>,
) -> tuplespace::Result<T> {
    let Some(timeout) = timeout else { return operation.await };
    let outcome = tokio::time::timeout(timeout.saturating_add(OVERTIME), operation).await;
    outcome.unwrap_or(Err(Error::LeaseLost))
}

async fn timed<T>(timeout: Option<Duration>, operation: Blocking<'_, T>) -> tuplespace::Result<T> {
    within(timeout, timeout.into_iter().fold(operation, Blocking::timeout)).await
}

/// Prints the tuples that `fetch` returns.
async fn show(
    options: args::Client,
    fetch: impl AsyncFnOnce(&Space) -> Outcome<Vec<Tuple>>,
) -> Outcome {
    session(options, async |space, printer| printer.tuples(&fetch(space).await?).await).await
}

/// Arguments are parsed before connecting, so that bad input is named whether or not a node is up.
pub async fn run(command: ClientCommand) -> Outcome {
    match command {
        ClientCommand::Out(With { own, client }) => out(own, client).await,
        ClientCommand::In(With { own, client }) => {
            let template = input::template(&own.template)?;
            connected(client, async |shell| {
                let claim = shell
                    .signals
                    .interrupt(timed(own.timeout, shell.space.claim(template)))
                    .await?;
                take::deliver(shell, &[claim]).await
            })
            .await
        }
        ClientCommand::Inp(With { own, client }) => {
            let template = input::template(&own.template)?;
            connected(client, async |shell| {
                let claim = shell.signals.interrupt(shell.space.try_claim(template)).await?;
                take::deliver(shell, &[claim.ok_or(Exit::NO_MATCH)?]).await
            })
            .await
        }
        ClientCommand::Drain(With { own, client }) => {
            let template = input::template(&own.template)?;
            connected(client, async |shell| take::drain(shell, &template).await).await
        }
        ClientCommand::Rd(With { own, client }) => {
            let template = input::template(&own.template)?;
            show(client, async |space| Ok(vec![timed(own.timeout, space.rd(template)).await?]))
                .await
        }
        ClientCommand::Rdp(With { own, client }) => {
            let template = input::template(&own.template)?;
            show(client, async |space| Ok(vec![space.rdp(template).await?.ok_or(Exit::NO_MATCH)?]))
                .await
        }
        ClientCommand::List(With { own, client }) => {
            let template = input::template(&own.template)?;
            show(client, async |space| Ok(space.read_all(template).await?)).await
        }
        ClientCommand::Count(With { own, client }) => {
            let template = input::template(&own.template)?;
            session(client, async |space, printer| {
                printer.text(&format!("{}\n", space.count(template).await?)).await
            })
            .await
        }
        ClientCommand::Watch(With { own, client }) => {
            let template = input::template(&own.template)?;
            session(client, async |space, printer| {
                let mut watch = space.watch(template).await?;
                loop {
                    printer.tuples(&[describe_event(&watch.recv().await?)]).await?;
                }
            })
            .await
        }
        ClientCommand::Eval(With { own, client }) => {
            let arguments = input::tuple(&own.tuple)?;
            session(client, async |space, _| Ok(space.eval_named(&own.name, arguments).await?))
                .await
        }
        ClientCommand::Work(options) => work::work(options).await,
        ClientCommand::Revive(options) => work::revive(options).await,
        ClientCommand::Lock(options) => lock::lock(options).await,
        ClientCommand::Barrier(options) => barrier::barrier(options).await,
        ClientCommand::Remove(options) => remove::remove(options).await,
        ClientCommand::Top(With { client, .. }) => top::run(client).await,
        ClientCommand::Status(With { client, .. }) => cluster::status(client).await,
        ClientCommand::Waiters(With { client, .. }) => {
            show(client, async |space| Ok(waiters::describe(&space.inspect().await?))).await
        }
    }
}

async fn out(args::Out { tuple, file, ttl, delay }: args::Out, client: args::Client) -> Outcome {
    fn with_times(out: Out<'_>, ttl: Option<Duration>, delay: Option<Duration>) -> Out<'_> {
        ttl.into_iter().fold(out.delay(delay.unwrap_or_default()), Out::ttl)
    }
    if let Some(path) = file {
        let loaded = load::read(&path)?;
        return session(client, async |space, _| {
            loaded.store(space, |out| with_times(out, ttl, delay)).await
        })
        .await;
    }
    let tuple = input::tuple(&tuple.unwrap_or_default())?;
    session(client, async |space, _| Ok(with_times(space.out(tuple), ttl, delay).await?)).await
}

fn describe_event(event: &Event) -> Tuple {
    let kind = match event {
        Event::Existing(_) => "existing",
        Event::Put(_) => "put",
        Event::Taken(_) => "taken",
        Event::Expired(_) => "expired",
        _ => "changed",
    };
    tuple![kind, event.tuple()]
}
