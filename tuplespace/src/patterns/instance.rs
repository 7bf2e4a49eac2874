//! Opening a pattern by name, and noticing that it was removed.

use std::time::Instant;

use crate::{
    Blocking, Claim, Error, Lease, Map, Outcome, Put, Result, Space, Step, Template, Text, Tuple,
    template, tuple,
};

/// Each permit or party is a tuple, so there cannot be any number of them.
const MAX_COUNT: usize = 1 << 20;

/// One lock, channel or the like, which exists for as long as `(kind, name, id, settings)` does.
#[derive(Clone, Debug)]
pub(super) struct Instance {
    pub space: Space,
    /// Differs from that of any earlier or later instance of the same name.
    pub id: Text,
    pub header: Tuple,
    /// Kept, since every step has it.
    exactly_header: Template,
}

/// Checks a number of permits, parties or messages, and gives it the type of a field.
pub(super) fn count(what: &str, count: usize, least: usize) -> Result<i64> {
    if (least..=MAX_COUNT).contains(&count) {
        return Ok(count as i64);
    }
    Err(Error::Invalid(format!("{what} must be from {least} to {MAX_COUNT}, not {count}")))
}

impl Instance {
    /// Of several who race to open a new name, one puts the header and the `initial` tuples.
    pub(super) async fn open(
        space: &Space,
        kind: &str,
        name: &str,
        settings: Map,
        initial: impl FnOnce(&Text) -> Vec<Tuple>,
    ) -> Result<Self> {
        space.check_unpartitioned(&format!("the {kind} {name:?}"))?;
        let named = template![kind, name, ?str, ?map];
        let header = match space.rdp(&named).await? {
            Some(header) => header,
            None => {
                let id = Text::from(format!("{name}#{}", space.unique_id()));
                let mine = tuple![kind, name, &id, &settings];
                let create = Step::new().put(mine.clone()).put_all(initial(&id));
                let outcome = space.select([Step::new().read(named), create]).await?;
                outcome.tuples().first().cloned().unwrap_or(mine)
            }
        };
        match header.get::<&Map>(3)? {
            found if *found == settings => {
                let (id, exactly_header) = (header.get(2)?, Template::from(&header));
                Ok(Self { space: space.clone(), id, header, exactly_header })
            }
            found => Err(Error::Conflict(format!(
                "{kind} {name:?} has the settings {found}, not {settings}"
            ))),
        }
    }

    /// The tuple `(tag, id)`, which is also the template for it.
    pub(super) fn token(&self, tag: &str) -> Tuple {
        tuple![tag, &self.id]
    }

    /// A step that runs only while the instance exists. Its first match is the header.
    pub(super) fn while_open(&self) -> Step {
        Step::new().read(&self.exactly_header)
    }

    /// As [`Space::select`], but fails if the instance is gone and none of `steps` can run. Its claims
    /// are locks, whose attempts nobody counts.
    pub(super) async fn select(
        &self,
        steps: impl IntoIterator<Item = Step, IntoIter: ExactSizeIterator>,
        deadline: Option<Instant>,
    ) -> Result<Outcome> {
        let (select, gone) = self.or_gone(steps);
        self.unless_gone(select.unconfirmed().deadline(deadline).await?, gone)
    }

    /// As [`select`](Self::select), for claims on work, whose attempts count.
    pub(super) async fn select_work(
        &self,
        steps: impl IntoIterator<Item = Step, IntoIter: ExactSizeIterator>,
        deadline: Option<Instant>,
    ) -> Result<Outcome> {
        let (select, gone) = self.or_gone(steps);
        self.unless_gone(select.deadline(deadline).await?, gone)
    }

    /// Adds a step that runs once the instance is gone, and returns its index too.
    fn or_gone(
        &self,
        steps: impl IntoIterator<Item = Step, IntoIter: ExactSizeIterator>,
    ) -> (Blocking<'_, Outcome>, usize) {
        let steps = steps.into_iter();
        let gone = steps.len();
        (self.space.select(steps.chain([Step::new().absent(&self.exactly_header)])), gone)
    }

    fn unless_gone(&self, outcome: Outcome, gone: usize) -> Result<Outcome> {
        if outcome.index() < gone { Ok(outcome) } else { Err(Error::Removed(self.describe())) }
    }

    /// Claims the token `(tag, id)`.
    pub(super) async fn claim(&self, tag: &str, deadline: Option<Instant>) -> Result<Claim> {
        self.select([Step::new().claim(template![tag, &self.id])], deadline).await.map(sole_claim)
    }

    /// Puts the token `(tag, id)` for as long as the lease lasts.
    pub(super) async fn announce(&self, tag: &str) -> Result<Lease> {
        let lease = self.space.lease().await?;
        self.select([self.while_open().put(Put::from(self.token(tag)).leased(&lease))], None)
            .await?;
        Ok(lease)
    }

    /// Whether there is no time to wait. Such a call must not get in line, where it would make
    /// another's try fail.
    pub(super) fn only_tries(&self, deadline: Option<Instant>) -> bool {
        deadline.is_some_and(|deadline| deadline <= self.space.now())
    }

    /// Such as `mutex "printer"`.
    pub(super) fn describe(&self) -> String {
        let text = |index| self.header.get::<&str>(index).unwrap_or_default();
        format!("{} {:?}", text(0), text(1))
    }
}

pub(super) fn sole_claim(outcome: Outcome) -> Claim {
    outcome.into_claims().pop().expect("the step has a guard that claims")
}
