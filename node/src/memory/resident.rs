//! A check of the estimates against what the system says is resident.
//!
//! A few tuples can keep many pages from being given back, which only the system sees. But what has
//! just been freed stays resident for a while too, and will be used again. So after takes, only growth
//! beyond what was resident then counts.

#[derive(Clone, Copy, Default)]
pub(super) struct Resident {
    pub bytes: u64,
    /// What was resident after the last takes, or the least since.
    after_takes: u64,
    /// The most memory that tuples have had since then.
    most_tuples: u64,
}

/// What buffers come and go by.
const JITTER: u64 = 4 << 20;

/// How much more than `limit` may be resident before that counts.
pub(super) fn slack(limit: u64) -> u64 {
    (limit / 8).max(40 << 20)
}

impl Resident {
    fn has_had_takes(self, tuples: u64, limit: u64) -> bool {
        tuples + limit / 32 < self.most_tuples
    }

    /// Notes that `bytes` are resident while tuples have `tuples`.
    pub(super) fn update(&mut self, bytes: u64, tuples: u64, limit: u64) {
        *self = if self.has_had_takes(tuples, limit) {
            Self { bytes, after_takes: bytes, most_tuples: tuples }
        } else {
            Self {
                bytes,
                after_takes: self.after_takes.min(bytes),
                most_tuples: self.most_tuples.max(tuples),
            }
        };
    }

    /// How much it makes count against `limit`.
    pub(super) fn used(self, tuples: u64, limit: u64) -> u64 {
        let slack = slack(limit);
        let has_grown =
            self.bytes > self.after_takes + JITTER && !self.has_had_takes(tuples, limit);
        // Many rounds of takes and small growth must not add up without end.
        let is_excessive = self.bytes > limit + slack + slack / 2;
        // A node that is all but empty has nothing left to be drained of.
        if (has_grown || is_excessive) && tuples > limit / 64 {
            self.bytes.saturating_sub(slack)
        } else {
            0
        }
    }
}
