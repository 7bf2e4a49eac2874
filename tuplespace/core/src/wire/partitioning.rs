//! How a partitioned space is laid out, and how a client learns of that.

use super::codec::{Read, Reader, Wire, wire_struct, write_frame};
use super::{Directory, Welcome, check_space_name};
use crate::engine::ClientId;
use crate::{Error, Result};

/// A client has a session with each.
const MAX_PARTITIONS: u32 = 256;

/// No tuple has more fields than fit a request.
const MAX_KEY_FIELD: u32 = 1 << 16;

/// A space that stands for `count` ordinary ones, `NAME/0` and on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partitioning {
    pub count: u32,
    /// The field that chooses a tuple's partition, counted from 0.
    pub key: Option<u32>,
}

wire_struct!(Partitioning { count, key });

impl Partitioning {
    pub fn check(self) -> Result<()> {
        if !(1..=MAX_PARTITIONS).contains(&self.count) {
            let cause = format!("a space has 1 to {MAX_PARTITIONS} partitions, not {}", self.count);
            return Err(Error::Invalid(cause));
        }
        match self.key {
            Some(key @ MAX_KEY_FIELD..) => Err(Error::Invalid(format!("there is no field {key}"))),
            _ => Ok(()),
        }
    }

    /// The names of the partitions of `space`, in order.
    pub fn names(self, space: &str) -> impl Iterator<Item = String> {
        (0..self.count).map(move |nth| format!("{space}/{nth}"))
    }

    /// The answer to a hello for `space` itself. An older client sees only the refusal.
    pub fn greeting(self, space: &str, directory: &Directory) -> Vec<u8> {
        let cause = format!("the space {space:?} is partitioned, and needs a newer client");
        let mut frame = Vec::new();
        write_frame(&mut frame, |out| {
            Result::<Welcome>::Err(Error::Invalid(cause)).write(out);
            directory.write(out);
            self.write(out);
        });
        frame
    }

    /// What [`greeting`](Self::greeting) wrote. `None` for any other greeting.
    pub fn in_greeting(frame: &[u8]) -> Option<Self> {
        let input = &mut Reader::new(frame, ClientId(0), u64::MAX);
        let ((answer, _), partitioning) =
            <((Result<Welcome>, Directory), Self)>::read(input).ok()?;
        (answer.is_err() && partitioning.check().is_ok()).then_some(partitioning)
    }
}

/// The partitioned space and the number in a partition's name. `None` for any other name.
pub fn split_partition(name: &str) -> Option<(&str, u32)> {
    let (space, digits) = name.split_once('/')?;
    let nth: u32 = digits.parse().ok()?;
    (nth < MAX_PARTITIONS && nth.to_string() == digits).then_some((space, nth))
}

/// The name by which credentials cover a space: its own, unless it is a partition.
pub fn whole_of(name: &str) -> &str {
    split_partition(name).map_or(name, |(space, _)| space)
}

pub fn check_space_or_partition(name: &str) -> Result<()> {
    check_space_name(whole_of(name))
}
