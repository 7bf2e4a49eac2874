//! What a node sends.

use smallvec::SmallVec;

use super::codec::{Malformed, Read, Reader, Wire, wire_enum, wire_struct, write_frame};
use super::{Features, Regexes, report};
use crate::engine::{CallId, ClaimId, ClientId, Fired, Grip, Match, Reply, Seq};
use crate::{Error, Event, Limit, Limits, Report, Result, Tuple};

/// A client trusts its node with any amount of memory.
const MAX_DECODED: u64 = u64::MAX;

/// The answer to a `Hello` that is accepted.
#[derive(Clone, Debug, PartialEq)]
pub struct Welcome {
    /// The client need not send the requests up to this again.
    pub last_number: u64,
    pub limits: Limits,
    /// On the wire they come last, after the [`Directory`].
    pub features: Features,
}

/// Where else a client may turn. It follows every answer to a `Hello`, but for those of older nodes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directory {
    /// `None` for a node in memory, or one that has yet to join.
    pub cluster: Option<u128>,
    /// The addresses of all members, if there are several.
    pub nodes: Vec<String>,
}

/// One frame on the stream of replies.
#[derive(Debug, PartialEq)]
pub enum Response {
    /// The call of this number waits, so whatever it wins will come as an offer.
    Parked(u64),
    /// The first tuples of the next reply.
    Page(Vec<Tuple>),
    Reply {
        number: u64,
        is_offer: bool,
        answer: Result<Answer>,
        tuples: SmallVec<[Tuple; 1]>,
    },
}

/// A [`Reply`] without its tuples, and without what only the node needs in order to undo it.
#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    NoMatch,
    Fired {
        step: usize,
        claims: SmallVec<[Claimed; 1]>,
    },
    Page {
        next: Seq,
    },
    Count(usize),
    Opened,
    Events(Vec<EventKind>),
    Report(Box<Report>),
    /// With how many of each it omits.
    PartialReport {
        report: Box<Report>,
        tags: usize,
        waiters: usize,
        claims: usize,
    },
}

#[derive(Debug, PartialEq)]
pub struct Claimed {
    index: usize,
    fence: u64,
    attempt: u32,
}

#[derive(Debug, PartialEq)]
pub enum EventKind {
    Existing,
    Put,
    Taken,
    Expired,
}

wire_struct!(Welcome { last_number, limits } without { features });
wire_struct!(Directory { cluster, nodes });
wire_struct!(Limits { tuple_bytes, space_bytes, waiters, watches, evals, watch_backlog_bytes });
wire_struct!(Claimed { index, fence, attempt });

wire_enum!(Response {
    0 => Parked(number),
    1 => Page(tuples),
    2 => Reply { number, is_offer, answer, tuples },
});

wire_enum!(Answer {
    0 => Done,
    1 => NoMatch,
    2 => Fired { step, claims },
    3 => Page { next },
    4 => Count(count),
    5 => Opened,
    6 => Events(kinds),
    7 => Report(report),
    8 => PartialReport { report, tags, waiters, claims },
});

wire_enum!(EventKind {
    0 => Existing,
    1 => Put,
    2 => Taken,
    3 => Expired,
});

wire_enum!(Error {
    0 => Timeout,
    1 => Closed,
    2 => LeaseLost,
    3 => ClaimLost,
    4 => Lagged,
    5 => Limit(limit),
    6 => Denied(reason),
    7 => Unavailable(reason),
    8 => OutcomeUnknown(reason),
    9 => Overflow,
    10 => Invalid(reason),
    else |other, out| Self::Invalid(other.to_string()).write(out)
});

wire_enum!(Limit {
    0 => TupleBytes,
    1 => SpaceBytes,
    2 => Waiters,
    3 => Watches,
    4 => Evals,
    5 => Nesting,
    6 => Guards,
    7 => SelectSteps,
    8 => RegexSize,
    9 => RequestBytes,
    10 => ClientBytes,
    11 => NodeMemory,
});

/// The frame that answers a `Hello`.
pub fn greeting(answer: &Result<Welcome>, directory: &Directory) -> Vec<u8> {
    let mut frame = Vec::new();
    write_frame(&mut frame, |out| {
        answer.write(out);
        directory.write(out);
        match answer {
            Ok(Welcome { features, .. }) if *features != Features::NONE => features.write(out),
            _ => {}
        }
    });
    frame
}

/// Reads what [`greeting`] wrote, and ignores any fields that a later release has added.
pub fn read_greeting(frame: &[u8]) -> Read<(Result<Welcome>, Option<Directory>)> {
    let input = &mut Reader::new(frame, ClientId(0), MAX_DECODED);
    let (answer, directory) = (Result::<Welcome>::read(input)?, Wire::read(input).ok());
    let features = Wire::read(input).unwrap_or_default();
    Ok((answer.map(|welcome| Welcome { features, ..welcome }), directory))
}

impl Response {
    pub fn decode(frame: &[u8], regexes: &Regexes) -> Read<Self> {
        Reader::sent(frame, ClientId(0), MAX_DECODED, regexes).last()
    }

    /// Appends the frame of a `Reply` without building one. Its only tuples must be its matches.
    pub(super) fn write_reply(number: u64, is_offer: bool, reply: &Reply, out: &mut Vec<u8>) {
        const REPLY: u8 = 2;
        let (answer, matches) = match reply {
            Reply::Fired(fired) => (Answer::of_fired(fired), &fired.matches[..]),
            other => (Answer::of(other, &mut Vec::new()), &[][..]),
        };
        write_frame(out, |out| {
            let is_error = false;
            ((REPLY, number), (is_offer, is_error)).write(out);
            answer.write(out);
            matches.len().write(out);
            matches.iter().for_each(|each| each.tuple.write(out));
        });
    }

    pub(super) fn report(&self) -> Option<&Report> {
        match self {
            Self::Reply {
                answer: Ok(Answer::Report(report) | Answer::PartialReport { report, .. }),
                ..
            } => Some(report),
            _ => None,
        }
    }
}

impl Answer {
    /// With the tuples that go beside it.
    pub(super) fn of_report(report: Box<Report>) -> (Self, Vec<Tuple>) {
        let supplement = report::supplement(&report);
        match (report.omitted_tags, report.omitted_waiters, report.omitted_claims) {
            (0, 0, 0) => (Self::Report(report), supplement),
            (tags, waiters, claims) => {
                (Self::PartialReport { report, tags, waiters, claims }, supplement)
            }
        }
    }

    fn of_fired(fired: &Fired) -> Self {
        let mut claims = SmallVec::new();
        for each in &fired.matches {
            if let Grip::Claimed { id, fence, attempt } = each.grip {
                claims.push(Claimed { index: id.index, fence, attempt });
            }
        }
        Self::Fired { step: fired.step, claims }
    }

    pub(super) fn of(reply: &Reply, tuples: &mut Vec<Tuple>) -> Self {
        match reply {
            Reply::Done => Self::Done,
            Reply::NoMatch => Self::NoMatch,
            Reply::Fired(fired) => {
                tuples.extend(fired.matches.iter().map(|each| each.tuple.clone()));
                Self::of_fired(fired)
            }
            Reply::Page { tuples: page, next } => {
                tuples.clone_from(page);
                Self::Page { next: *next }
            }
            Reply::Count(count) => Self::Count(*count),
            Reply::Opened(_) => Self::Opened,
            Reply::Events(events) => {
                tuples.extend(events.iter().map(|event| event.tuple().clone()));
                Self::Events(events.iter().map(EventKind::of).collect())
            }
            Reply::Report(report) => {
                let (answer, supplement) = Self::of_report(report.clone());
                *tuples = supplement;
                answer
            }
        }
    }

    /// The reply to `call` as its caller sees it. A client undoes by number, and needs no more.
    pub fn into_reply(self, call: CallId, tuples: SmallVec<[Tuple; 1]>) -> Read<Reply> {
        Ok(match self {
            Self::Done => Reply::Done,
            Self::NoMatch => Reply::NoMatch,
            Self::Fired { step, claims } => {
                let mut matches = SmallVec::<[_; 1]>::with_capacity(tuples.len());
                for tuple in tuples {
                    matches.push(Match { tuple, grip: Grip::Read });
                }
                for Claimed { index, fence, attempt } in claims {
                    let claimed =
                        matches.get_mut(index).ok_or(Malformed::Frame("a claim on no match"))?;
                    claimed.grip = Grip::Claimed { id: ClaimId { call, index }, fence, attempt };
                }
                Reply::Fired(Fired { step, matches, reversible: false })
            }
            Self::Page { next } => Reply::Page { tuples: tuples.into_vec(), next },
            Self::Count(count) => Reply::Count(count),
            Self::Opened => Reply::Opened(call),
            Self::Events(kinds) => {
                Reply::Events(kinds.into_iter().zip(tuples).map(EventKind::with).collect())
            }
            Self::Report(mut report) => {
                report::complete(&mut report, tuples.into_vec());
                Reply::Report(report)
            }
            Self::PartialReport { mut report, tags, waiters, claims } => {
                (report.omitted_tags, report.omitted_waiters, report.omitted_claims) =
                    (tags, waiters, claims);
                return Self::Report(report).into_reply(call, tuples);
            }
        })
    }
}

impl EventKind {
    fn of(event: &Event) -> Self {
        match event {
            Event::Existing(_) => Self::Existing,
            Event::Put(_) => Self::Put,
            Event::Taken(_) => Self::Taken,
            Event::Expired(_) => Self::Expired,
        }
    }

    fn with((kind, tuple): (Self, Tuple)) -> Event {
        match kind {
            Self::Existing => Event::Existing(tuple),
            Self::Put => Event::Put(tuple),
            Self::Taken => Event::Taken(tuple),
            Self::Expired => Event::Expired(tuple),
        }
    }
}
