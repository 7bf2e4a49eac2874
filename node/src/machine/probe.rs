//! Requests that change nothing and never wait. They need no log, and their replies are not kept.

use std::time::Duration;

use tuplespace_core::engine::{CallId, Caller, ClientId, Command, Reply};
use tuplespace_core::limits::MAX_CLIENT_BYTES;
use tuplespace_core::wire::{Action, Outgoing, Request, report_weight};
use tuplespace_core::{Limit, Map, Result, tuple};

use super::Machine;
use crate::auth::Grant;

/// What a probe's answer depends on, beside the machine.
#[derive(Debug)]
pub(crate) struct Requester<'a> {
    /// Its session.
    pub client: ClientId,
    /// What its credentials allow.
    pub grant: &'a Grant,
    /// How long the node has run.
    pub uptime: Duration,
}

/// A machine's totals, for monitoring.
#[derive(Debug)]
pub(crate) struct Stats {
    /// How many calls this copy of it has applied or answered.
    pub operations: u64,
    /// How many clients it has.
    pub sessions: u64,
    /// For each space: its tuples, delayed tuples, claims, waiters and bytes.
    pub spaces: Vec<(String, [u64; 5])>,
}

impl Machine {
    /// Its totals.
    pub(crate) fn stats(&mut self) -> Stats {
        let spaces = self
            .spaces
            .engines()
            .map(|(name, engine)| (name.to_string(), engine.counts().map(|count| count.1)));
        Stats {
            operations: self.operations,
            sessions: self.sessions.len() as u64,
            spaces: spaces.collect(),
        }
    }

    pub(super) fn probe(&mut self, requester: &Requester, request: Request) -> Option<Outgoing> {
        let id = CallId { client: requester.client, number: request.number };
        let space = &self.sessions.get(&id.client)?.space;
        let Ok(Action::Call { command, .. }) = request.action else { return None };
        self.operations += u64::from(!matches!(command, Command::Status | Command::Inspect));
        let answer = match command {
            Command::Status => Ok(self.status(requester)),
            Command::Inspect => {
                let engine = self.spaces.engine(space)?;
                engine.advance(self.now);
                let labels = |client| self.sessions.get(&client).map(|session| &*session.label);
                Ok(Reply::Report(Box::new(engine.report_with(&labels))))
            }
            _ => self.spaces.apply(space, self.now, Caller { id, label: None }, command)?,
        };
        Some(Outgoing::reply(id.number, false, answer.and_then(fitting).as_ref()))
    }

    fn status(&mut self, Requester { client, grant, uptime }: &Requester) -> Reply {
        let own = &self.sessions[client].space;
        let is_visible =
            |space: &str| **own == *space || grant.may_administer && grant.covers(space);
        let visible = self.sessions.values().filter(|session| is_visible(&session.space));
        let counts = [
            ("uptime_seconds", uptime.as_secs()),
            ("operations", self.operations),
            ("tuple_bytes", self.spaces.limits.tuple_bytes),
            ("space_bytes", self.spaces.limits.space_bytes),
            ("open_calls", visible.map(|session| session.calls().len() as u64).sum()),
        ];
        let counts = counts.map(|(what, count)| (what, i64::try_from(count).unwrap_or(i64::MAX)));
        let node = tuple!["node", env!("CARGO_PKG_VERSION"), Map::from_iter(counts)];
        let spaces = Vec::from_iter(self.spaces.status(is_visible));
        Reply::Page { tuples: [vec![node], spaces, self.spaces.tags(own)].concat(), next: 0 }
    }
}

/// A report is one frame, which must not grow past what a client accepts.
fn fitting(reply: Reply) -> Result<Reply> {
    match reply {
        Reply::Report(report) if report_weight(&report) > MAX_CLIENT_BYTES => {
            Err(Limit::ClientBytes.into())
        }
        other => Ok(other),
    }
}
