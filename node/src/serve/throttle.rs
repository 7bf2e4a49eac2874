//! A bound on the log lines that peers can cause.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::threads::lock;

/// So many lines may come at once, and then one for each interval.
const BURST: u32 = 20;
const INTERVAL: Duration = Duration::from_secs(5);

/// Has the time at which all lines so far will have been paid for.
pub(super) struct Throttle(Mutex<Instant>);

impl Throttle {
    pub(super) fn new() -> Self {
        Self(Instant::now().into())
    }

    pub(super) fn allows(&self) -> bool {
        let (mut paid_at, now) = (lock(&self.0), Instant::now());
        let is_allowed = *paid_at < now + BURST * INTERVAL;
        if is_allowed {
            *paid_at = now.max(*paid_at) + INTERVAL;
        }
        is_allowed
    }
}
