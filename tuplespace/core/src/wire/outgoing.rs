//! Responses between the space that makes them and the connection that writes them.

use std::{mem, vec};

use smallvec::SmallVec;

use super::Features;
use super::codec::{Wire, write_frame, write_list};
use super::report::report_weight;
use super::response::{Answer, Response};
use crate::engine::{Reply, weight};
use crate::{Error, Result, Tuple};

/// A reply's tuples go in frames of about this size, so that no result is too large to send.
const PAGE_BYTES: u64 = 256 << 10;

/// What any response counts for. It is part of the replicated state, so no `size_of` will do.
const RESPONSE_BYTES: u64 = 88;

/// The most that its contents count for, so that a large result does not shut out other calls.
const MAX_WEIGHT: u64 = 16 << 20;

/// A reply that weighs no more is brief: it takes less memory encoded than shared.
const BRIEF_WEIGHT: u64 = 1 << 10;

/// The most that a response weighs with the brief replies that it carries. Any connection's window has
/// room for that.
const CARRIED_WEIGHT: u64 = 16 << 10;

/// A response on its way out. Its tuples are shared with the space until they are encoded.
#[derive(Debug)]
pub struct Outgoing {
    /// Without its tuples.
    response: Response,
    unsent: vec::IntoIter<Tuple>,
    /// The frames of the brief replies that follow it.
    carried: Vec<u8>,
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
                contents += weight(tuple);
                if contents >= MAX_WEIGHT {
                    break;
                }
            }
        }
        Self {
            response,
            unsent: tuples.into_iter(),
            carried: Vec::new(),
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
        Self::new(Response::Reply { number, is_offer, answer, tuples: SmallVec::new() }, tuples)
    }

    /// As [`reply`](Self::reply), for one that is not kept and so need not be copied.
    pub fn probed(number: u64, reply: Result<Reply>) -> Self {
        let (answer, tuples) = match reply {
            Ok(Reply::Page { tuples, next }) => (Answer::Page { next }, tuples),
            Ok(Reply::Report(report)) => Answer::of_report(report),
            other => return Self::reply(number, false, other.as_ref()),
        };
        let answer = Ok(answer);
        Self::new(
            Response::Reply { number, is_offer: false, answer, tuples: SmallVec::new() },
            tuples,
        )
    }

    /// The [`weight`](Self::weight) of `reply`, if it is brief enough to be [carried](Self::carry).
    #[inline]
    pub fn weight_if_brief(reply: &Reply) -> Option<u64> {
        let contents = match reply {
            Reply::Done | Reply::NoMatch => 0,
            Reply::Fired(fired) => match &fired.matches[..] {
                [] => 0,
                [only] => weight(&only.tuple),
                _ => return None,
            },
            _ => return None,
        };
        Some(RESPONSE_BYTES + contents).filter(|weight| *weight <= BRIEF_WEIGHT)
    }

    /// Encodes a brief reply of this `weight` to go out behind it, unless it carries enough already.
    pub fn carry(&mut self, number: u64, is_offer: bool, reply: &Reply, weight: u64) -> bool {
        if self.weight + weight > CARRIED_WEIGHT {
            return false;
        }
        let capacity = self.carried.capacity();
        self.carried.reserve(weight as usize);
        Response::write_reply(number, is_offer, reply, &mut self.carried);
        self.weight += weight;
        self.footprint += (self.carried.capacity() - capacity) as u64;
        true
    }

    /// Whether it ends some call's wait.
    pub fn has_reply(&self) -> bool {
        !matches!(self.response, Response::Parked(_)) || !self.carried.is_empty()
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
            (len, bytes) = (len + 1, bytes + weight(tuple));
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

    /// Appends its next frame, and returns whether that was the last. What it carries follows that.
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
            *tuples = Vec::from_iter(mem::take(&mut self.unsent)).into();
        }
        write_frame(out, |out| self.response.write(out));
        out.extend_from_slice(&self.carried);
        true
    }
}
