//! How long members wait for each other. All of it follows from one setting.

use std::ops::RangeInclusive;
use std::time::Duration;

/// How often a leader sends heartbeats. It is fixed, so that members may differ in their settings.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);

/// A write to the log that takes longer has hung.
pub(super) const HUNG_DISK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    /// How long a follower bears its leader's silence.
    pub election: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { election: Duration::from_millis(650) }
    }
}

impl Timing {
    pub(crate) const ELECTION_RANGE: RangeInclusive<Duration> =
        Duration::from_millis(300)..=Duration::from_secs(60);

    /// After so long the others may have a new leader, so clients had better look for it.
    pub(super) fn isolation(self) -> Duration {
        self.election * 3 / 2
    }

    /// Short, since a connection to a member that has restarted is useless until it times out.
    pub(super) fn idle_timeout(self) -> Duration {
        (self.election * 5 / 2).max(Duration::from_millis(1500))
    }

    /// For an answer that needs no disk.
    pub(super) fn patience(self) -> Duration {
        (self.election * 3).max(Duration::from_secs(2))
    }

    /// For an answer that waits for a disk.
    pub(super) fn disk_patience(self) -> Duration {
        HUNG_DISK + self.election
    }
}
