//! A watch on a partitioned space, which is one on each partition.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::{self, BoxStream, SelectAll};
use futures_util::{FutureExt, StreamExt};
use tuplespace_core::engine::{Command, Patience, Reply, WatchId};

use super::call::Caller;
use super::lock;
use crate::space::driver::Driver;
use crate::space::unexpected;
use crate::{Error, Result, Template};

/// Each partition keeps its request open between reads, so that a busy one cannot starve the others.
type Feeds = SelectAll<BoxStream<'static, Result<Reply>>>;

#[derive(Default)]
pub(super) struct Watches(Mutex<HashMap<WatchId, Arc<Mutex<Feeds>>>>);

/// The watch on one partition, which ends when this is dropped.
struct Feed {
    caller: Caller,
    nth: usize,
    watch: WatchId,
    seen: u64,
}

impl Feed {
    async fn open(caller: Caller, nth: usize, template: Template) -> Result<Self> {
        match caller.call(nth, Command::Watch(template)).await? {
            Reply::Opened(watch) => Ok(Self { caller, nth, watch, seen: 0 }),
            _ => Err(unexpected()),
        }
    }

    async fn next(mut self) -> Option<(Result<Reply>, Self)> {
        let Self { watch, seen, .. } = self;
        let next = Command::NextEvents { watch, seen, patience: Patience::Forever };
        let answer = self.caller.call(self.nth, next).await;
        if let Ok(Reply::Events(events)) = &answer {
            self.seen += events.len() as u64;
        }
        Some((answer, self))
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.caller.partitions[self.nth].post(Command::Unwatch(self.watch));
    }
}

impl Watches {
    pub(super) async fn open(
        self: Arc<Self>,
        caller: Caller,
        id: WatchId,
        template: Template,
    ) -> Result<Reply> {
        let opened = caller.all().map(|nth| Feed::open(caller.clone(), nth, template.clone()));
        let feeds = try_join_all(opened).await?.into_iter();
        let feeds = feeds.map(|feed| stream::unfold(feed, Feed::next).boxed()).collect();
        lock(&self.0).insert(id, Arc::new(Mutex::new(feeds)));
        Ok(Reply::Opened(id))
    }

    pub(super) async fn next_events(
        self: Arc<Self>,
        caller: Caller,
        id: WatchId,
        patience: Patience,
    ) -> Result<Reply> {
        let feeds = lock(&self.0).get(&id).cloned().ok_or(Error::Lagged)?;
        let next = || {
            poll_fn(|cx| lock(&feeds).poll_next_unpin(cx))
                .map(|answer| answer.unwrap_or(Err(Error::Lagged)))
        };
        let Patience::For(timeout) = patience else { return next().await };
        let overdue = async {
            caller.sleep(timeout).await;
            // Events that were there already come before the answer to this.
            let nothing = || Command::Run { steps: Vec::new(), patience: Patience::None };
            join_all(caller.all().map(|nth| caller.call_if_linked(nth, nothing()))).await;
        };
        tokio::select! {
            biased;
            answer = next() => answer,
            () = overdue => next().now_or_never().unwrap_or(Err(Error::Timeout)),
        }
    }

    pub(super) fn close(&self, id: WatchId) {
        let feeds = lock(&self.0).remove(&id);
        drop(feeds);
    }
}
