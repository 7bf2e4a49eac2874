//! What a node sends.

use std::{mem, vec};

use super::codec::{
    Malformed, Read, Reader, Wire, wire_enum, wire_struct, write_frame, write_list,
};
use super::report::{self, report_weight};
use super::{Features, Regexes};
use crate::engine::{CallId, ClaimId, ClientId, Fired, Grip, Match, Reply, Seq};
use crate::{Error, Event, Limit, Limits, Report, Result, Tuple};

/// A reply's tuples go in frames of about this size, so that no result is too large to send.
const PAGE_BYTES: u64 = 256 << 10;

/// What any response counts for. It is part of the replicated state, so no `size_of` will do.
const RESPONSE_BYTES: u64 = 88;

/// The most that its contents count for, so that a large result does not shut out other calls.
const MAX_WEIGHT: u64 = 16 << 20;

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
        tuples: Vec<Tuple>,
    },
}

/// A [`Reply`] without its tuples, and without what only the node needs in order to undo it.
#[derive(Debug, PartialEq)]
pub enum Answer {
    Done,
    NoMatch,
    Fired {
        step: usize,
        claims: Vec<Claimed>,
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
    pub fn decode(frame: &[u8]) -> Read<Self> {
        Reader::sent(frame, ClientId(0), MAX_DECODED, &Regexes::default()).last()
    }

    fn report(&self) -> Option<&Report> {
        match self {
            Self::Reply {
                answer: Ok(Answer::Report(report) | Answer::PartialReport { report, .. }),
                ..
            } => Some(report),
            _ => None,
        }
    }
}

/// A response on its way out. Its tuples are shared with the space until they are encoded.
#[derive(Debug)]
pub struct Outgoing {
    /// Without its tuples.
    response: Response,
    unsent: vec::IntoIter<Tuple>,
    weight: u64,
    footprint: u64,
}

impl Outgoing {
    fn new(response: Response, tuples: Vec<Tuple>) -> Self {
        let (mut contents, mut own) = (0, size_of_val(&tuples[..]) as u64);
        if let Some(report) = response.report() {
            contents = report_weight(report);
            own += contents / 4;
        } else {
            for tuple in &tuples {
                contents += crate::engine::weight(tuple);
                if contents >= MAX_WEIGHT {
                    break;
                }
            }
        }
        Self {
            response,
            unsent: tuples.into_iter(),
            weight: RESPONSE_BYTES + contents.min(MAX_WEIGHT),
            footprint: 2 * size_of::<Self>() as u64 + own,
        }
    }

    pub fn parked(number: u64) -> Self {
        Self::new(Response::Parked(number), Vec::new())
    }

    pub fn reply(number: u64, is_offer: bool, reply: Result<&Reply, &Error>) -> Self {
        let mut tuples = Vec::new();
        let answer = reply.map(|reply| Answer::of(reply, &mut tuples)).map_err(Error::clone);
        Self::new(Response::Reply { number, is_offer, answer, tuples: Vec::new() }, tuples)
    }

    /// As [`reply`](Self::reply), for one that is not kept and so need not be copied.
    pub fn probed(number: u64, reply: Result<Reply>) -> Self {
        let (answer, tuples) = match reply {
            Ok(Reply::Page { tuples, next }) => (Answer::Page { next }, tuples),
            Ok(Reply::Report(report)) => Answer::of_report(report),
            other => return Self::reply(number, false, other.as_ref()),
        };
        let answer = Ok(answer);
        Self::new(Response::Reply { number, is_offer: false, answer, tuples: Vec::new() }, tuples)
    }

    /// What it counts for against its client, up to a bound.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// About the memory that it takes, beside the tuples that it shares.
    pub fn footprint(&self) -> u64 {
        self.footprint
    }

    /// Makes it one that a client with these features can read.
    pub fn adapt_to(&mut self, features: Features) {
        if let Response::Reply { answer: Err(error), .. } = &mut self.response {
            *error = features.error(error.clone());
        }
    }

    /// How many tuples go in the next frame, and their weight.
    fn next_page(&self) -> (usize, u64) {
        let (mut len, mut bytes) = (0, 0);
        for tuple in self.unsent.as_slice() {
            (len, bytes) = (len + 1, bytes + crate::engine::weight(tuple));
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        (len, bytes)
    }

    /// About the most that the next frame takes.
    pub fn next_frame_bytes(&self) -> u64 {
        match self.next_page() {
            (len, bytes) if len < self.unsent.len() => bytes,
            (_, bytes) if self.response.report().is_some() => bytes + self.footprint,
            (_, bytes) => bytes + RESPONSE_BYTES,
        }
    }

    /// Appends the next frame, and returns whether that was the last.
    pub fn write_frame(&mut self, out: &mut Vec<u8>) -> bool {
        if self.unsent.len() > 1
            && let (len, _) = self.next_page()
            && len < self.unsent.len()
        {
            write_frame(out, |out| {
                out.push(1);
                write_list(&self.unsent.as_slice()[..len], out);
            });
            self.unsent.nth(len - 1);
            return false;
        }
        if let Response::Reply { tuples, .. } = &mut self.response {
            *tuples = mem::take(&mut self.unsent).collect();
        }
        write_frame(out, |out| self.response.write(out));
        true
    }
}

impl Answer {
    /// With the tuples that go beside it.
    fn of_report(report: Box<Report>) -> (Self, Vec<Tuple>) {
        let supplement = report::supplement(&report);
        match (report.omitted_tags, report.omitted_waiters, report.omitted_claims) {
            (0, 0, 0) => (Self::Report(report), supplement),
            (tags, waiters, claims) => {
                (Self::PartialReport { report, tags, waiters, claims }, supplement)
            }
        }
    }

    fn of(reply: &Reply, tuples: &mut Vec<Tuple>) -> Self {
        match reply {
            Reply::Done => Self::Done,
            Reply::NoMatch => Self::NoMatch,
            Reply::Fired(Fired { step, matches, .. }) => {
                tuples.extend(matches.iter().map(|each| each.tuple.clone()));
                let claims = matches.iter().filter_map(|each| match each.grip {
                    Grip::Claimed { id, fence, attempt } => {
                        Some(Claimed { index: id.index, fence, attempt })
                    }
                    _ => None,
                });
                Self::Fired { step: *step, claims: claims.collect() }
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
    pub fn into_reply(self, call: CallId, tuples: Vec<Tuple>) -> Read<Reply> {
        Ok(match self {
            Self::Done => Reply::Done,
            Self::NoMatch => Reply::NoMatch,
            Self::Fired { step, claims } => {
                let mut matches = Vec::from_iter(
                    tuples.into_iter().map(|tuple| Match { tuple, grip: Grip::Read }),
                );
                for Claimed { index, fence, attempt } in claims {
                    let claimed =
                        matches.get_mut(index).ok_or(Malformed::Frame("a claim on no match"))?;
                    claimed.grip = Grip::Claimed { id: ClaimId { call, index }, fence, attempt };
                }
                Reply::Fired(Fired { step, matches, reversible: false })
            }
            Self::Page { next } => Reply::Page { tuples, next },
            Self::Count(count) => Reply::Count(count),
            Self::Opened => Reply::Opened(call),
            Self::Events(kinds) => {
                Reply::Events(kinds.into_iter().zip(tuples).map(EventKind::with).collect())
            }
            Self::Report(mut report) => {
                report::complete(&mut report, tuples);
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
