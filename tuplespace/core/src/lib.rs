//! The part of `tuplespace` that has no I/O, threads or clock: tuples, the engine and the protocol.
//!
//! **Use the `tuplespace` crate, not this one.** This API is for that crate and the node, and changes
//! with any release. The types that `tuplespace` re-exports are stable under their paths there.
//!
//! | Module | Job |
//! |---|---|
//! | `tuple` | Values, templates, matching, text and JSON |
//! | `engine` | One space as a state machine: a command and the time go in, and replies come out |
//! | `wire` | Commands, replies and an engine's state as bytes |

#[doc(hidden)]
pub mod engine;
mod error;
#[doc(hidden)]
pub mod limits;
mod tuple;
#[cfg(feature = "wire")]
#[doc(hidden)]
pub mod wire;

pub use self::engine::{ClaimInfo, Event, LeasedInfo, Query, Report, WaiterInfo};
pub use self::error::{BoxError, Error, ParseError, Result};
pub use self::limits::{Limit, Limits};
pub use self::tuple::{
    FromValue, IntoValue, Kind, Map, Matcher, Serde, Template, Text, Tuple, Value,
};
#[doc(hidden)]
pub use self::tuple::{Printable, fallible};
