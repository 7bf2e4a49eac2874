//! What a space refuses, and the settings for it.

use std::fmt;

pub(crate) const MAX_NESTING: usize = 64;
pub(crate) const MAX_GUARDS: usize = 64;
pub(crate) const MAX_SELECT_STEPS: usize = 1024;
pub(crate) const MAX_REQUEST_BYTES: usize = 64 << 20;
pub const MAX_CLIENT_BYTES: u64 = 256 << 20;
/// How far past its limit a space goes for a put that may overdraw.
pub(crate) const OVERDRAFT_BYTES: u64 = 16 << 20;
pub(crate) const MAX_KEY_BYTES: usize = 4 << 10;
pub(crate) const MAX_REGEXES: usize = 64;
pub(crate) const MAX_REGEX_SOURCE: usize = 4 << 10;
pub(crate) const MAX_REGEX_COMPILED: usize = 1 << 20;

/// The limit named by an [`Error::Limit`](crate::Error::Limit).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Limit {
    /// The size of one tuple or template: see [`Limits::tuple_bytes`].
    TupleBytes,
    /// The size of all tuples in a space: see [`Limits::space_bytes`].
    SpaceBytes,
    /// Blocked calls of one client: see [`Limits::waiters`].
    Waiters,
    /// Open watches of one client: see [`Limits::watches`].
    Watches,
    /// Evals running at once in this process: see [`Limits::evals`].
    Evals,
    /// Tuples and maps nest 64 deep, the outermost included.
    Nesting,
    /// A step has at most 64 guards.
    Guards,
    /// A select has at most 1,024 steps.
    SelectSteps,
    /// A regex has at most 4 KiB of source, and compiles to at most 1 MiB. A template has at most 64.
    RegexSize,
    /// One operation on a remote space takes at most 64 MiB of the node's memory, and less on a node
    /// that could not hold the copies that it makes of so much.
    RequestBytes,
    /// A remote client's blocked calls, watches, leases and uncollected replies take at most
    /// 256 MiB of it.
    ClientBytes,
    /// The memory of a node as a whole, which `linda serve --max-memory` sets.
    NodeMemory,
}

impl Limit {
    /// Whether the refusal is due to other calls or other spaces. It then says nothing against this
    /// call, which is worth making again later.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Waiters | Self::ClientBytes | Self::NodeMemory)
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TupleBytes => f.write_str("tuple_bytes (the tuple or template is too large)"),
            Self::SpaceBytes => f.write_str("space_bytes (the space is full)"),
            Self::Waiters => f.write_str("waiters (this client has too many blocked calls)"),
            Self::Watches => f.write_str("watches (this client has too many open watches)"),
            Self::Evals => f.write_str("evals (too many are running)"),
            Self::RequestBytes => {
                write!(
                    f,
                    "request size (at most {} MiB, and what the node's memory can hold)",
                    MAX_REQUEST_BYTES >> 20
                )
            }
            Self::ClientBytes => {
                write!(f, "client bytes (at most {} MiB of open calls)", MAX_CLIENT_BYTES >> 20)
            }
            Self::NodeMemory => f.write_str("max_memory (the node's memory is full)"),
            Self::Nesting => write!(f, "nesting (at most {MAX_NESTING} levels)"),
            Self::Guards => write!(f, "guards (at most {MAX_GUARDS} in a step)"),
            Self::SelectSteps => write!(f, "select steps (at most {MAX_SELECT_STEPS})"),
            Self::RegexSize => {
                write!(f, "regex size (4 KiB of source, 1 MiB compiled, {MAX_REGEXES} a template)")
            }
        }
    }
}

/// The limits of a space that can be changed, for `Space::with_limits`.
///
/// All handles on one in-process space are one client. A remote handle and its clones are one too,
/// and have the limits of their node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Limits {
    #[doc(hidden)]
    pub tuple_bytes: u64,
    #[doc(hidden)]
    pub space_bytes: u64,
    #[doc(hidden)]
    pub waiters: usize,
    #[doc(hidden)]
    pub watches: usize,
    #[doc(hidden)]
    pub evals: usize,
    #[doc(hidden)]
    pub watch_backlog_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            tuple_bytes: 8 << 20,
            space_bytes: 4 << 30,
            waiters: 100_000,
            watches: 1024,
            evals: 10_000,
            watch_backlog_bytes: 32 << 20,
        }
    }
}

impl Limits {
    /// The size of the largest tuple or template; 8 MiB by default.
    ///
    /// Size is 24 bytes for each field and map key at any depth, plus the contents of strings,
    /// bytes and packed arrays.
    pub fn tuple_bytes(mut self, bytes: u64) -> Self {
        self.tuple_bytes = bytes;
        self
    }

    /// How much the space may hold; 4 GiB by default.
    ///
    /// Each tuple, claimed and delayed ones too, counts as its size plus 80 bytes. Indexes come on
    /// top. A full space refuses what would make it grow, serves all else and never evicts.
    pub fn space_bytes(mut self, bytes: u64) -> Self {
        self.space_bytes = bytes;
        self
    }

    /// How many calls of one client may be blocked at once; 100,000 by default.
    pub fn waiters(mut self, count: usize) -> Self {
        self.waiters = count;
        self
    }

    /// How many watches one client may have open; 1,024 by default.
    pub fn watches(mut self, count: usize) -> Self {
        self.watches = count;
        self
    }

    /// How many evals may run at once; 10,000 by default.
    ///
    /// Each has a thread, as does each registration. Linux's default
    /// limit on memory mappings ends a process at about 16,000 threads, so raise that first.
    pub fn evals(mut self, count: usize) -> Self {
        self.evals = count;
        self
    }

    /// How far a watcher may fall behind before it [lags](crate::Error::Lagged); 32 MiB by default.
    ///
    /// Events that it has not fetched are counted as in [`space_bytes`](Self::space_bytes), and keep
    /// their tuples in memory. The matches that existed when it began are not counted.
    pub fn watch_backlog_bytes(mut self, bytes: u64) -> Self {
        self.watch_backlog_bytes = bytes;
        self
    }
}
