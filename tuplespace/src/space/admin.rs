//! What the `linda` command needs beyond the API. `docs/protocol.md` describes each answer.

use tuplespace_core::engine::Command;

use super::{Claim, Op, Space, reply};
use crate::{Template, Tuple};

#[doc(hidden)]
impl Space {
    /// What a node says of itself and of the spaces that this client may see.
    pub fn status(&self) -> Op<'_, Vec<Tuple>> {
        self.op(Command::Status, reply::tuples)
    }

    /// `(tag, visible, claimed, delayed)` for each tag, and how many tags are left out.
    pub fn tags(&self) -> Op<'_, (Vec<Tuple>, u64)> {
        self.op(Command::Tags, reply::page)
    }

    /// Some delayed or resting matches, and where to go on from. That is 0 at the start and the end.
    pub fn read_delayed(
        &self,
        template: &Template,
        from: u64,
        limit: usize,
    ) -> Op<'_, (Vec<Tuple>, u64)> {
        self.op(Command::ReadDelayed { template: template.clone(), from, limit }, reply::page)
    }

    /// Claims what `read_delayed` would list with a limit of 64.
    pub fn claim_delayed(&self, template: &Template, from: u64) -> Op<'_, Vec<Claim>> {
        self.op(Command::ClaimDelayed { template: template.clone(), from }, |space, reply| {
            Ok(reply::outcome(space, reply)?.into_claims())
        })
    }

    /// `(session, label, host, process, tuple)` for each claimed or visible match.
    pub fn holders(&self, template: Template, session: Option<u64>) -> Op<'_, Vec<Tuple>> {
        self.op(Command::Holders { template, session }, reply::tuples)
    }

    /// Has the node stop renewing a session of this space.
    pub fn evict(&self, session: u64) -> Op<'_, ()> {
        self.op(Command::Evict(session), reply::nothing)
    }

    /// Discards every tuple, and returns how many there were.
    pub fn purge(&self) -> Op<'_, usize> {
        self.op(Command::Purge, reply::count)
    }
}
