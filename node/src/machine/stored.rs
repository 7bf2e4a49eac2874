//! Version 1 of what a node stores: the inputs in its log, and its snapshots.
//!
//! Both are made of the protocol's types where it has them. The node adds versions and checksums.

use std::collections::BTreeMap;
use std::io::{self, Read as _};

use tuplespace_core::engine::image::{Blocked, Claim, Entry, Image, Pending, Watch};
use tuplespace_core::engine::{CallId, ClaimId, ClientId, Seq, Time, weight};
use tuplespace_core::wire::{
    Malformed, Read, Reader, Request, Wire, wire_as, wire_enum, wire_struct,
};
use tuplespace_core::{Limits, Text};

use super::{Admitted, Call, Input, Session, Snapshot};

/// Visible tuples go in records of about this size, so that reading one takes little memory.
const PAGE_BYTES: u64 = 1 << 20;

wire_as!(Box<Admitted> as Admitted: |admitted| **admitted, |admitted, _| Self::new(admitted));
wire_struct!(Admitted { key, resume, space, lease, label });

wire_enum!(Input {
    0 => Hello(admitted),
    1 => Requests(client, requests),
    2 => Beat(client, beat),
    3 => Settings { limits, fence_floor },
});

wire_struct!(Session { key, space, label, lease, expires, last_number, calls, held, weight });

wire_enum!(Call {
    0 => Parked,
    1 => Offered(reply),
    2 => Answered(answer),
});

impl Input {
    /// Appends it to a batch.
    pub(crate) fn encode(&self, batch: &mut Vec<u8>) {
        let Self::Requests(client, requests) = self else { return self.write(batch) };
        let stored = || requests.iter().filter(|request| !request.is_probe());
        if let count @ 1.. = stored().count() {
            batch.push(1);
            (*client, count).write(batch);
            stored().for_each(|request| request.write(batch));
        }
    }

    /// Roughly the memory that its requests take, probes included.
    pub(crate) fn weight(&self) -> u64 {
        let Self::Requests(_, requests) = self else { return 0 };
        requests.iter().map(Request::weight).sum()
    }

    /// Whether it is nothing but probes, and so need not be stored.
    pub(crate) fn only_probes(&self) -> bool {
        matches!(self, Self::Requests(_, requests) if requests.iter().all(Request::is_probe))
    }

    /// Every input of a batch.
    pub(crate) fn decode_all(batch: &[u8]) -> Read<Vec<Self>> {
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
        .chain(image.delayed.into_iter().map(|(when, pending)| Record::Delayed(when, pending)))
        .chain(image.leases.into_iter().map(|id| Record::Lease(id.client, id)))
        .chain(image.claims.into_iter().map(|(id, claim)| Record::Claim(id.call.client, id, claim)))
        .chain(image.watches.into_iter().map(|(id, watch)| Record::Watch(id.client, id, watch)))
        .chain(
            image
                .waiters
                .into_iter()
                .map(|blocked| Record::Waiter(blocked.caller.id.client, blocked)),
        )
}

impl Snapshot {
    /// Writes its records, each after its length in 8 bytes. Machines that are alike write the same.
    pub(crate) fn write_to(self, out: &mut impl io::Write) -> io::Result<()> {
        let Self { now, limits, fence_floor, last_client, spaces, sessions } = self;
        let mut bytes = Vec::new();
        std::iter::once(Record::Machine { now, limits, fence_floor, last_client })
            .chain(spaces.into_iter().flat_map(records_of))
            .chain(sessions.into_iter().map(|(client, session)| Record::Session(client, session)))
            .chain([Record::End])
            .try_for_each(|record| {
                bytes.clear();
                record.write(&mut bytes);
                out.write_all(&(bytes.len() as u64).to_le_bytes())?;
                out.write_all(&bytes)
            })
    }

    /// Reads what [`write_to`](Self::write_to) wrote, and no further.
    pub(crate) fn read_from(input: &mut impl io::Read) -> io::Result<Self> {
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
                (Record::Delayed(when, pending), Some(image)) => {
                    image.delayed.push((when, pending))
                }
                (Record::Lease(_, id), Some(image)) => image.leases.push(id),
                (Record::Claim(_, id, claim), Some(image)) => image.claims.push((id, claim)),
                (Record::Watch(_, id, watch), Some(image)) => image.watches.push((id, watch)),
                (Record::Waiter(_, blocked), Some(image)) => image.waiters.push(blocked),
                (Record::Session(client, session), _) => _ = sessions.insert(client, session),
                (Record::End, _) => break,
                _ => return Err(misplaced()),
            }
        }
        let spaces = spaces.into_iter().collect();
        Ok(Self { now, limits, fence_floor, last_client, spaces, sessions })
    }
}
