//! What the groups of a deployment, and the `linda` command, say to a group's leader.
//!
//! `machine` has the state and the steps, `serve` answers and drives moves, and `admin` has the commands.

mod link;
mod questions;
#[cfg(test)]
mod tests;

pub(crate) use self::link::Link;
pub(crate) use self::questions::{
    CHUNK_BYTES, Facts, GroupInfo, Needs, Progress, Question, Report, decode, encode,
};
