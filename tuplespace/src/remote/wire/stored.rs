//! Version 1 of what a node stores: the inputs in its log, and its snapshots.
//!
//! Both are made of the protocol's types where it has them. The node adds versions and checksums.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read as _};

use super::codec::{Malformed, Read, Reader, Wire, wire_as, wire_enum, wire_struct};
use super::{Beat, Request};
use crate::engine::image::{Blocked, Claim, Entry, Image, Pending, Wants, Watch};
use crate::engine::{
    CallId, Caller, ClaimId, ClientId, Fired, Grip, Match, Reply, Seq, Terms, Time, weight,
};
use crate::remote::machine::{Applicant, Call, Input, Session, Snapshot};
use crate::{Event, Limits, Text};

/// Visible tuples go in records of about this size, so that reading one takes little memory.
const PAGE_BYTES: u64 = 1 << 20;

wire_as!(Time as u64: |time| time.0, |nanos, _| Self(nanos));
wire_as!(Beat as Vec<u64>: |beat| beat.0, |numbers, _| Self(numbers));
wire_as!(Box<Applicant> as Applicant: |it| **it, |it, _| Self::new(it));
wire_as!(Box<Terms> as Terms: |it| **it, |it, _| Self::new(it));
wire_as!(VecDeque<Event> as Vec<Event>: |it| Vec::from(it.clone()), |it, _| it.into());

// The ids that follow a client are its own, as in a request.
wire_as!(ClientId as u64: |client| client.0, |number, input| {
    input.client = Self(number);
    input.client
});

wire_struct!(Applicant { key, resume, space, lease, label });
wire_struct!(Request { number, action, weight });

wire_enum!(Input {
    0 => Hello(applicant),
    1 => Requests(client, requests),
    2 => Beat(client, beat),
    3 => Settings { limits, fence_floor },
});

wire_struct!(Entry { tuple, terms });
wire_struct!(Pending { entry, ttl });
wire_struct!(Claim { seq, entry, fence, deadline, label, since });
wire_struct!(Watch { template, backlog, sent, backlog_bytes, forgotten, lagged, reader });
wire_struct!(Blocked { caller, wants, ticket, since, deadline });
wire_struct!(Caller { id, label });
wire_struct!(Fired { step, matches, reversible });
wire_struct!(Match { tuple, grip });
wire_struct!(Session { key, space, label, lease, expires, last_number, calls, held, weight });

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

wire_enum!(Call {
    0 => Parked,
    1 => Offered(reply),
    2 => Answered(answer),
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

/// A tuple's lease may be anybody's, so it names its client and leaves the reader's alone.
impl Wire for Terms {
    fn write(&self, out: &mut Vec<u8>) {
        (self.attempts, self.expires).write(out);
        self.lease.map(|lease| (lease.client.0, lease.number)).write(out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        let ((attempts, expires), lease) = <(_, Option<_>)>::read(input)?;
        let lease = lease.map(|(client, number)| CallId { client: ClientId(client), number });
        Ok(Self { attempts, expires, lease })
    }
}

impl<T: Wire> Wire for BTreeMap<u64, T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.len().write(out);
        for (key, value) in self {
            key.write(out);
            value.write(out);
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Vec::<(u64, T)>::read(input).map(Self::from_iter)
    }
}

impl Input {
    /// Appends it to a batch.
    pub fn encode(&self, batch: &mut Vec<u8>) {
        let Self::Requests(client, requests) = self else { return self.write(batch) };
        let stored = || requests.iter().filter(|request| !request.is_probe());
        if let count @ 1.. = stored().count() {
            batch.push(1);
            (*client, count).write(batch);
            stored().for_each(|request| request.write(batch));
        }
    }

    /// Roughly the memory that its requests take, probes included.
    pub fn weight(&self) -> u64 {
        let Self::Requests(_, requests) = self else { return 0 };
        requests.iter().map(Request::weight).sum()
    }

    /// Whether it is nothing but probes, and so need not be stored.
    pub fn only_probes(&self) -> bool {
        matches!(self, Self::Requests(_, requests) if requests.iter().all(Request::is_probe))
    }

    /// Every input of a batch.
    pub fn decode_all(batch: &[u8]) -> Read<Vec<Self>> {
        let mut input = Reader::stored(batch);
        std::iter::from_fn(|| (!input.is_at_end()).then(|| Self::read(&mut input))).collect()
    }
}

/// One piece of a snapshot. Those of a space follow its `Space`.
enum Record {
    Machine { now: Time, limits: Limits, fence_floor: u64, last_client: u64 },
    Space { name: Text, next_seq: Seq, last_fence: u64, last_ticket: u64 },
    Visible(Vec<(Seq, Entry)>),
    Delayed((Time, u64), Pending),
    Lease(ClientId, CallId),
    Claim(ClientId, ClaimId, Claim),
    Watch(ClientId, CallId, Watch),
    Waiter(ClientId, Blocked),
    Session(ClientId, Session),
    End,
}

wire_enum!(Record {
    0 => Machine { now, limits, fence_floor, last_client },
    1 => Space { name, next_seq, last_fence, last_ticket },
    2 => Visible(entries),
    3 => Delayed(when, pending),
    4 => Lease(client, id),
    5 => Claim(client, id, claim),
    6 => Watch(client, id, watch),
    7 => Waiter(client, blocked),
    8 => Session(client, session),
    9 => End,
});

fn records_of((name, image): (Text, Image)) -> impl Iterator<Item = Record> {
    let Image { next_seq, last_fence, last_ticket, .. } = image;
    let mut visible = image.visible.into_iter().peekable();
    let pages = std::iter::from_fn(move || {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while let Some(next) = visible.next_if(|_| bytes < PAGE_BYTES) {
            bytes += weight(&next.1.tuple);
            page.push(next);
        }
        (!page.is_empty()).then_some(Record::Visible(page))
    });
    std::iter::once(Record::Space { name, next_seq, last_fence, last_ticket })
        .chain(pages)
        .chain(image.delayed.into_iter().map(|(when, it)| Record::Delayed(when, it)))
        .chain(image.leases.into_iter().map(|id| Record::Lease(id.client, id)))
        .chain(image.claims.into_iter().map(|(id, it)| Record::Claim(id.call.client, id, it)))
        .chain(image.watches.into_iter().map(|(id, it)| Record::Watch(id.client, id, it)))
        .chain(image.waiters.into_iter().map(|it| Record::Waiter(it.caller.id.client, it)))
}

impl Snapshot {
    /// Writes its records, each after its length in 8 bytes. Machines that are alike write the same.
    pub fn write_to(self, out: &mut impl io::Write) -> io::Result<()> {
        let Self { now, limits, fence_floor, last_client, spaces, sessions } = self;
        let mut bytes = Vec::new();
        std::iter::once(Record::Machine { now, limits, fence_floor, last_client })
            .chain(spaces.into_iter().flat_map(records_of))
            .chain(sessions.into_iter().map(|(client, it)| Record::Session(client, it)))
            .chain([Record::End])
            .try_for_each(|record| {
                bytes.clear();
                record.write(&mut bytes);
                out.write_all(&(bytes.len() as u64).to_le_bytes())?;
                out.write_all(&bytes)
            })
    }

    /// Reads what [`write_to`](Self::write_to) wrote, and no further.
    pub fn read_from(input: &mut impl io::Read) -> io::Result<Self> {
        let damaged = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
        let mut bytes = Vec::new();
        let mut next = || {
            let mut len = [0; 8];
            input.read_exact(&mut len)?;
            bytes.clear();
            input.by_ref().take(u64::from_le_bytes(len)).read_to_end(&mut bytes)?;
            Reader::stored(&bytes).last::<Record>().map_err(damaged)
        };
        let misplaced = || damaged(Malformed::Frame("a record out of place"));
        let Record::Machine { now, limits, fence_floor, last_client } = next()? else {
            return Err(misplaced());
        };
        let (mut spaces, mut sessions) = (Vec::<(Text, Image)>::new(), BTreeMap::new());
        loop {
            match (next()?, spaces.last_mut().map(|(_, image)| image)) {
                (Record::Space { name, next_seq, last_fence, last_ticket }, _) => spaces
                    .push((name, Image { next_seq, last_fence, last_ticket, ..Image::default() })),
                (Record::Visible(entries), Some(image)) => image.visible.extend(entries),
                (Record::Delayed(when, it), Some(image)) => image.delayed.push((when, it)),
                (Record::Lease(_, id), Some(image)) => image.leases.push(id),
                (Record::Claim(_, id, it), Some(image)) => image.claims.push((id, it)),
                (Record::Watch(_, id, it), Some(image)) => image.watches.push((id, it)),
                (Record::Waiter(_, it), Some(image)) => image.waiters.push(it),
                (Record::Session(client, it), _) => _ = sessions.insert(client, it),
                (Record::End, _) => break,
                _ => return Err(misplaced()),
            }
        }
        let spaces = spaces.into_iter().collect();
        Ok(Self { now, limits, fence_floor, last_client, spaces, sessions })
    }
}
