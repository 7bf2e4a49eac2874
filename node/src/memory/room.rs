//! What there is room for. `docs/operations.md` has these rules as a table.
//!
//! Tuples may take all that is free. So that a full node can be drained, the other uses may go past the
//! limit between them, the more needed ones the further. With what the estimates miss, that keeps the
//! process within one and a half times the limit. Each use also has a share, so that none can fill the
//! node by itself.

use super::resident::slack;
use super::{Memory, Use};

/// What every connection pays for in advance, so that its client may always hold this much.
pub(crate) const ALLOWANCE: u64 = 16 << 10;

/// The memory that a snapshot needs for each tuple that is taken while it is made.
const JOURNAL_BYTES: u64 = 64;

const STORED: [Use; 4] = [Use::Tuples, Use::Reserved, Use::Taken, Use::Lingering];
const OTHERS: [Use; 5] = [Use::Events, Use::Caches, Use::Clients, Use::Transit, Use::Outboxes];

impl Memory {
    fn part(&self, divisor: u64) -> u64 {
        self.limit / divisor
    }

    fn sum(&self, uses: &[Use]) -> u64 {
        uses.iter().map(|what| self.of(*what)).sum()
    }

    /// What is stored leaves this much of the limit to the other uses.
    fn left(&self) -> u64 {
        self.limit.saturating_sub(self.base + self.sum(&STORED))
    }

    /// Whether the other uses can have `bytes` more, and be at most `excess` past the limit.
    fn fits(&self, bytes: u64, excess: u64) -> bool {
        self.sum(&OTHERS) + bytes <= self.left() + excess
    }

    /// As [`fits`](Self::fits), by what is resident too. For what can do without.
    fn fits_well(&self, bytes: u64, excess: u64) -> bool {
        let ceiling = self.limit.max(self.base + self.sum(&STORED)) + excess + slack(self.limit);
        self.fits(bytes, excess)
            && self.resident() + self.sum(&[Use::Transit, Use::Reserved]) + bytes <= ceiling
    }

    /// What `is_owed` finishes work under way. Only tuples can keep that out, and it may go a little further.
    pub(crate) fn has_room_for_tuples(&self, bytes: u64, is_owed: bool) -> bool {
        let (others, excess) = if is_owed { (0, self.part(32)) } else { (self.sum(&OTHERS), 0) };
        // A take makes room at once, though its reply is yet to be acknowledged.
        let leaving = self.sum(&[Use::Taken, Use::Lingering]).saturating_sub(self.part(32));
        let used = self.base + self.sum(&[Use::Tuples, Use::Reserved]) + leaving + others;
        (used + bytes).max(self.measured()) <= self.limit + excess
    }

    /// Whether much has been taken that will most likely be freed in a moment, by the node or by its allocator.
    pub(crate) fn is_freeing(&self) -> bool {
        self.of(Use::Taken) > self.part(32) || self.measured() > self.charged() + self.part(16)
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.used() > self.limit - self.part(8)
    }

    pub(crate) fn clients_share(&self) -> u64 {
        self.part(4)
    }

    /// For a client that holds `held` already. The last of the room is for those that hold little.
    pub(crate) fn has_room_for_client(&self, bytes: u64, held: u64) -> bool {
        let (share, all) = (self.clients_share(), self.of(Use::Clients) + bytes);
        match held + bytes {
            ..=ALLOWANCE => true,
            held if held <= share / 64 => self.has_room_for_newcomer(bytes),
            _ => all <= share / 4 * 3 && self.fits_well(bytes, self.part(8)),
        }
    }

    pub(crate) fn has_room_for_newcomer(&self, bytes: u64) -> bool {
        self.of(Use::Clients) + bytes <= self.clients_share() && self.fits(bytes, self.part(4))
    }

    /// Whether it begins to matter which client holds how much.
    pub(crate) fn is_tight_for_clients(&self) -> bool {
        self.of(Use::Clients) > self.clients_share() / 2 || self.is_nearly_full()
    }

    pub(crate) fn has_room_in_outboxes(&self, bytes: u64) -> bool {
        self.of(Use::Outboxes) + bytes <= self.part(4) && self.fits_well(bytes, self.part(8))
    }

    /// Whether one request could ever have this much.
    pub(crate) fn can_hold(&self, bytes: u64) -> bool {
        bytes <= if self.has_log { self.part(2) } else { self.limit - self.base }
    }

    /// Whether a frame of `len` bytes may go into the log. A follower cannot refuse it, and may have
    /// several on their way at once.
    pub(crate) fn can_log(&self, len: u64) -> bool {
        !self.has_log || len <= self.part(24)
    }

    /// For a transfer that has `own` already. Several of them leave half of the memory to tuples.
    pub(crate) fn has_room_in_transit(&self, bytes: u64, own: u64) -> bool {
        let transit = self.of(Use::Transit);
        let is_modest = transit + bytes <= self.part(2) || transit - own <= self.part(32);
        is_modest && self.fits_well(bytes, self.part(5))
    }

    /// What a frame of `len` bytes takes beside its decoded form: itself, and the copies on the way to
    /// the disk and the other members.
    pub(crate) fn copies_of(&self, len: u64) -> u64 {
        len * if self.has_log { 4 } else { 1 }
    }

    /// What compiling regexes may take for a moment, beside the result.
    pub(crate) fn for_compiling(&self) -> u64 {
        self.part(12).min(20 << 20)
    }

    /// What to keep free for a snapshot of so many tuples, beside what their footprint allows for.
    pub(crate) fn provision_for(&self, tuples: u64) -> u64 {
        if self.has_log { tuples * JOURNAL_BYTES } else { 0 }
    }

    /// What the caches of all spaces may take. A transfer is over too soon to drop an index for.
    pub(crate) fn caches_share(&self) -> u64 {
        let lasting = self.sum(&[Use::Events, Use::Clients]);
        self.part(3).min((self.left() + self.part(8)).saturating_sub(lasting))
    }

    /// Once the node is nearly full, watches that keep more than this between them are cut off.
    pub(crate) fn watches_share(&self) -> u64 {
        self.part(8)
    }
}
