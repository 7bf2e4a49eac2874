//! What a client sends.

use std::time::Duration;

use super::codec::{Malformed, Read, Reader, Wire, wire_as, wire_enum, wire_struct, write_frame};
use super::{Features, MAX_CONTROL_FRAME, MAX_REQUEST_FRAME, Regexes, plain};
use crate::engine::{
    Body, CallId, ClaimId, ClientId, Command, Count, Guard, Held, Listed, Mode, Owner, Part,
    Patience, Priority, Put, PutOptions, Query, Room, Step,
};
use crate::{Error, Text};

/// The first frame of a connection.
#[derive(Clone, Debug, PartialEq)]
pub struct Hello {
    /// The session's secret name, which the client draws at random.
    pub token: u128,
    /// Whether the session must exist already.
    pub resume: bool,
    /// The name of the space.
    pub space: String,
    /// How long the session outlives its last beat.
    pub lease: Duration,
    /// The client in its own words, for inspection.
    pub process: String,
    /// The only cluster whose answer counts, if any. Older clients leave it out.
    pub cluster: Option<u128>,
    pub features: Features,
}

/// Renews the lease, and lets the node forget the replies of these numbers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Beat(pub Vec<u64>);

/// Numbers rise within a session, which is how a node knows a request that it has had before.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub number: u64,
    pub action: Result<Action, Error>,
    /// The memory that it takes.
    pub weight: u64,
    /// Set by the leader, before it logs the request.
    pub room: Room,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Call {
        label: Option<Text>,
        command: Command,
    },
    /// Accepts the offer made to the call of this number.
    Confirm(u64),
    /// Withdraws the call of this number, or undoes it.
    Abandon(u64),
    Goodbye,
}

wire_enum!(Action {
    0 => Call { label, command },
    1 => Confirm(number),
    2 => Abandon(number),
    3 => Goodbye,
});

wire_enum!(Command, first plain::read, {
    0 => Run { steps, patience },
    1 => TakeMany { query, limit },
    2 => ReadPage { template, from, limit },
    3 => Count(template),
    4 => Release(claim),
    5 => Extend(claim, hold_for),
    6 => OpenLease,
    7 => EndLease(lease),
    8 => Watch(template),
    9 => NextEvents { watch, seen, patience },
    10 => Unwatch(watch),
    11 => Inspect,
    12 => Status,
    13 => InspectUpTo(most),
    14 => Rest(claim, delay),
    15 => Unclaim(claim),
    16 => PutUnique { key, step },
    17 => CountUnfinished { template, enough },
    18 => ReadDelayed { template, from, limit },
    19 => ClaimDelayed { template, from },
    20 => Tags,
    21 => Holders { template, session },
    22 => Purge,
    23 => Evict(session),
    else |command, out| match command {
        Self::Plain(command) => plain::write(command, out),
        _ => unreachable!("only a node may give its engine {command:?}"),
    }
});

wire_enum!(Patience {
    0 => None,
    1 => For(timeout),
    2 => Forever,
});

wire_struct!(Step { guards, clears, puts });
wire_as!(Box<Step> as Step: |step| **step, |step, _| Self::new(step));

wire_enum!(Guard {
    0 => Match(query, mode),
    1 => Count(count),
    2 => Holds(held),
    3 => Complete(claim),
    4 => Never,
});

wire_enum!(Mode {
    0 => Read,
    1 => Take,
    2 => Claim { hold_for },
});

wire_enum!(Held {
    0 => Claim(claim),
    1 => Lease(lease),
});

wire_enum!(Body {
    0 => Whole(tuple),
    1 => Parts(parts),
});

wire_enum!(Part {
    0 => Constant(value),
    1 => Matched { index, field, plus },
});

wire_enum!(Owner {
    0 => Lease(lease),
    1 => LikeMatch(index),
});

wire_struct!(Query { template, priority });
wire_struct!(Listed { tags, waiters, claims });
wire_struct!(Priority { field, greatest });
wire_struct!(Count { template, min, below });
wire_struct!(Put { body, options });
wire_struct!(PutOptions { ttl, delay, owner, overdraw });
wire_struct!(ClaimId { call, index });
wire_as!(CallId as u64: |id| id.number, |number, input| Self { client: input.client, number });

impl Hello {
    /// Appends the frame.
    pub fn write_frame(&self, out: &mut Vec<u8>) {
        write_frame(out, |out| {
            (self.token, self.resume).write(out);
            self.space.write(out);
            self.lease.write(out);
            self.process.write(out);
            if self.features != Features::NONE {
                (self.cluster, self.features).write(out);
            } else if self.cluster.is_some() {
                self.cluster.write(out);
            }
        });
    }

    /// Reads a frame's body, and ignores any fields that a later release has added at its end.
    pub fn decode(frame: &[u8]) -> Read<Self> {
        let input = &mut Reader::new(frame, ClientId(0), MAX_CONTROL_FRAME as u64);
        let (((token, resume), space), (lease, process)) = Wire::read(input)?;
        let cluster = Wire::read(input).unwrap_or_default();
        let features = Wire::read(input).unwrap_or_default();
        Ok(Self { token, resume, space, lease, process, cluster, features })
    }
}

impl Beat {
    /// The most numbers that are sure to fit in one frame.
    pub const MAX_LEN: usize = MAX_CONTROL_FRAME / 10;

    /// Appends the frame.
    pub fn write_frame(&self, out: &mut Vec<u8>) {
        write_frame(out, |out| self.0.write(out));
    }

    /// Reads a frame's body.
    pub fn decode(frame: &[u8]) -> Read<Self> {
        Reader::new(frame, ClientId(0), 8 * MAX_CONTROL_FRAME as u64).last().map(Self)
    }
}

impl Action {
    pub fn to_frame(&self, number: u64) -> Vec<u8> {
        let mut frame = Vec::new();
        self.write_frame(number, &mut frame);
        frame
    }

    /// Appends the frame.
    pub fn write_frame(&self, number: u64, out: &mut Vec<u8>) {
        write_frame(out, |out| {
            number.write(out);
            self.write(out);
        });
    }
}

impl Request {
    /// As [`read_from`](Self::read_from), with no regex known and the most memory.
    pub fn decode(frame: &[u8], client: ClientId) -> Read<Self> {
        let regexes = Regexes::default();
        Self::read_from(Reader::sent(frame, client, MAX_REQUEST_FRAME as u64, &regexes))
    }

    /// One that is refused unread. `head` is the start of its frame's body.
    pub fn refused(head: &[u8], refusal: Error) -> Read<Self> {
        let number = u64::read(&mut Reader::new(head, ClientId(0), 0))?;
        Ok(Self { number, action: Err(refusal), weight: 0, room: Room::AMPLE })
    }

    pub fn command(&self) -> Option<&Command> {
        if let Ok(Action::Call { command, .. }) = &self.action { Some(command) } else { None }
    }

    pub fn is_probe(&self) -> bool {
        self.command().is_some_and(Command::is_probe)
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// Reads a frame's body. One that is only too large becomes a request to be refused.
    pub fn read_from(mut input: Reader) -> Read<Self> {
        let (budget, number) = (input.budget, u64::read(&mut input)?);
        let action = match input.last() {
            Err(Malformed::Limit(limit)) => Err(limit.into()),
            other => Ok(other?),
        };
        Ok(Self { number, action, weight: budget - input.budget, room: Room::AMPLE })
    }
}
