//! Asking one group, through any change of its leader.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use tuplespace::{Error, Result};
use tuplespace_core::Text;
use tuplespace_core::wire::Wire;

use super::{Facts, GroupInfo, Needs, Question, decode, encode};
use crate::cluster::messages::Order;
use crate::cluster::{Caller, Failure};
use crate::machine::{Change, GroupId, Step, Topology, Verdict};

/// How long to look for a leader, unless told otherwise: more than an election takes.
const PATIENCE: Duration = Duration::from_secs(5);

const TOO_OLD: &str = "its release has neither groups nor partitions: upgrade it";

pub(crate) struct Link {
    pub caller: Caller,
    /// With its name. `None` for whichever cluster the nodes are in.
    group: Option<(GroupId, String)>,
    patience: Duration,
}

impl Link {
    pub(crate) fn to_any(caller: Caller) -> Self {
        Self { caller, group: None, patience: PATIENCE }
    }

    /// `caller` is given the group's nodes.
    pub(crate) fn to(group: GroupId, topology: &Topology, caller: Caller) -> Self {
        let mut link =
            Self { group: Some((group, topology.name_of(group).into())), ..Self::to_any(caller) };
        link.follow(topology);
        link
    }

    pub(crate) fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Takes up the addresses that `topology` has for the group.
    pub(crate) fn follow(&mut self, topology: &Topology) {
        if let Some(group) = self.group.as_ref().and_then(|(id, _)| topology.groups.get(id)) {
            self.caller.set_nodes(&group.nodes);
        }
    }

    /// Whether `error` came from a node whose release knows nothing of groups.
    pub(crate) fn is_too_old(error: &Error) -> bool {
        matches!(error, Error::Unavailable(cause) if cause.ends_with(TOO_OLD))
    }

    pub(crate) async fn ask<T: Wire>(&mut self, question: &Question) -> Result<T> {
        let (order, body) =
            (Order::Groups(self.group.as_ref().map(|(id, _)| *id)), encode(question));
        let mut first_loss = None;
        let failure = loop {
            match self.caller.ask::<Bytes>(&order, Some(&body), self.patience).await {
                Ok((answer, _)) => {
                    let damaged =
                        |error| Error::Unavailable(format!("its answer is damaged: {error}"));
                    return decode(&answer).map_err(|error| self.blame(damaged(error)));
                }
                Err(Failure::Lost(Error::Unavailable(_)))
                    if first_loss.get_or_insert_with(Instant::now).elapsed() < self.patience =>
                {
                    sleep(Duration::from_millis(50)).await;
                }
                Err(failure) => break failure,
            }
        };
        Err(self.explain(failure))
    }

    pub(crate) fn explain(&self, failure: Failure) -> Error {
        self.blame(match failure {
            Failure::InMemory => Error::Invalid("a node in memory can be no group".into()),
            // A node answers an order that it does not know with its decoder's complaint.
            Failure::Other(Error::Unavailable(cause))
                if cause.contains("expected variant index") =>
            {
                Error::Unavailable(TOO_OLD.into())
            }
            Failure::Lost(error) | Failure::Other(error) => error,
        })
    }

    fn blame(&self, error: Error) -> Error {
        match (&self.group, error) {
            (Some((_, name)), Error::Unavailable(cause)) => {
                Error::Unavailable(format!("the group {name}: {cause}"))
            }
            (_, error) => error,
        }
    }

    pub(crate) async fn info(&mut self) -> Result<GroupInfo> {
        let info: GroupInfo = self.ask(&Question::Info).await?;
        info.ownership.topology.check().map(|()| info)
    }

    /// Other roles are shown no spaces, which would look as if there were none.
    pub(crate) async fn check_admin(&mut self) -> Result<()> {
        self.ask::<Option<String>>(&Question::Fits(Needs::default())).await.map(drop)
    }

    /// Returns once the group has committed all that is news to it.
    pub(crate) async fn tell(&mut self, facts: Facts) -> Result<()> {
        self.ask::<bool>(&Question::Tell(facts)).await.map(drop)
    }

    pub(crate) async fn tell_topology(&mut self, topology: &Topology) -> Result<()> {
        self.tell(Facts { topology: topology.clone(), revoked: Vec::new() }).await
    }

    /// A refusal is [`Error::Invalid`].
    pub(crate) async fn change(&mut self, change: Change) -> Result<()> {
        match self.ask(&Question::Change(change)).await? {
            Verdict::Done | Verdict::Adopted => Ok(()),
            Verdict::Refused(reason) => Err(Error::Invalid(reason)),
        }
    }

    pub(crate) async fn step(&mut self, space: &Text, epoch: u64, step: Step) -> Result<Verdict> {
        self.ask(&Question::Change(Change::Move { space: space.clone(), epoch, step })).await
    }
}
