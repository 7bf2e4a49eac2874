//! Sending a backup of the cluster, or a group's share of a deployment's.

use std::io::{self, Write};

use bytes::Bytes;
use tokio::sync::mpsc;
use tuplespace::BoxError;
use tuplespace_core::wire::Wire;

use super::Cluster;
use super::messages::{PIECE_BYTES, Refusal, Sender};
use crate::storage::snapshots::Origin;

const ONE_OF_MANY: &str =
    "this cluster is one group of a deployment, whose backup needs a newer `linda` command";

impl Cluster {
    pub(super) async fn send_backup(
        &self,
        sender: &mut Sender,
        is_share: bool,
    ) -> Result<(), BoxError> {
        let _one_at_a_time = self.backing_up.lock().await;
        self.confirm_leadership().await?;
        let (frozen, (pieces, mut written)) = (self.replica.freeze().await, mpsc::channel(4));
        let (ownership, fence_floor) = frozen.ownership();
        if is_share {
            let mut head = Vec::new();
            let revoked = Vec::from_iter(self.replica.machine().revoked().borrow().clone());
            ((ownership, fence_floor), revoked).write(&mut head);
            sender.answer(Bytes::from(head)).await?;
        } else if ownership.is_one_of_many() {
            Err(Refusal::Invalid(ONE_OF_MANY.into()))?;
        }
        let origin = Origin::now(&self.folder, &frozen.progress);
        let writing = frozen.with(move |_, snapshot| origin.write_backup(snapshot, Pieces(pieces)));
        let sending = async move {
            while let Some(piece) = written.recv().await {
                sender.answer(piece).await?;
            }
            sender.answer(Bytes::new()).await
        };
        Ok(tokio::try_join!(writing, sending).map(drop)?)
    }
}

/// Hands what is written to a task, in pieces that each fit a frame.
struct Pieces(mpsc::Sender<Bytes>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        if !piece.is_empty() {
            self.0.blocking_send(Bytes::copy_from_slice(piece)).map_err(io::Error::other)?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
