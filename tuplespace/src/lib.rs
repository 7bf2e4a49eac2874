//! Linda-style coordination: threads and tasks that meet in one shared space of tuples.
//!
//! # The six operations
//!
//! [`out`](Space::out) puts a tuple. [`in_`](Space::in_) takes one that matches a [`Template`] and
//! [`rd`](Space::rd) reads one, both waiting until there is one; [`inp`](Space::inp) and
//! [`rdp`](Space::rdp) do not wait. [`eval`](Space::eval) computes a tuple concurrently.
//!
//! ```
//! use std::time::Duration;
//! use tuplespace::{Error, Space, Template, Tuple, Wait, template, tuple};
//!
//! let space = Space::new();
//! space.out(tuple!["job", 1, 2.5]).wait()?; // in async code: .await? instead of .wait()?
//! let seen: Tuple = space.rd(template!["job", ?i64, _]).wait()?;
//! let id: i64 = seen.get(1)?;
//! let job: Tuple = space.in_(template!["job", id, ?f64]).timeout(Duration::from_secs(1)).wait()?;
//! let none: Option<Tuple> = space.inp(template!["job", _, _]).wait()?; // rdp likewise
//! space.eval(|_space| Ok(tuple!["answer", 6 * 7])).wait()?;            // returns once started
//! let parsed: Template = r#"("job", 1..10, ?)"#.parse()?;              // Tuple parses too
//!
//! assert!(parsed.matches(&job) && none.is_none());
//! assert_eq!(space.in_(template!["answer", _]).wait()?, tuple!["answer", 42]);
//! # Ok::<(), Error>(())
//! ```
//!
//! Every operation is a lazy value. `.await` it under any runtime, or block with [`Wait::wait`].
//!
//! To coordinate processes and machines, run `linda serve --memory` and open the space with
//! `Space::connect("127.0.0.1:7401")`. The operations stay the same. That needs the default feature `remote`.
//!
//! # Surviving failure
//!
//! A party that dies between an `in` and an `out` takes the tuple with it. Three things close that
//! window:
//!
//! - A [`Step`] takes, tests and puts several tuples as one atomic operation, and
//!   [`select`](Space::select) waits for the first of several steps.
//! - A [`Claim`] is a take that is undone unless its holder completes it.
//! - A [`Lease`] owns tuples that vanish with their owner.
//!
//! The [`patterns`] are built from these, through this API alone, and [`explore`] checks programs
//! like them over every interleaving and crash.
//!
//! # The rest
//!
//! | For | See |
//! |---|---|
//! | Time | [`Blocking::timeout`], [`Out::ttl`], [`Out::delay`] |
//! | Priority | [`Template::least`], [`Template::greatest`] |
//! | Many tuples | [`Space::out_all`], [`Space::read_all`], [`Space::pages`], [`Space::take_up_to`], [`Space::count`] |
//! | Seeing what happens | [`Space::watch`], [`Space::inspect`] |
//! | Your own types | [`FromValue`], [`IntoValue`], [`Serde`], [`try_tuple!`], [`try_template!`] |
//! | What is refused | [`Limits`], [`Error`] |

pub mod explore;
mod failure;
pub mod patterns;
#[cfg(feature = "remote")]
mod remote;
mod space;

#[doc(inline)]
pub use tuplespace_core::{
    BoxError, ClaimInfo, Error, Event, FromValue, IntoValue, Kind, LeasedInfo, Limit, Limits, Map,
    Matcher, ParseError, Query, Report, Result, Serde, Template, Text, Tuple, Value, WaiterInfo,
    template, try_template, try_tuple, tuple,
};
#[cfg(feature = "remote")]
#[doc(inline)]
pub use tuplespace_quic::Credentials;

pub use self::failure::reason_if_failed;
#[cfg(feature = "remote")]
pub use self::remote::Connect;
pub use self::space::{
    Blocking, Claim, Deferred, Held, Lease, Matched, Op, OpFuture, Out, Outcome, Pages, Put,
    PutField, Registration, Space, Step, Timed, Wait, Watch, matched,
};
