//! First come, first served, for waiters who want different things.
//!
//! The space serves the longest waiter *that can run*, so one who wants much would be overtaken for
//! ever by those who want little. A door prevents that. It is one tuple: whoever cannot go straight
//! in claims it and waits in the doorway, and everybody else queues for the door.

use std::time::Instant;

use super::instance::{Instance, sole_claim};
use crate::{Outcome, Result, Step};

impl Instance {
    /// Runs the step that `enter` builds, after everybody who came to `door` earlier.
    pub(super) async fn in_turn(
        &self,
        door: &str,
        enter: impl Fn(Step) -> Step,
        deadline: Option<Instant>,
    ) -> Result<Outcome> {
        let door = self.token(door);
        let straight_in = enter(Step::new().read(&door));
        if self.only_tries(deadline) {
            return self.select([straight_in], deadline).await;
        }
        let outcome = self.select([straight_in, Step::new().claim(&door)], deadline).await?;
        if outcome.index() == 0 {
            return Ok(outcome);
        }
        let doorway = sole_claim(outcome);
        self.select([enter(Step::new().complete(&doorway).put(door))], deadline).await
    }
}
