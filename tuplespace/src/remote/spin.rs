//! When a caller that waits for the node should look for the reply again and again.
//!
//! That pays if the reply comes within a few looks: the node is near and quick, or the caller's runtime has
//! other work between them. After each spin in vain, twice as many waits go without one.

/// About 0.1 ms where nothing else runs in between, and one more for each request.
const LOOKS: u64 = 60;
const MAX_LOOKS: u64 = 300;

/// The most waits between two tries is 2 to this power.
const MAX_MISSES: u32 = 8;

#[derive(Default)]
pub(super) struct Spin {
    /// Since the last response.
    looks: u64,
    has_given_up: bool,
    /// How many more spins have lately been in vain than not.
    misses: u32,
    /// How many responses must come before the next.
    pause: u32,
}

impl Spin {
    /// Counts a look, while so many `requests` await a response. Returns whether to make another.
    pub(super) fn goes_on(&mut self, requests: u64) -> bool {
        if self.pause > 0 || self.has_given_up {
            return false;
        }
        self.looks += 1;
        self.has_given_up = self.looks > (LOOKS + requests).min(MAX_LOOKS);
        !self.has_given_up
    }

    /// Notes that responses have come.
    pub(super) fn heard(&mut self) {
        if self.has_given_up {
            self.pause = (1 << self.misses) - 1;
            self.misses = (self.misses + 1).min(MAX_MISSES);
        } else if self.looks > 0 {
            self.misses = self.misses.saturating_sub(1);
        } else {
            self.pause = self.pause.saturating_sub(1);
        }
        (self.looks, self.has_given_up) = (0, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The looks that 10,000 calls make, if each reply would take so many.
    fn looks(spin: &mut Spin, needed: usize) -> usize {
        let call = |_| {
            let looks = (0..needed).take_while(|_| spin.goes_on(1)).count();
            spin.heard();
            looks
        };
        (0..10_000).map(call).sum()
    }

    #[test]
    fn a_slow_node_costs_hardly_a_look_and_a_quick_one_is_noticed_again() {
        let mut spin = Spin::default();
        assert_eq!(looks(&mut spin, 10), 100_000);
        assert!(looks(&mut spin, 1000) < 3000);
        assert!(looks(&mut spin, 10) > 97_000);
    }
}
