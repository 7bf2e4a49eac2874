//! What goes into the engine, and what comes out.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    CallId, ClaimId, ClientId, Event, Guard, Held, LeaseId, Listed, Mode, Needed, Plain, Query,
    Report, Seq, Step, Tag, Terms, WatchId, sole_tag, tag_of,
};
use crate::limits::{MAX_KEY_BYTES, MAX_SELECT_STEPS};
use crate::{Error, Limit, Limits, Result, Template, Text, Tuple};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Command {
    /// Runs the first step whose guards hold. The six operations are all steps.
    Run {
        steps: Vec<Step>,
        patience: Patience,
    },
    /// A `Run` of the commonest kinds.
    Plain(Plain),
    TakeMany {
        query: Query,
        limit: usize,
    },
    ReadPage {
        template: Template,
        from: Seq,
        limit: usize,
    },
    Count(Template),
    /// Withdraws a blocked call, which then gets no reply.
    Cancel(CallId),
    /// Gives back what a reply carried, because the caller never saw it.
    Undo(Box<Reply>),
    Release(ClaimId),
    /// Releases the claim after this long. The tuple rests meanwhile.
    Rest(ClaimId, Duration),
    /// Releases the claim without counting an attempt.
    Unclaim(ClaimId),
    /// The step is one put, which is made unless a tuple has the key.
    PutUnique {
        key: Text,
        step: Box<Step>,
    },
    /// As `Count`, with the matches that are claimed or rest.
    CountUnfinished {
        template: Template,
        enough: usize,
    },
    /// A page of the matches that are delayed or rest. It may be empty; after the last, `next` is 0.
    ReadDelayed {
        template: Template,
        from: u64,
        limit: usize,
    },
    /// Claims such a page of at most 64.
    ClaimDelayed {
        template: Template,
        from: u64,
    },
    /// How many tuples of each tag are visible, claimed and delayed.
    Tags,
    /// The claimed and visible matches with who holds each, or only those of one session.
    Holders {
        template: Template,
        session: Option<u64>,
    },
    /// Discards every tuple, unless a claim or lease is held.
    Purge,
    Extend(ClaimId, Duration),
    OpenLease,
    EndLease(LeaseId),
    Watch(Template),
    /// Asks for the events after the first `seen`. Only this forgets events, so it is safe to lose
    /// the reply.
    NextEvents {
        watch: WatchId,
        seen: u64,
        patience: Patience,
    },
    Unwatch(WatchId),
    Inspect,
    /// As `Inspect`, with lists of at most these lengths.
    InspectUpTo(Listed),
    /// For the node around the engine.
    Status,
    /// For the node too, which stops renewing this session.
    Evict(u64),
    /// Ends all that the client has: its blocked calls, watches, leases and claims.
    Disconnect,
    Close,
}

impl Command {
    /// The first format in whose log it may stand.
    pub fn format(&self) -> u32 {
        match self {
            Self::Rest(..)
            | Self::Unclaim(_)
            | Self::PutUnique { .. }
            | Self::CountUnfinished { .. }
            | Self::ReadDelayed { .. }
            | Self::ClaimDelayed { .. }
            | Self::Tags
            | Self::Holders { .. }
            | Self::Purge
            | Self::Evict(_) => 3,
            _ => 1,
        }
    }

    pub fn set_patience(&mut self, new: Patience) {
        if let Self::Run { patience, .. }
        | Self::NextEvents { patience, .. }
        | Self::Plain(Plain::Match(_, _, patience)) = self
        {
            *patience = new;
        }
    }

    /// The tag, if this is a put, take or read of the kind that a lent bucket can serve.
    pub fn plain_tag(&self) -> Option<&Tag> {
        match self {
            Self::Plain(Plain::Put(tuple)) => Some(tag_of(tuple)),
            Self::Plain(Plain::Match(template, Mode::Read | Mode::Take, _)) => sole_tag(template),
            _ => None,
        }
    }

    /// Whether the command may set a timer, so that the driver will have to advance the time.
    pub fn needs_clock(&self) -> bool {
        let is_timed = |patience| matches!(patience, Patience::For(timeout) if !timeout.is_zero());
        match self {
            Self::Run { steps, patience } => {
                is_timed(*patience) || steps.iter().any(Step::is_timed)
            }
            Self::Plain(Plain::Match(_, mode, patience)) => is_timed(*patience) || mode.is_timed(),
            Self::NextEvents { patience, .. } => is_timed(*patience),
            Self::PutUnique { step, .. } => step.is_timed(),
            Self::Extend(..) | Self::Rest(..) => true,
            _ => false,
        }
    }

    /// Whether the reply can depend on more than the order of the tuples within each tag.
    pub fn sees_exact_order(&self) -> bool {
        let spans_tags = |template| sole_tag(template).is_none();
        match self {
            Self::Run { steps, .. } => {
                steps.iter().flat_map(Step::matches).any(|(query, _)| spans_tags(&query.template))
            }
            Self::TakeMany { query, .. } => spans_tags(&query.template),
            Self::ReadPage { template, limit, .. } => spans_tags(template) || *limit != usize::MAX,
            Self::Watch(template) | Self::Plain(Plain::Match(template, ..)) => spans_tags(template),
            Self::ReadDelayed { .. } => true,
            _ => false,
        }
    }

    /// Refuses what is wrong in any state of the space.
    pub fn validate(&self, limits: &Limits, client: ClientId) -> Result<()> {
        self.check(limits)?;
        let target = match self {
            Self::Cancel(id) | Self::Unwatch(id) | Self::NextEvents { watch: id, .. } => Some(*id),
            _ => None,
        };
        let is_own = |id: CallId| id.client == client;
        if target.is_none_or(is_own) && self.needs().iter().all(|held| is_own(held.call())) {
            return Ok(());
        }
        Err(Error::Denied("the claim or lease belongs to another client or space".into()))
    }

    /// As [`validate`](Self::validate), whoever sends it.
    pub fn check(&self, limits: &Limits) -> Result<()> {
        match self {
            Self::Plain(plain) => plain.check(limits),
            Self::Run { steps, .. } if steps.len() > MAX_SELECT_STEPS => {
                Err(Limit::SelectSteps.into())
            }
            Self::Run { steps, .. } => steps.iter().try_for_each(|step| step.validate(limits)),
            Self::TakeMany { query, .. } => query.validate(limits),
            Self::PutUnique { key, .. } if key.len() > MAX_KEY_BYTES => {
                Err(Error::Invalid(format!("a unique key has at most {MAX_KEY_BYTES} bytes")))
            }
            Self::PutUnique { step, .. } if self.only_puts() && step.puts.len() == 1 => {
                step.validate(limits)
            }
            Self::PutUnique { .. } => Err(Error::Invalid("a unique key goes with one put".into())),
            _ => self
                .template()
                .map_or(Ok(()), |template| Ok(template.check_size(limits.tuple_bytes)?)),
        }
    }

    /// That of a command which has one, and no steps.
    fn template(&self) -> Option<&Template> {
        match self {
            Self::TakeMany { query: Query { template, .. }, .. }
            | Self::ReadPage { template, .. }
            | Self::Count(template)
            | Self::CountUnfinished { template, .. }
            | Self::ReadDelayed { template, .. }
            | Self::ClaimDelayed { template, .. }
            | Self::Holders { template, .. }
            | Self::Plain(Plain::Match(template, ..))
            | Self::Watch(template) => Some(template),
            _ => None,
        }
    }

    /// The claims and leases without which the command fails.
    #[inline]
    pub fn needs(&self) -> Needed {
        let mut needed = Needed::new();
        match self {
            Self::Release(claim)
            | Self::Rest(claim, _)
            | Self::Unclaim(claim)
            | Self::Plain(Plain::Complete(claim))
            | Self::Extend(claim, _) => needed.push(Held::Claim(*claim)),
            Self::EndLease(lease) => needed.push(Held::Lease(*lease)),
            _ => self.steps().iter().for_each(|step| step.add_needs(&mut needed)),
        }
        needed
    }

    /// The most that the command can do.
    pub fn effect(&self) -> Effect {
        let of_step = |step: &Step| {
            let of_matches = step.matches().map(|(_, mode)| mode.effect()).max();
            if step.only_matches() { of_matches.unwrap_or(Effect::None) } else { Effect::Lasting }
        };
        match self {
            Self::Run { steps, .. } => steps.iter().map(of_step).max().unwrap_or(Effect::None),
            Self::Plain(plain) => plain.effect(),
            Self::TakeMany { .. } => Effect::Takes,
            Self::PutUnique { .. } | Self::Purge | Self::Evict(_) => Effect::Lasting,
            Self::NextEvents { .. } => Effect::None,
            _ if self.is_probe() => Effect::None,
            _ => Effect::Leased,
        }
    }

    /// Whether it neither waits nor changes anything, in any state of the space.
    pub fn is_probe(&self) -> bool {
        match self {
            Self::Run { patience: Patience::None, .. } => self.effect() == Effect::None,
            Self::Plain(Plain::Match(_, Mode::Read, Patience::None))
            | Self::ReadPage { .. }
            | Self::Count(_)
            | Self::CountUnfinished { .. }
            | Self::ReadDelayed { .. }
            | Self::Tags
            | Self::Holders { .. }
            | Self::Inspect
            | Self::InspectUpTo(_)
            | Self::Status => true,
            _ => false,
        }
    }

    /// Whether the command is more than a reader may do.
    pub fn writes(&self) -> bool {
        self.effect() != Effect::None && !matches!(self, Self::Watch(_) | Self::Unwatch(_))
    }

    /// Whether it finishes or guards work that is under way, so that refusing it would lose that.
    pub fn is_owed(&self) -> bool {
        let is_owed = |step: &Step| {
            step.completes().next().is_some() || step.may_overdraw() || step.awaits_loss()
        };
        self.only_completes() || !self.steps().is_empty() && self.steps().iter().all(is_owed)
    }

    /// Whether it is one step whose only guard completes a claim.
    pub fn only_completes(&self) -> bool {
        match self {
            Self::Plain(plain) => matches!(plain, Plain::Complete(_)),
            _ => matches!(self.steps(), [step] if matches!(step.guards[..], [Guard::Complete(_)])),
        }
    }

    /// Whether any guard of it takes a tuple.
    pub fn may_take(&self) -> bool {
        let modes = self.steps().iter().flat_map(Step::matches);
        self.effect() == Effect::Takes || modes.into_iter().any(|(_, mode)| mode == Mode::Take)
    }

    /// Whether all that it does is to end or prolong something that its client holds.
    pub fn only_ends(&self) -> bool {
        matches!(
            self,
            Self::Release(_)
                | Self::Rest(..)
                | Self::Unclaim(_)
                | Self::Extend(..)
                | Self::EndLease(_)
                | Self::Unwatch(_)
        )
    }

    /// Whether it puts tuples whatever the space holds, and removes none.
    pub fn only_puts(&self) -> bool {
        matches!(self, Self::Plain(Plain::Put(_)))
            || matches!(self.steps(), [step] if step.guards.is_empty() && step.clears.is_empty())
    }

    pub(super) fn each_template(&self, visit: impl FnMut(&Template)) {
        let of_steps = self.steps().iter().flat_map(|step| step.templates().chain(&step.clears));
        self.template().into_iter().chain(of_steps).for_each(visit);
    }

    /// None for a plain command.
    pub(super) fn steps(&self) -> &[Step] {
        match self {
            Self::Run { steps, .. } => steps,
            Self::PutUnique { step, .. } => std::slice::from_ref(step),
            _ => &[],
        }
    }
}

/// What a node has the memory for when a command comes. The rest is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    /// For the space to grow.
    pub tuples: bool,
    /// For one more blocked call, claim, lease or watch.
    pub holdings: bool,
}

impl Room {
    pub const AMPLE: Self = Self { tuples: true, holdings: true };
}

impl Default for Room {
    fn default() -> Self {
        Self::AMPLE
    }
}

/// What a command can leave behind, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    None,
    /// Only what ends with its client.
    Leased,
    /// Tuples are taken, which can be undone.
    Takes,
    Lasting,
}

/// What a command does when it cannot happen at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Patience {
    /// Replies [`Reply::NoMatch`].
    None,
    For(Duration),
    Forever,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reply {
    Done,
    NoMatch,
    Fired(Fired),
    Page { tuples: Vec<Tuple>, next: Seq },
    Count(usize),
    Opened(CallId),
    Events(Vec<Event>),
    Report(Box<Report>),
}

/// A step that has happened.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fired {
    /// Which of the command's steps it was.
    pub step: usize,
    pub matches: SmallVec<[Match; 1]>,
    /// Whether it did nothing but match, so that putting its tuples back undoes it.
    pub reversible: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Match {
    pub tuple: Tuple,
    pub grip: Grip,
}

/// What the caller has of a matched tuple.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Grip {
    Read,
    Taken { seq: Seq, terms: Option<Box<Terms>> },
    Claimed { id: ClaimId, fence: u64, attempt: u32 },
}
