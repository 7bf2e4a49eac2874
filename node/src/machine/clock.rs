//! A space's own time. It runs with the machine's, but a space that has moved brings its reading along,
//! so that none of its deadlines need be rewritten.

use tuplespace_core::engine::Time;
use tuplespace_core::wire::{Read, Reader, Wire, wire_struct};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Clock {
    /// How far it is ahead of the machine's, in two's complement.
    skew: u64,
    /// While the space is frozen, or still arriving.
    stopped_at: Option<Time>,
}

wire_struct!(Clock { skew, stopped_at });

impl Clock {
    /// One that reads `own` when the machine's time is `now`.
    pub(super) fn reading(own: Time, now: Time) -> Self {
        Self { skew: own.0.wrapping_sub(now.0), stopped_at: None }
    }

    /// Its reading when the machine's time is `now`.
    #[inline]
    pub(super) fn at(self, now: Time) -> Time {
        self.stopped_at.unwrap_or(Time(now.0.saturating_add_signed(self.skew.cast_signed())))
    }

    /// The machine's time at which it reads `own`.
    pub(super) fn by_machine(self, own: Time) -> Time {
        Time(own.0.saturating_sub_signed(self.skew.cast_signed()))
    }

    /// When the machine must next tell the time to a space whose next deadline is `own`.
    #[inline]
    pub(super) fn alarm(self, own: Time) -> Time {
        if own == Time::NEVER || self.is_stopped() { Time::NEVER } else { self.by_machine(own) }
    }

    pub(super) fn is_stopped(self) -> bool {
        self.stopped_at.is_some()
    }

    pub(super) fn stop(&mut self, own: Time) {
        self.stopped_at = Some(own);
    }

    /// It catches up with the time that has passed.
    pub(super) fn restart(&mut self) {
        self.stopped_at = None;
    }
}
