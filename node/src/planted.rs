//! Bugs that the fault harness must catch. Only its own builds can turn one on.

use std::env;
use std::sync::LazyLock;

/// Each has the number by which `PLANTED_BUG` names it.
#[derive(Clone, Copy)]
pub(crate) enum Bug {
    /// A session forgets which requests it has had.
    ForgetsRetries = 1,
    /// A large turn goes in one entry, and heartbeats wait behind it.
    StarvesHeartbeats = 2,
    /// A follower gets each entry by itself, and syncs it by itself.
    SyncsEachEntry = 3,
}

impl Bug {
    pub(crate) fn is_planted(self) -> bool {
        static PLANTED: LazyLock<Option<u8>> =
            LazyLock::new(|| env::var("PLANTED_BUG").ok()?.parse().ok());
        cfg!(feature = "_planted-bug") && *PLANTED == Some(self as u8)
    }
}
