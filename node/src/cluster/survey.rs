//! Asking every member how it stands, and whether their states are alike.
//!
//! Members are never at one index at one moment. So the leader has each expect an audit, and then
//! puts that in the log, where each freezes its state and hashes it.

use std::io;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use tuplespace::BoxError;
use xxhash_rust::xxh3::Xxh3;

use super::Cluster;
use super::messages::{About, Message, Receiver, Row, Sender, Survey};
use super::network::Priority;
use super::replica::Frozen;
use crate::raft_types::{NodeId, Proposal};
use crate::storage::sealed::Hashing;

async fn hash(frozen: Frozen) -> io::Result<u64> {
    let mut hashing = Hashing(io::sink(), Xxh3::new());
    frozen
        .with(move |_, snapshot| snapshot.write_to(&mut hashing).map(|()| hashing.1.digest()))
        .await
}

impl Cluster {
    pub(super) fn about(&self) -> About {
        let label = self.folder.label();
        About {
            id: label.id,
            cluster: label.cluster,
            peers: self.settings.peers.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            applied: self.metrics().last_applied.map_or(0, |last| last.index),
            format: crate::machine::FORMAT,
            leads: self.raft.is_leader() && self.is_heard(None),
        }
    }

    /// How long a member has to get to an audit. Hashing may take as long as it does.
    fn audit_patience(&self) -> Duration {
        self.settings.timing.patience() + 3 * self.disk.write_time()
    }

    pub(super) async fn report(
        &self,
        audit: Option<u64>,
        sender: &mut Sender,
    ) -> Result<(), BoxError> {
        let audit = audit.map(|number| self.replica.expect_audit(number));
        sender.answer(self.about()).await?;
        if let Some(audit) = audit {
            let frozen = timeout(3 * self.audit_patience(), audit).await??;
            sender.answer(()).await?;
            sender.answer(hash(frozen).await?).await?;
        }
        Ok(())
    }

    pub(super) async fn survey(&self, audits: bool) -> Survey {
        // Each hash takes a copy's worth of memory.
        let _one_at_a_time = if audits { Some(self.auditing.lock().await) } else { None };
        let (metrics, audit) = (self.metrics(), audits.then(|| self.nonce()));
        let members = metrics.membership_config.membership();
        let own_audit = audit.map(|number| self.replica.expect_audit(number));
        let asked = members.nodes().map(|(id, _)| self.question(*id, audit));
        let asked = join_all(asked).await;
        let audited = async {
            let written = self.raft.client_write(Proposal::Audit(audit?));
            Some(timeout(self.audit_patience(), written).await.ok()?.ok()?.log_id.index)
        };
        let audited = audited.await;
        let own_hash =
            async { hash(own_audit.filter(|_| audited.is_some())?.await.ok()?).await.ok() };
        let rows = members.nodes().zip(asked).map(|((&id, member), answer)| {
            let lag = super::health::lag(&metrics, id);
            async move {
                let (about, hash) = match answer {
                    Ok((about, Some(rest))) if audited.is_some() => {
                        (Ok(about), hash_from(rest, self.audit_patience()).await)
                    }
                    other => (other.map(|(about, _)| about), None),
                };
                let votes = members.voter_ids().any(|voter| voter == id);
                let about = about.map(|about| (about.version, about.applied));
                Row { number: id.number, address: member.address.clone(), votes, about, lag, hash }
            }
        });
        let (own_hash, mut rows) = tokio::join!(own_hash, join_all(rows));
        let own = rows.iter_mut().zip(members.nodes()).filter(|(_, (id, _))| **id == self.id);
        own.for_each(|(row, _)| row.hash = own_hash);
        Survey {
            cluster: self.folder.cluster(),
            leader: metrics.current_leader.map(|id| id.number),
            term: metrics.current_term,
            audited,
            members: rows,
        }
    }

    pub(super) async fn question(
        &self,
        id: NodeId,
        audit: Option<u64>,
    ) -> Result<(About, Option<Receiver>), String> {
        if id == self.id {
            return self
                .trouble()
                .map_or_else(|| Ok((self.about(), None)), |trouble| Err(trouble.into()));
        }
        let asking = async {
            let (_, mut receiver) =
                self.network.peer(id).open(Message::Report { audit }, Priority::Control).await?;
            Ok::<_, BoxError>((receiver.answer().await?, Some(receiver)))
        };
        timeout(self.settings.timing.patience(), asking)
            .await
            .map_err(|_| "no answer")?
            .map_err(|error| error.to_string())
    }
}

async fn hash_from(mut receiver: Receiver, patience: Duration) -> Option<u64> {
    timeout(patience, receiver.answer::<()>()).await.ok()?.ok()?;
    receiver.answer().await.ok()
}
