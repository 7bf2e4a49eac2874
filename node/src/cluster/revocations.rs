//! Adding to the list of revoked credentials.

use futures_util::future::join_all;
use tuplespace::BoxError;

use super::messages::Refusal;
use super::{Cluster, Service};
use crate::auth::{Certificate, Revocation};
use crate::machine::{Input, PARTS_AND_REVOCATIONS, SharedMachine, Submission};
use crate::raft_types::Proposal;

/// The whole list must fit in one answer.
const MAX_REVOCATIONS: usize = 10_000;

/// Refuses what could not be undone, since it would shut out one of those `in_use`.
fn check(
    machine: &SharedMachine,
    revocation: &Revocation,
    in_use: &[(String, Certificate)],
) -> Result<(), Refusal> {
    revocation.check().map_err(|error| Refusal::Invalid(error.to_string()))?;
    let is_hit = |certificate| Revocation::each_of(certificate).contains(revocation);
    let (format, revoked) = (machine.format(), machine.revoked());
    let revoked = revoked.borrow();
    if let Some((user, _)) = in_use.iter().find(|(_, certificate)| is_hit(certificate)) {
        Err(Refusal::Invalid(format!("{user} uses {revocation}: give it others first")))
    } else if format < PARTS_AND_REVOCATIONS {
        let cause = "a member's release cannot revoke credentials: upgrade them all";
        Err(Refusal::Unavailable(format!("the cluster uses format {format}, since {cause}")))
    } else if revoked.len() >= MAX_REVOCATIONS && !revoked.contains(revocation) {
        let cause =
            format!("{MAX_REVOCATIONS} credentials have been revoked: change the authority");
        Err(Refusal::Invalid(cause))
    } else {
        Ok(())
    }
}

impl Service {
    pub(super) async fn may_revoke(&self, revocation: &Revocation) -> Result<(), Refusal> {
        let (own, asker) = (self.keyring.keys().own.clone(), self.peer.clone());
        let mut in_use = vec![("this command".into(), asker), ("the serving node".into(), own)];
        if let Some(cluster) = &self.cluster {
            in_use.extend(cluster.certificates().await);
        }
        check(&self.machine, revocation, &in_use)
    }

    pub(super) async fn revoke(&self, revocation: Revocation) -> Result<(), Refusal> {
        self.may_revoke(&revocation).await?;
        let input = Input::Revoke(revocation.clone());
        match &self.cluster {
            Some(cluster) => cluster.commit_alone(input).await?,
            None => _ = self.machine.apply(None, vec![Submission::Input(input)]).await,
        }
        tracing::info!(by = self.peer.identity.name, "revoked {revocation}");
        Ok(())
    }
}

impl Cluster {
    /// Those of the other members that can be reached.
    async fn certificates(&self) -> Vec<(String, Certificate)> {
        let members = self.members();
        let others = members.nodes().map(|(id, _)| *id).filter(|id| *id != self.id);
        let shown = others.map(async |id| {
            let connection = self.network.links.connection(id).await?;
            Ok::<_, BoxError>((format!("node {id}"), Certificate::of_peer(&connection)?))
        });
        join_all(shown).await.into_iter().flatten().collect()
    }

    /// Returns once `input` is committed. It must need no time, and no place among the clients' batches.
    async fn commit_alone(&self, input: Input) -> Result<(), Refusal> {
        let mut inputs = Vec::new();
        input.encode(&mut inputs);
        let batch =
            Proposal::Batch { nonce: self.nonce(), time: 0, weight: 0, inputs: inputs.into() };
        tokio::select! {
            written = self.raft.client_write(batch) => {
                written.map(drop).map_err(|error| Refusal::Unfinished(error.to_string()))
            }
            () = self.until_isolated() => Err(Refusal::Unfinished("no majority answers".into())),
        }
    }
}
