//! What each side can do beyond protocol 1. An unknown code is fatal to a peer, so neither sends one
//! that the other has not listed.

use super::codec::{Read, Reader, Wire, wire_as};
use crate::engine::{Command, Listed};
use crate::{Error, Limit, Result};

/// A set, with one bit for each. Bits that are not known mean nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

wire_as!(Features as u64: |features| features.0, |bits, _| Self(bits));

impl Features {
    pub const NONE: Self = Self(0);
    /// The limit `NodeMemory`.
    const NODE_MEMORY: Self = Self(1);
    /// The command `InspectUpTo`, and the answer `PartialReport`.
    const PARTIAL_REPORTS: Self = Self(2);
    /// The commands of [format](Command::format) 3.
    const JOBS: Self = Self(4);
    pub const ALL: Self = Self(Self::NODE_MEMORY.0 | Self::PARTIAL_REPORTS.0 | Self::JOBS.0);

    /// What every member of a cluster at this format can do. A client may be passed to any of them.
    pub fn of_format(format: u32) -> Self {
        match format {
            ..=1 => Self::NONE,
            2 => Self(Self::NODE_MEMORY.0 | Self::PARTIAL_REPORTS.0),
            _ => Self::ALL,
        }
    }

    fn has(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }

    /// The best form of `command` for a node that has these.
    pub fn command(self, command: Command) -> Result<Command> {
        Ok(match command {
            Command::Inspect if self.has(Self::PARTIAL_REPORTS) => {
                Command::InspectUpTo(Listed::USUAL)
            }
            _ if self.has(Self::JOBS) => command,
            // The rest then ends with the session.
            Command::Rest(claim, delay) => Command::Extend(claim, delay),
            Command::Unclaim(claim) => Command::Release(claim),
            _ => self.check(&command).map(|()| command)?,
        })
    }

    /// Refuses a command that a node with these does not know.
    pub fn check(self, command: &Command) -> Result<()> {
        match command.format() {
            format @ 3.. if !self.has(Self::JOBS) => Err(Error::Denied(format!(
                "this needs format {format}: upgrade the node, or every member of its cluster"
            ))),
            _ => Ok(()),
        }
    }

    /// The nearest to `error` that a peer with these knows.
    pub fn error(self, error: Error) -> Error {
        match error {
            Error::Limit(Limit::NodeMemory) if !self.has(Self::NODE_MEMORY) => {
                Limit::SpaceBytes.into()
            }
            other => other,
        }
    }
}
