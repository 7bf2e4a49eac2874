//! Requests that change nothing and never wait. They need no log, and their replies are not kept.

use std::time::Duration;

use tokio::sync::oneshot;
use tuplespace_core::engine::{CallId, Caller, ClientId, Command, Counts, Listed, Reply};
use tuplespace_core::limits::MAX_CLIENT_BYTES;
use tuplespace_core::wire::{Action, Outgoing, Request, report_weight};
use tuplespace_core::{Error, Limit, Map, Result, Text, Tuple, tuple};

use super::space::Summary;
use super::{Machine, Space, TurnEnd};
use crate::auth::Grant;

/// A reply that takes no more memory than this is never refused.
const SMALL_REPLY: u64 = 64 << 10;

/// The connection that has sent some requests.
#[derive(Debug)]
pub(crate) struct Requester {
    /// Needed if one of them is for the status.
    pub overview: Option<Box<Overview>>,
    /// Hears `None` if the session has ended.
    pub done: oneshot::Sender<Option<TurnEnd>>,
}

/// What a status says of the node, and of the other spaces that its client may see.
#[derive(Debug)]
pub(crate) struct Overview {
    uptime: Duration,
    operations: u64,
    others: Vec<(Text, Summary)>,
}

/// A machine's totals, for monitoring.
#[derive(Debug)]
pub(crate) struct Stats {
    /// How many calls this copy of it has applied or answered.
    pub operations: u64,
    pub sessions: u64,
    pub spaces: Vec<(Text, Counts)>,
}

/// What one space takes of its node.
#[derive(Clone, Debug)]
pub(crate) struct Usage {
    pub counts: Counts,
    pub sessions: u64,
    /// In bytes: what it would need on another node.
    pub memory: u64,
    /// How many calls it has had on this node.
    pub load: u64,
}

impl Machine {
    pub(super) fn usages(&self) -> Vec<(Text, Usage)> {
        let usage = |Summary { counts, sessions, footprint, extent, load, .. }: Summary| {
            let reserved = self.memory.provision_for(extent.tuples);
            let memory = footprint.tuples + footprint.events + footprint.holdings + reserved;
            Usage { counts, sessions, memory, load }
        };
        self.summaries().map(|(name, summary)| (name.clone(), usage(*summary))).collect()
    }

    /// Those of the spaces that it owns, each as of its last job.
    fn summaries(&self) -> impl Iterator<Item = (&Text, &Summary)> {
        let all = self
            .spaces
            .iter()
            .filter_map(|(name, named)| Some((name, self.lanes.summary(named.lane)?)));
        all.filter(|(name, summary)| !summary.is_vacant() && self.ownership.owns(name))
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            operations: self.operations,
            sessions: self.summaries().map(|(_, summary)| summary.sessions).sum(),
            spaces: self
                .summaries()
                .map(|(name, summary)| (name.clone(), summary.counts))
                .collect(),
        }
    }

    pub(super) fn overview(&self, client: ClientId, grant: &Grant, uptime: Duration) -> Overview {
        let own = self.leases.get(&client).map(|lease| &lease.space);
        let others = self
            .summaries()
            .filter(|(name, _)| Some(*name) != own && grant.may_administer && grant.covers(name));
        let others = others.map(|(name, summary)| (name.clone(), *summary)).collect();
        Overview { uptime, operations: self.operations, others }
    }
}

impl Space {
    pub(super) fn probe(
        &mut self,
        client: ClientId,
        request: Request,
        requester: &Requester,
    ) -> Option<Outgoing> {
        let id = CallId { client, number: request.number };
        let Ok(Action::Call { command, .. }) = request.action else { return None };
        let answer = match command {
            _ if self.sessions.get(&client)?.is_evicted => Err(Error::LeaseLost),
            Command::Status => Ok(self.status(requester.overview.as_ref()?)),
            Command::Inspect => self.report(Listed::ALL),
            Command::InspectUpTo(most) => self.report(most),
            Command::Holders { ref template, session }
                if command.validate(self.engine.limits(), client).is_ok() =>
            {
                self.engine.advance(self.now);
                let labels = |client| self.sessions.get(&client).map(|session| &*session.label);
                Ok(self.engine.holders(template, session, &labels))
            }
            _ => {
                self.operations += 1;
                self.engine.apply(self.now, Caller { id, label: None }, command)?
            }
        };
        let response = Outgoing::probed(id.number, answer);
        let bytes = response.footprint();
        if bytes > SMALL_REPLY && !self.memory.has_room_in_outboxes(bytes) {
            return Some(Outgoing::probed(id.number, Err(Limit::NodeMemory.into())));
        }
        Some(response)
    }

    /// A report is one frame, which must not grow past what a client accepts.
    fn report(&mut self, most: Listed) -> Result<Reply> {
        self.engine.advance(self.now);
        let labels = |client| self.sessions.get(&client).map(|session| &*session.label);
        let report = self.engine.report_with(&labels, most);
        if report_weight(&report) > MAX_CLIENT_BYTES {
            return Err(Limit::ClientBytes.into());
        }
        Ok(Reply::Report(Box::new(report)))
    }

    fn status(&mut self, Overview { uptime, operations, others }: &Overview) -> Reply {
        let mut spaces = [others, &[(self.name.clone(), self.summarize())][..]].concat();
        spaces.sort_by(|a, b| a.0.cmp(&b.0));
        let ((tags, omitted_tags), limits) =
            (self.engine.tags(Listed::USUAL.tags), self.engine.limits());
        let node = facts([
            ("uptime_seconds", uptime.as_secs()),
            ("operations", operations + self.operations),
            ("format", self.engine.rules().format.into()),
            ("tuple_bytes", limits.tuple_bytes),
            ("space_bytes", limits.space_bytes),
            ("memory_bytes", self.memory.used()),
            ("max_memory_bytes", self.memory.limit()),
            ("open_calls", spaces.iter().map(|(_, summary)| summary.open_calls).sum()),
        ]);
        let tags = tags.into_iter().map(|(tag, count)| tuple!["tag", tag, count as i64]);
        let omitted = (omitted_tags > 0).then(|| tuple!["omitted", "tags", omitted_tags as i64]);
        let node = tuple!["node", env!("CARGO_PKG_VERSION"), node];
        let tuples =
            [node].into_iter().chain(spaces.into_iter().map(describe)).chain(tags).chain(omitted);
        Reply::Page { tuples: tuples.collect(), next: 0 }
    }
}

fn describe((name, Summary { counts, sessions, .. }): (Text, Summary)) -> Tuple {
    tuple!["space", name, facts(space_counts(counts, sessions))]
}

/// What a space's line says of it in a status.
pub(crate) fn space_counts(counts: Counts, sessions: u64) -> [(&'static str, u64); 6] {
    let Counts { tuples, delayed, claims, waiters, bytes } = counts;
    [
        ("tuples", tuples),
        ("delayed", delayed),
        ("claims", claims),
        ("waiters", waiters),
        ("bytes", bytes),
        ("sessions", sessions),
    ]
}

fn facts<const N: usize>(counts: [(&str, u64); N]) -> Map {
    Map::from_iter(counts.map(|(what, count)| (what, i64::try_from(count).unwrap_or(i64::MAX))))
}
