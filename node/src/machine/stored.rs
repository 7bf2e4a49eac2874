//! What a node stores: the inputs in its log, and its snapshots.
//!
//! Both are made of the protocol's types where it has them. The node adds versions and checksums.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read as _};
use std::sync::Arc;

use tuplespace_core::engine::image::{
    Blocked, Claim, Entry, Image, Origin, Pending, Unlisted, Watch,
};
use tuplespace_core::engine::{CallId, ClaimId, ClientId, Room, Rules, Seq, Time, weight};
use tuplespace_core::wire::{
    Malformed, Read, Reader, Regexes, Request, Wire, wire_as, wire_enum, wire_struct,
};
use tuplespace_core::{Limits, Text};

use super::session::{Call, Session};
use super::{Admitted, Assembly, FORMAT, Input, Lease, Part, Snapshot, Staged};
use crate::auth::{Revocation, Revocations};

/// Visible tuples go in records of about this size, so that reading one takes little memory.
const PAGE_BYTES: u64 = 1 << 20;

wire_as!(Box<Admitted> as Admitted: |admitted| **admitted, |admitted, _| Self::new(admitted));
wire_struct!(Admitted { key, resume, space, lease, label });

wire_enum!(Input {
    0 => Hello(admitted),
    1 => Requests(client, requests),
    2 => Beat(client, beat),
    3 => Settings { limits, fence_floor },
    4 => Rules(rules),
    5 => Tidy { sessions, spaces },
    6 => Shed { space, keep },
    8 => Part(part),
    9 => Assembly(assembly),
    10 => Revoke(revocation),
});

wire_struct!(Part { client, turn, is_first, bytes });
wire_struct!(Assembly { client, turn } without { requests });

wire_enum!(Revocation {
    0 => Serial(serial),
    1 => Name(name),
});

/// The code of `Requests`, and that of `Requests` followed by the room for each.
const REQUESTS: u8 = 1;
const CRAMPED_REQUESTS: u8 = 7;

wire_struct!(Lease { key, space, duration, expires } without { is_evicted });

/// A session with its lease, whose fields alternate.
struct Client(Lease, Session);

impl Wire for Client {
    fn write(&self, out: &mut Vec<u8>) {
        let Self(Lease { key, space, duration, expires, .. }, session) = self;
        ((key.clone(), space.clone()), session.label.clone()).write(out);
        ((*duration, *expires), session.last_number).write(out);
        session.calls.write(out);
        session.held.write(out);
        session.weight.write(out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        let ((key, space), label) = Wire::read(input)?;
        let ((duration, expires), last_number) = Wire::read(input)?;
        let ((calls, held), weight) = Wire::read(input)?;
        let session = Session { last_number, calls, held, weight, ..Session::new(label) };
        Ok(Self(Lease { key, space, duration, expires, is_evicted: false }, session))
    }
}

wire_enum!(Call {
    0 => Parked,
    1 => Offered(reply),
    2 => Answered(answer),
});

impl Input {
    /// Appends it to a batch.
    pub(crate) fn encode(&self, batch: &mut Vec<u8>) {
        match self {
            Self::Requests(client, requests) => Self::encode_requests(*client, requests, batch),
            other => other.write(batch),
        }
    }

    pub(crate) fn encode_requests(client: ClientId, requests: &[Request], batch: &mut Vec<u8>) {
        let stored = || requests.iter().filter(|request| !request.is_probe());
        if let count @ 1.. = stored().count() {
            let is_cramped = stored().any(|request| request.room != Room::AMPLE);
            batch.push(if is_cramped { CRAMPED_REQUESTS } else { REQUESTS });
            (client, count).write(batch);
            stored().for_each(|request| request.write(batch));
            stored().filter(|_| is_cramped).for_each(|request| request.room.write(batch));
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
    pub(crate) fn decode_all(mut batch: Reader) -> Read<Vec<Self>> {
        std::iter::from_fn(|| Some(Self::decode(batch.peek()?, &mut batch))).collect()
    }

    fn decode(code: u8, batch: &mut Reader) -> Read<Self> {
        if code == CRAMPED_REQUESTS {
            let (_code, (client, mut requests)) = <(u8, (ClientId, Vec<Request>))>::read(batch)?;
            for request in &mut requests {
                request.room = Room::read(batch)?;
            }
            return Ok(Self::Requests(client, requests));
        }
        match Self::read(batch)? {
            Self::Rules(rules) if rules.format > FORMAT => Err(Malformed::Frame("a newer format")),
            input => Ok(input),
        }
    }
}

/// One piece of a snapshot. Those of a space follow its `Space`.
enum Record {
    Machine {
        now: Time,
        limits: Limits,
        fence_floor: u64,
        last_client: u64,
    },
    Space {
        name: Text,
        next_seq: Seq,
        last_fence: u64,
        last_ticket: u64,
    },
    Visible(Vec<(Seq, Entry)>),
    Delayed((Time, u64), Pending),
    Lease(ClientId, CallId),
    Claim(ClientId, ClaimId, Claim),
    Watch(ClientId, CallId, Watch),
    Waiter(ClientId, Blocked),
    Session(ClientId, Client),
    End,
    /// This and the next two came with format 2. This one follows `Machine`.
    Rules(Rules),
    /// Of the watch before it.
    Unlisted(Unlisted),
    /// The lease of a session that has ended.
    Ended(ClientId, Lease),
    /// Those from here on came with format 3. This is a client's next part, with its turn.
    Part(ClientId, u64, Arc<[u8]>),
    /// Of the claim before it.
    Origin(Origin),
    /// Of the session before it.
    Evicted(ClientId),
    /// These two follow `End`, where older releases do not look. So a backup of format 1 can have them.
    Revoked(Revocation),
    /// The key of the tuple at this position in the space. In format 3 a tuple has its key with it.
    Key(Text, usize, Text),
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
    10 => Rules(rules),
    11 => Unlisted(unlisted),
    12 => Ended(client, lease),
    13 => Part(client, turn, bytes),
    14 => Revoked(revocation),
    15 => Origin(origin),
    16 => Evicted(client),
    17 => Key(space, position, key),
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
        .chain(image.claims.into_iter().flat_map(|(id, mut claim)| {
            let origin = claim.origin.take().map(|origin| Record::Origin(*origin));
            [Record::Claim(id.call.client, id, claim)].into_iter().chain(origin)
        }))
        .chain(image.watches.into_iter().flat_map(|(id, mut watch)| {
            let unlisted = watch.unlisted.take().map(|unlisted| Record::Unlisted(*unlisted));
            [Record::Watch(id.client, id, watch)].into_iter().chain(unlisted)
        }))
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
        let Self {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            mut spaces,
            clients,
            staged,
            revoked,
        } = self;
        let clients = clients.into_iter().flat_map(|(client, (lease, session))| {
            let evicted = lease.is_evicted.then_some(Record::Evicted(client));
            let record = match session {
                Some(session) => Record::Session(client, Client(lease, session)),
                None => Record::Ended(client, lease),
            };
            [record].into_iter().chain(evicted)
        });
        let apart = spaces.iter_mut().filter(|_| rules.format == 1);
        let keys = Vec::from_iter(apart.map(|(name, image)| (name.clone(), image.take_keys())));
        let keys = keys.into_iter().flat_map(|(name, keys)| {
            keys.into_iter().map(move |(position, key)| Record::Key(name.clone(), position, key))
        });
        let parts = staged.into_iter().flat_map(|(client, Staged { turn, parts })| {
            parts.into_iter().map(move |bytes| Record::Part(client, turn, bytes))
        });
        let mut bytes = Vec::new();
        std::iter::once(Record::Machine { now, limits, fence_floor, last_client })
            .chain((rules.format > 1).then_some(Record::Rules(rules)))
            .chain(spaces.into_iter().flat_map(records_of))
            .chain(clients)
            .chain(parts)
            .chain([Record::End])
            .chain(revoked.into_iter().map(Record::Revoked))
            .chain(keys)
            .try_for_each(|record| {
                bytes.clear();
                record.write(&mut bytes);
                out.write_all(&(bytes.len() as u64).to_le_bytes())?;
                out.write_all(&bytes)
            })
    }

    /// Reads what [`write_to`](Self::write_to) wrote, which must be all of `input`.
    pub(crate) fn read_from(input: &mut impl BufRead, regexes: &Regexes) -> io::Result<Self> {
        let damaged = |cause| io::Error::new(io::ErrorKind::InvalidData, cause);
        let mut bytes = Vec::new();
        let mut next = || {
            if input.fill_buf()?.is_empty() {
                return Ok(None);
            }
            let mut len = [0; 8];
            input.read_exact(&mut len)?;
            bytes.clear();
            input.by_ref().take(u64::from_le_bytes(len)).read_to_end(&mut bytes)?;
            Reader::stored(&bytes, regexes).last::<Record>().map(Some).map_err(damaged)
        };
        let misplaced = || damaged(Malformed::Frame("a record out of place"));
        let Some(Record::Machine { now, limits, fence_floor, last_client }) = next()? else {
            return Err(misplaced());
        };
        let (mut spaces, mut clients) = (Vec::<(Text, Image)>::new(), BTreeMap::new());
        let (mut rules, mut staged) = (Rules::FIRST, BTreeMap::new());
        loop {
            match (next()?.ok_or_else(misplaced)?, spaces.last_mut().map(|(_, image)| image)) {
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
                (Record::Unlisted(unlisted), Some(image)) => {
                    let (_, watch) = image.watches.last_mut().ok_or_else(misplaced)?;
                    watch.unlisted = Some(Box::new(unlisted));
                }
                (Record::Origin(origin), Some(image)) => {
                    let (_, claim) = image.claims.last_mut().ok_or_else(misplaced)?;
                    claim.origin = Some(Box::new(origin));
                }
                (Record::Evicted(client), _) => {
                    let (lease, session): &mut (Lease, Option<Session>) =
                        clients.get_mut(&client).ok_or_else(misplaced)?;
                    lease.is_evicted = true;
                    session.iter_mut().for_each(|session| session.is_evicted = true);
                }
                (Record::Session(client, Client(lease, session)), _) => {
                    clients.insert(client, (lease, Some(session)));
                }
                (Record::Ended(client, lease), _) => _ = clients.insert(client, (lease, None)),
                (Record::Rules(own), None) if (2..=FORMAT).contains(&own.format) => rules = own,
                (Record::Part(client, turn, bytes), _) => {
                    staged
                        .entry(client)
                        .or_insert(Staged { turn, parts: Vec::new() })
                        .parts
                        .push(bytes);
                }
                (Record::End, _) => break,
                _ => return Err(misplaced()),
            }
        }
        let (mut revoked, mut keys) = (Revocations::new(), BTreeMap::<_, Vec<_>>::new());
        while let Some(record) = next()? {
            match record {
                Record::Revoked(revocation) => _ = revoked.insert(revocation),
                Record::Key(space, position, key) => {
                    keys.entry(space).or_default().push((position, key))
                }
                _ => return Err(misplaced()),
            }
        }
        let mut spaces = BTreeMap::from_iter(spaces);
        for (name, keys) in keys {
            spaces.get_mut(&name).ok_or_else(misplaced)?.give_keys(keys);
        }
        Ok(Self { now, limits, rules, fence_floor, last_client, spaces, clients, staged, revoked })
    }
}
