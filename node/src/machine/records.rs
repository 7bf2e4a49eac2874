//! A snapshot as it is stored: a list of records, made of the protocol's types where it has them.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Read as _};
use std::sync::Arc;

use tuplespace_core::engine::image::{
    Blocked, Claim, Entry, Image, Origin, Pending, Unlisted, Watch,
};
use tuplespace_core::engine::{CallId, ClaimId, ClientId, Rules, Seq, Time, weight};
use tuplespace_core::wire::{Malformed, Read, Reader, Regexes, Wire, wire_enum, wire_struct};
use tuplespace_core::{Limits, Text};

use super::clock::Clock;
use super::session::{Call, Session};
use super::{FORMAT, Lease, Ownership, Snapshot, Staged};
use crate::auth::{Revocation, Revocations};

/// Visible tuples go in records of about this size, so that reading one takes little memory.
const PAGE_BYTES: u64 = 1 << 20;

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
    /// These two came with format 4. This follows `Rules`, unless it is empty.
    Ownership(Ownership),
    /// Of the space before it, unless that goes by the machine's time.
    Clock(Clock),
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
    18 => Ownership(ownership),
    19 => Clock(clock),
});

fn records_of((name, image, clock): (Text, Image, Clock)) -> impl Iterator<Item = Record> {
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
        .chain((clock != Clock::default()).then_some(Record::Clock(clock)))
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
        self.write_merged([], out)
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write_to(&mut bytes).expect("memory takes any write");
        bytes
    }

    /// As [`write_to`](Self::write_to), with the spaces of `others` too. It holds one of those at a time.
    pub(crate) fn write_merged(
        self,
        others: impl IntoIterator<Item = io::Result<Self>>,
        out: &mut impl io::Write,
    ) -> io::Result<()> {
        let Self {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            ownership,
            mut spaces,
            clocks,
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
        let spaces = spaces.into_iter().map(|(name, image)| {
            let clock = clocks.get(&name).copied().unwrap_or_default();
            (name, image, clock)
        });
        let mut bytes = Vec::new();
        let mut write = |record: Record| {
            bytes.clear();
            record.write(&mut bytes);
            out.write_all(&(bytes.len() as u64).to_le_bytes())?;
            out.write_all(&bytes)
        };
        std::iter::once(Record::Machine { now, limits, fence_floor, last_client })
            .chain((rules.format > 1).then_some(Record::Rules(rules)))
            .chain((ownership != Ownership::default()).then_some(Record::Ownership(ownership)))
            .chain(spaces.flat_map(records_of))
            .try_for_each(&mut write)?;
        for other in others {
            other?.into_spaces().flat_map(records_of).try_for_each(&mut write)?;
        }
        clients
            .chain(parts)
            .chain([Record::End])
            .chain(revoked.into_iter().map(Record::Revoked))
            .chain(keys)
            .try_for_each(write)
    }

    /// Reads what [`write_to`](Self::write_to) wrote, which must be all of `input`.
    pub(crate) fn read_from(input: &mut impl BufRead, regexes: &Regexes) -> io::Result<Self> {
        Self::read_some(input, regexes, |_| true)
    }

    /// As [`read_from`](Self::read_from), with only the spaces that are `wanted`. For a backup, which has
    /// no sessions.
    pub(crate) fn read_some(
        input: &mut impl BufRead,
        regexes: &Regexes,
        wanted: impl Fn(&str) -> bool,
    ) -> io::Result<Self> {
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
        let (mut ownership, mut clocks) = (Ownership::default(), BTreeMap::new());
        loop {
            if let Some((_, image)) = spaces.last_mut().filter(|(name, _)| !wanted(name)) {
                (image.visible, image.delayed) = Default::default();
            }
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
                (Record::Ownership(own), None) => ownership = own,
                (Record::Clock(clock), Some(_)) => {
                    clocks.extend(spaces.last().map(|(name, _)| (name.clone(), clock)));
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
        spaces.retain(|name, _| wanted(name));
        Ok(Self {
            now,
            limits,
            rules,
            fence_floor,
            last_client,
            ownership,
            spaces,
            clocks,
            clients,
            staged,
            revoked,
        })
    }
}
