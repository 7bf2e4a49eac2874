//! The inputs as the log stores them, made of the protocol's types where it has them. The node adds
//! versions and checksums.

use tuplespace_core::engine::{ClientId, Room};
use tuplespace_core::wire::{
    Malformed, Read, Reader, Request, Wire, wire_as, wire_enum, wire_struct,
};

use super::{Admitted, Assembly, Change, FORMAT, Input, Part, Payload};
use crate::auth::Revocation;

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
    11 => Change(change),
});

wire_as!(Box<Change> as Change: |change| **change, |change, _| Self::new(change));

wire_struct!(Part { client, turn, is_first, bytes });
wire_struct!(Assembly { client, turn } without { requests });

wire_enum!(Revocation {
    0 => Serial(serial),
    1 => Name(name),
});

/// The code of `Requests`, and that of `Requests` followed by the room for each.
const REQUESTS: u8 = 1;
const CRAMPED_REQUESTS: u8 = 7;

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
        match self {
            Self::Requests(_, requests) => requests.iter().map(Request::weight).sum(),
            Self::Change(change) => change.payload().map_or(0, Payload::footprint),
            _ => 0,
        }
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
