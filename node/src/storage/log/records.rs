//! The types that raft-log stores for us.

use std::io::{self, Read, Write};

use raft_log::codeq;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::raft_types::{LogId, Payload, Vote, size_of_payload};
use crate::storage::{codec, damaged};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Records;

impl raft_log::Types for Records {
    type LogId = Field<LogId>;
    type LogPayload = Field<Payload>;
    type Vote = Field<Vote>;
    type Callback = Synced;
    type UserData = Field<()>;

    fn log_index(log_id: &Self::LogId) -> u64 {
        log_id.0.index
    }

    fn payload_size(payload: &Self::LogPayload) -> u64 {
        size_of_payload(&payload.0)
    }
}

/// A value after its length, and that length inverted. A damaged length would otherwise run past the
/// end of the file, and pass for a torn write.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Field<T>(pub T);

impl<T: Serialize> codeq::Encode for Field<T> {
    fn encode<W: Write>(&self, mut out: W) -> io::Result<usize> {
        // Measured first, so that a large value is not copied twice.
        let len = codec::write(&self.0, &mut io::sink())?;
        let stored_len = u32::try_from(len).map_err(io::Error::other)?;
        out.write_all([!stored_len, stored_len].map(u32::to_le_bytes).as_flattened())?;
        Ok(8 + codec::write(&self.0, &mut out)?)
    }
}

impl<T: DeserializeOwned> codeq::Decode for Field<T> {
    fn decode<R: Read>(mut input: R) -> io::Result<Self> {
        let (mut lengths, mut bytes) = ([[0; 4]; 2], Vec::new());
        input.read_exact(lengths.as_flattened_mut())?;
        let [inverted, len] = lengths.map(u32::from_le_bytes);
        if inverted != !len {
            return Err(damaged("a bad length"));
        }
        if input.take(len.into()).read_to_end(&mut bytes)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        codec::decode::<_, { codec::LARGE }>(&bytes).map(Self)
    }
}

/// Those who wait for one sync. They are dropped if it fails.
pub(super) struct Synced(pub Vec<Box<dyn FnOnce() + Send>>);

impl raft_log::Callback for Synced {
    fn send(self, result: io::Result<()>) {
        if result.is_ok() {
            self.0.into_iter().for_each(|then| then());
        }
    }
}
