//! A model checker for programs that coordinate through tuples.
//!
//! A [`Program`] is a set of async processes, written against the ordinary [`Space`](crate::Space).
//! An [`Explorer`] runs them on the real engine and chooses who goes next at every operation: in
//! all ways, or at random. It can let time pass, and crash or cancel a process, at any point.
//!
//! ```
//! use tuplespace::explore::{Explorer, Program};
//! use tuplespace::{template, tuple};
//!
//! // A lock made of `in` and `out` is sound, until somebody dies holding it.
//! let program = Program::new().tuples([tuple!["lock"]]).processes("p", 2, async |space, _| {
//!     space.in_(template!["lock"]).await?;
//!     space.out(tuple!["lock"]).await?;
//!     Ok(())
//! });
//! assert!(Explorer::new().explore(&program).is_verified());
//!
//! let findings = Explorer::new().crashes(1).explore(&program);
//! let failure = findings.failure().unwrap();
//! assert_eq!(failure.to_string(), r#"deadlock
//!    1. setup: put ("lock")
//!    2. p0: take ("lock") -> ("lock")
//!    3. p0 crashes
//!    4. p1: take ("lock") waits
//! p1 waits for: take ("lock")
//! schedule: v1 1/0/1 0 1 x1 2"#);
//!
//! let again = failure.schedule().replay(&program)?;
//! assert_eq!(again.failure(), Some(failure));
//! # Ok::<(), tuplespace::Error>(())
//! ```
//!
//! # What a process may do
//!
//! A process must depend on nothing but the replies that it gets: no shared memory, real time,
//! threads or unseeded randomness. It is run many times, and one that behaves differently on the
//! same replies is reported. It may await several operations at once. It cannot block with
//! [`wait`](crate::Wait::wait), or use `eval` or `register`; those fail with an error.
//!
//! # What is explored
//!
//! States that were seen before are pruned, by a 128-bit hash. A process's state is the history of
//! its replies, so a loop that polls never repeats a state, and ends the search as incomplete at
//! its bound. Wait with `rd` or a step instead.
//!
//! Time is virtual. Processes start at its beginning, and between any two operations it may jump to
//! the next deadline, but it stops nowhere else: add a process that sleeps to make it. As on a node,
//! no operation is ready on its first poll. Where a template matches tuples of several tags, only
//! the choice of the oldest is explored. Values that are equal, as `0.0` and `-0.0` are, count as one.

mod findings;
mod process;
mod program;
mod recorder;
mod schedule;
mod search;
mod trace;
mod world;

pub use self::findings::{Cause, Ending, Failure, Findings, State};
pub use self::program::Program;
pub use self::schedule::Schedule;
pub use self::search::Explorer;
