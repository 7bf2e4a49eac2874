//! The choices that make up one execution, and their text.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;

use super::world::Faults;
use crate::{Error, Result};

const VERSION: &str = "v1";

/// One choice. Processes are numbered in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Move {
    /// The process's next request reaches the space.
    Send(usize),
    /// The process sees the answer to its call of this number.
    Resume(usize, u64),
    Crash(usize),
    Cancel(usize),
    /// Time jumps to the next deadline.
    Tick,
}

/// The choices that lead to a [`Failure`](super::Failure), ready to [`replay`](Self::replay).
///
/// It prints as one line and parses back. It fits for as long as the program, and any pattern that
/// it uses, makes the same operations.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// These decide where there is a choice, so the moves mean nothing without them.
    pub(super) faults: Faults,
    pub(super) moves: Vec<Move>,
}

impl Move {
    pub(super) fn is_fault(self) -> bool {
        matches!(self, Self::Crash(_) | Self::Cancel(_))
    }

    fn parse(word: &str) -> Option<Self> {
        Some(match word.split_at_checked(1)? {
            ("t", "") => Self::Tick,
            ("x", process) => Self::Crash(process.parse().ok()?),
            ("c", process) => Self::Cancel(process.parse().ok()?),
            ("r", rest) => {
                let (process, call) = rest.split_once('.')?;
                Self::Resume(process.parse().ok()?, call.parse().ok()?)
            }
            _ => Self::Send(word.parse().ok()?),
        })
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Faults { crashes, cancellations, in_all } = self.faults;
        write!(f, "{VERSION} {crashes}/{cancellations}/{in_all}")?;
        self.moves.iter().try_for_each(|next| match next {
            Move::Send(process) => write!(f, " {process}"),
            Move::Resume(process, call) => write!(f, " r{process}.{call}"),
            Move::Crash(process) => write!(f, " x{process}"),
            Move::Cancel(process) => write!(f, " c{process}"),
            Move::Tick => f.write_str(" t"),
        })
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = text.split_whitespace();
        let faults = words.next().filter(|version| *version == VERSION).and_then(|_| {
            let (crashes, cancellations, in_all) =
                words.next()?.split('/').map(|count| count.parse().ok()).collect_tuple()?;
            Some(Faults { crashes: crashes?, cancellations: cancellations?, in_all: in_all? })
        });
        let faults = faults
            .ok_or_else(|| Error::Invalid(format!("a schedule starts like \"{VERSION} 1/0/1\"")))?;
        let parse = |word| {
            Move::parse(word)
                .ok_or_else(|| Error::Invalid(format!("{word:?} is no move in a schedule")))
        };
        Ok(Self { faults, moves: words.map(parse).collect::<Result<_>>()? })
    }
}
