//! Deciding when a copy has caught up with a space that keeps changing.

use std::time::Duration;

/// The space is frozen once what is left would take no longer than this to send.
const SHORT_PAUSE: Duration = Duration::from_millis(50);

/// If the copy has gained nothing for so long, the space's clients are braked.
const BRAKE_AFTER: Duration = Duration::from_millis(500);

/// If it has gained nothing for so long even then, the move fails.
const GIVE_UP_AFTER: Duration = Duration::from_secs(15);

/// While they are braked, clients wait for the first of these and run for the second, in turn.
const BRAKE_CYCLE: (Duration, Duration) = (Duration::from_millis(200), Duration::from_millis(20));

#[derive(Debug, PartialEq)]
pub(super) enum Advice {
    GoOn,
    /// Go on, and have the clients wait.
    Brake,
    Freeze,
    GiveUp,
}

/// All its times count from the start of the copy.
#[derive(Default)]
pub(super) struct Pacing {
    sent: u64,
    /// The fewest updates that have been left, and when.
    best: Option<(usize, Duration)>,
    braked_since: Option<Duration>,
}

impl Pacing {
    /// A chunk of so many `updates` has been delivered, and `left` are still to go.
    pub(super) fn advise(&mut self, now: Duration, updates: u64, left: Option<usize>) -> Advice {
        self.sent += updates;
        let Some(left) = left else { return Advice::GoOn };
        let time_left = now.mul_f64(left as f64 / self.sent.max(1) as f64);
        if left as u64 <= updates || time_left <= SHORT_PAUSE {
            return Advice::Freeze;
        }
        // Braking raises the bar once, since the backlog may have grown a long way before it.
        let (fewest, since) = *self.best.get_or_insert((left, now));
        if left < fewest || self.braked_since.is_none() && now - since > BRAKE_AFTER {
            self.braked_since = self.braked_since.or((left >= fewest).then_some(now));
            self.best = Some((left, now));
        } else if now - since > GIVE_UP_AFTER {
            return Advice::GiveUp;
        }
        let (wait, run) = BRAKE_CYCLE;
        match self.braked_since {
            Some(since)
                if (now - since).as_millis() % (wait + run).as_millis() < wait.as_millis() =>
            {
                Advice::Brake
            }
            _ => Advice::GoOn,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How a copy of 100 updates a millisecond ends, and whether it has braked, if `left` are to go
    /// after the first pass and clients make `changes` more in each millisecond that they run.
    fn race(mut left: usize, changes: usize) -> (Advice, bool) {
        let (mut pacing, mut has_braked) = (Pacing::default(), false);
        for millis in 1..100_000 {
            left = left.saturating_sub(100);
            match pacing.advise(Duration::from_millis(millis), 100, Some(left)) {
                Advice::GoOn => left += changes,
                Advice::Brake => has_braked = true,
                end => return (end, has_braked),
            }
        }
        panic!("it never ends");
    }

    #[test]
    fn clients_are_braked_only_if_they_outrun_the_copy() {
        assert_eq!(race(0, 1000), (Advice::Freeze, false));
        assert_eq!(race(100_000, 50), (Advice::Freeze, false));
        assert_eq!(race(100_000, 500), (Advice::Freeze, true));
        assert_eq!(race(100_000, 5000), (Advice::GiveUp, true));
    }
}
