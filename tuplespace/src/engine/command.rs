//! What goes into the engine, and what comes out.

use std::time::Duration;

use super::{
    Body, CallId, ClaimId, Event, Guard, LeaseId, Mode, Put, PutOptions, Query, Report, Seq, Step,
    Tag, Terms, WatchId, sole_tag, tag_of,
};
use crate::{Template, Tuple};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Command {
    /// Runs the first step whose guards hold. The six operations are all steps.
    Run {
        steps: Vec<Step>,
        patience: Patience,
    },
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
    Undo(Reply),
    Release(ClaimId),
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
    /// Ends all that the client has: its blocked calls, watches, leases and claims.
    Disconnect,
    Close,
}

impl Command {
    pub(crate) fn set_patience(&mut self, new: Patience) {
        if let Self::Run { patience, .. } | Self::NextEvents { patience, .. } = self {
            *patience = new;
        }
    }

    /// The tag, if this is a put, take or read of the kind that a lent bucket can serve.
    pub(crate) fn plain_tag(&self) -> Option<&Tag> {
        let Self::Run { steps, .. } = self else { return None };
        let [Step { guards, clears, puts }] = &steps[..] else { return None };
        match (&guards[..], &clears[..], &puts[..]) {
            (
                [Guard::Match(Query { template, priority: None }, Mode::Read | Mode::Take)],
                [],
                [],
            ) => sole_tag(template),
            ([], [], [Put { body: Body::Whole(tuple), options }]) => {
                (*options == PutOptions::default()).then(|| tag_of(tuple))
            }
            _ => None,
        }
    }

    /// Whether the command may set a timer, so that the driver will have to advance the time.
    pub(crate) fn needs_clock(&self) -> bool {
        let is_timed = |patience| matches!(patience, Patience::For(timeout) if !timeout.is_zero());
        match self {
            Self::Run { steps, patience } => {
                is_timed(*patience) || steps.iter().any(Step::is_timed)
            }
            Self::NextEvents { patience, .. } => is_timed(*patience),
            Self::Extend(..) => true,
            _ => false,
        }
    }

    /// Whether the reply can depend on more than the order of the tuples within each tag.
    pub(crate) fn sees_exact_order(&self) -> bool {
        let spans_tags = |template| sole_tag(template).is_none();
        match self {
            Self::Run { steps, .. } => {
                steps.iter().flat_map(Step::matches).any(|(query, _)| spans_tags(&query.template))
            }
            Self::TakeMany { query, .. } => spans_tags(&query.template),
            Self::ReadPage { template, limit, .. } => spans_tags(template) || *limit != usize::MAX,
            Self::Watch(template) => spans_tags(template),
            _ => false,
        }
    }

    /// The waiter, lease or watch that the command acts on, which must be the caller's own.
    pub(super) fn target(&self) -> Option<CallId> {
        match *self {
            Self::Cancel(id)
            | Self::EndLease(id)
            | Self::Unwatch(id)
            | Self::NextEvents { watch: id, .. } => Some(id),
            _ => None,
        }
    }
}

/// What a command does when it cannot happen at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Patience {
    /// Replies [`Reply::NoMatch`].
    None,
    For(Duration),
    Forever,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reply {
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
pub(crate) struct Fired {
    /// Which of the command's steps it was.
    pub step: usize,
    pub matches: Vec<Match>,
    /// Whether it did nothing but match, so that putting its tuples back undoes it.
    pub reversible: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Match {
    pub tuple: Tuple,
    pub grip: Grip,
}

/// What the caller has of a matched tuple.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Grip {
    Read,
    Taken { seq: Seq, terms: Option<Box<Terms>> },
    Claimed { id: ClaimId, fence: u64, attempt: u32 },
}
