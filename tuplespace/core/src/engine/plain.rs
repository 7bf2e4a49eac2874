//! The commands that most calls are, in a form that needs no lists.
//!
//! Each means exactly its [step](Plain::into_run), and has that one's bytes on the wire and in a log.

use smallvec::smallvec;

use super::bucket::OVERHEAD;
use super::store::Entry;
use super::{
    Body, Caller, ClaimId, Command, Effect, Engine, Fired, Guard, Held, Mode, Patience, Put,
    PutOptions, Query, Reply, Step, refuse_unless,
};
use crate::{Limit, Limits, Result, Template, Tuple};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Plain {
    /// One put with no options.
    Put(Tuple),
    /// A read, take or claim of the oldest match.
    Match(Template, Mode, Patience),
    /// A completion with no results.
    Complete(ClaimId),
}

impl Plain {
    /// The same command in its general form.
    pub fn into_run(self) -> Command {
        let (step, patience) = match self {
            Self::Put(tuple) => {
                (Step { puts: vec![tuple.into()], ..Step::default() }, Patience::None)
            }
            Self::Match(template, mode, patience) => {
                (Step::guard(Guard::Match(template.into(), mode)), patience)
            }
            Self::Complete(claim) => (Step::guard(Guard::Complete(claim)), Patience::Forever),
        };
        Command::Run { steps: vec![step], patience }
    }

    pub(super) fn check(&self, limits: &Limits) -> Result<()> {
        match self {
            Self::Put(tuple) => _ = tuple.measure(limits.tuple_bytes)?,
            Self::Match(template, ..) => template.check_size(limits.tuple_bytes)?,
            Self::Complete(_) => {}
        }
        Ok(())
    }

    pub(super) fn effect(&self) -> Effect {
        match self {
            Self::Match(_, mode, _) => mode.effect(),
            Self::Put(_) | Self::Complete(_) => Effect::Lasting,
        }
    }
}

impl Command {
    /// A step that is this one put.
    pub fn of_put(put: Put, patience: Patience) -> Self {
        match put.body {
            Body::Whole(tuple)
                if patience == Patience::None && put.options == PutOptions::default() =>
            {
                Self::Plain(Plain::Put(tuple))
            }
            _ => Self::Run { steps: vec![Step { puts: vec![put], ..Step::default() }], patience },
        }
    }

    /// A step that is this one guard.
    pub fn of_guard(guard: Guard, patience: Patience) -> Self {
        match guard {
            Guard::Match(Query { template, priority: None }, mode) => {
                Self::Plain(Plain::Match(template, mode, patience))
            }
            Guard::Complete(claim) if patience == Patience::Forever => {
                Self::Plain(Plain::Complete(claim))
            }
            _ => Self::Run { steps: vec![Step::guard(guard)], patience },
        }
    }

    /// Itself, with a plain one in its general form.
    pub fn into_general(self) -> Self {
        if let Self::Plain(plain) = self { plain.into_run() } else { self }
    }
}

impl Engine {
    /// Returns `None` if the call now waits.
    pub(super) fn execute_plain(&mut self, caller: Caller, plain: Plain) -> Result<Option<Reply>> {
        let mut fired = Fired { step: 0, matches: smallvec![], reversible: false };
        match plain {
            Plain::Put(tuple) => self.put_plain(tuple)?,
            Plain::Match(template, mode, patience) => {
                template.check_size(self.limits.tuple_bytes)?;
                let query = Query::from(template);
                let Some(hit) = self.tuples.find(&query, 0, 1).pop() else {
                    return self.await_match(caller, query, mode, patience);
                };
                refuse_unless(self.room.holdings || mode.effect() != Effect::Leased)?;
                fired.matches.push(self.grip(&caller, 0, hit, mode));
                fired.reversible = true;
            }
            Plain::Complete(claim) => {
                Command::Plain(plain).validate(&self.limits, caller.id.client)?;
                self.check_held(Held::Claim(claim))?;
                self.complete(claim);
            }
        }
        Ok(Some(Reply::Fired(fired)))
    }

    fn put_plain(&mut self, tuple: Tuple) -> Result<()> {
        let weight = tuple.measure(self.limits.tuple_bytes)? + OVERHEAD;
        if !self.tuples.buckets.has_room(weight, 0) {
            return Err(Limit::SpaceBytes.into());
        }
        refuse_unless(self.room.tuples)?;
        let entry = Entry { tuple, terms: None };
        self.charge_weighed(&entry, weight);
        let seq = self.tuples.buckets.next_seq();
        self.show(seq, entry);
        Ok(())
    }
}
