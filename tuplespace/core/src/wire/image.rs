//! The stored forms of requests and of an engine's state, of which a node makes its log
//! and its snapshots.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;

use super::codec::{Malformed, Read, Reader, Wire, wire_as, wire_enum, wire_struct};
use super::{Beat, Request};
use crate::Event;
use crate::engine::image::{Blocked, Claim, Entry, Origin, Pending, Unlisted, Wants, Watch};
use crate::engine::{
    CallId, Caller, ClientId, Counts, Fired, Grip, Match, Reply, Room, Rules, Terms, Time, Update,
};

wire_as!(Time as u64: |time| time.0, |nanos, _| Self(nanos));
wire_as!(Beat as Vec<u64>: |beat| beat.0, |numbers, _| Self(numbers));
wire_as!(Box<Terms> as Terms: |terms| **terms, |terms, _| Self::new(terms));
wire_as!(VecDeque<Event> as Vec<Event>: |events| Vec::from(events.clone()), |events, _| events.into());

// The ids that follow a client are its own, as in a request.
wire_as!(ClientId as u64: |client| client.0, |number, input| {
    input.client = Self(number);
    input.client
});

wire_struct!(Request { number, action, weight } without { room });
wire_struct!(Counts { tuples, delayed, claims, waiters, bytes });
wire_struct!(Room { tuples, holdings });
wire_struct!(Rules { format, watch_events });
wire_struct!(Unlisted { from, bound, changed });
wire_struct!(Entry { tuple, terms });
wire_struct!(Pending { entry, ttl });
wire_struct!(Claim { seq, entry, fence, deadline, label, since } without { origin });
wire_struct!(Watch { template, backlog, sent, backlog_bytes, forgotten, lagged, reader } without { unlisted });
wire_struct!(Blocked { caller, wants, ticket, since, deadline });
wire_struct!(Caller { id, label });
wire_struct!(Fired { step, matches, reversible });
wire_struct!(Match { tuple, grip });

wire_enum!(Origin {
    0 => Delayed { due, ticket, ttl },
    1 => Resting { due, ticket },
});

wire_enum!(Update {
    0 => Visible(seq, entry),
    1 => NotVisible(seq, tag),
    2 => Delayed(ticket, due, pending),
    3 => NotDelayed(ticket),
});

wire_enum!(Wants {
    0 => Steps(steps),
    1 => Events(watch),
});

wire_enum!(Event {
    0 => Existing(tuple),
    1 => Put(tuple),
    2 => Taken(tuple),
    3 => Expired(tuple),
});

wire_enum!(Reply {
    0 => Done,
    1 => NoMatch,
    2 => Fired(fired),
    3 => Page { tuples, next },
    4 => Count(count),
    5 => Opened(id),
    6 => Events(events),
    7 => Report(report),
});

wire_enum!(Grip {
    0 => Read,
    1 => Taken { seq, terms },
    2 => Claimed { id, fence, attempt },
});

/// The bits that say what follows a tuple's attempts and expiry. The second came with format 3.
const HAS_LEASE: u8 = 1;
const HAS_KEY: u8 = 2;

/// A tuple's lease may be anybody's, so it names its client and leaves the reader's alone.
impl Wire for Terms {
    fn write(&self, out: &mut Vec<u8>) {
        (self.attempts, self.expires).write(out);
        out.push(self.lease.map_or(0, |_| HAS_LEASE) | self.key.as_ref().map_or(0, |_| HAS_KEY));
        self.lease.iter().for_each(|lease| (lease.client.0, lease.number).write(out));
        self.key.iter().for_each(|key| key.write(out));
    }

    fn read(input: &mut Reader) -> Read<Self> {
        let ((attempts, expires), has) = <(_, u8)>::read(input)?;
        if has > HAS_LEASE | HAS_KEY {
            return Err(Malformed::Frame("unknown terms"));
        }
        let lease = (has & HAS_LEASE > 0).then(|| Wire::read(input)).transpose()?;
        let lease = lease.map(|(client, number)| CallId { client: ClientId(client), number });
        let key = (has & HAS_KEY > 0).then(|| Wire::read(input)).transpose()?;
        Ok(Self { attempts, expires, lease, key })
    }
}

/// In the order of its keys.
impl<T: Wire> Wire for HashMap<u64, T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.len().write(out);
        for (key, value) in BTreeMap::from_iter(self) {
            key.write(out);
            value.write(out);
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Vec::<(u64, T)>::read(input).map(Self::from_iter)
    }
}

impl<K: Wire + Ord, T: Wire> Wire for BTreeMap<K, T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.len().write(out);
        for (key, value) in self {
            key.write(out);
            value.write(out);
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Vec::<(K, T)>::read(input).map(Self::from_iter)
    }
}
