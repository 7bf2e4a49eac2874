//! One backup of several groups, while spaces move among them.
//!
//! Each group sends its share, which is of one instant and says what the group then owned. A space may
//! be in two shares, and then the later epoch counts. Or it may be in none, having left one group before
//! its instant and reached the other after its own. Then its new group is asked again.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::backup::{broke_off, cannot_write, download};
use super::{Admin, PATIENCE};
use crate::auth::{Revocation, Revocations};
use crate::cluster::messages::Order;
use crate::groups::decode;
use crate::machine::{GroupId, Ownership, Snapshot, Topology};
use crate::storage::sealed::{self, BACKUP};
use crate::storage::snapshots::{self, Origin};

/// How often it chases a space that has moved on again.
const MAX_ROUNDS: usize = 20;

struct Share {
    ownership: Ownership,
    fence_floor: u64,
    revoked: Vec<Revocation>,
    file: File,
}

/// For each space that `known` places, the first of `shares` that has it at that epoch or a later one.
fn choose(known: &Topology, shares: &[&Ownership]) -> BTreeMap<Text, Option<usize>> {
    let places = known.places.iter().map(|(space, place)| {
        let has_it =
            |share: &&Ownership| share.owns(space) && share.topology.epoch_of(space) >= place.epoch;
        (space.clone(), shares.iter().position(has_it))
    });
    places.collect()
}

impl Admin {
    pub(super) async fn back_up_groups(
        &self,
        mut topology: Topology,
        path: &Path,
        out: &File,
    ) -> Result<()> {
        let scratch = sealed::scratch_beside(path).map_err(cannot_write(path))?;
        let mut wanted = Vec::from_iter(topology.serving().map(|(id, _)| id));
        let (mut shares, mut at_first) = (Vec::new(), None);
        for _ in 0..MAX_ROUNDS {
            let fetching =
                wanted.iter().map(|group| self.share(*group, &topology, scratch.path(), path));
            for share in try_join_all(fetching).await? {
                // One that was admitted and has yet to join has nothing, but takes itself for home.
                if share.ownership.topology.deployment == topology.deployment {
                    topology.merge(share.ownership.topology.clone());
                    shares.push(share);
                }
            }
            // What moves after the first round has been in some share since the call began.
            let known = at_first.get_or_insert_with(|| topology.clone());
            let chosen =
                choose(known, &Vec::from_iter(shares.iter().map(|share| &share.ownership)));
            let missing = chosen.iter().filter(|(_, share)| share.is_none());
            wanted = missing.map(|(space, _)| owner_of(space, &topology)).collect::<Result<_>>()?;
            wanted.sort_unstable();
            wanted.dedup();
            if wanted.is_empty() {
                return merge(topology, &shares, &chosen, out, path);
            }
        }
        Err(Error::Unavailable("the spaces move too fast for a backup: try again".into()))
    }

    async fn share(
        &self,
        group: GroupId,
        topology: &Topology,
        scratch: &Path,
        path: &Path,
    ) -> Result<Share> {
        let mut link = self.link_to(group, topology);
        let answer = link.caller.ask::<Bytes>(&Order::Share(group), None, PATIENCE).await;
        let (head, mut rest) = answer.map_err(|failure| link.explain(failure))?;
        let ((ownership, fence_floor), revoked) = decode(&head).map_err(broke_off)?;
        let mut file = tempfile::tempfile_in(scratch).map_err(cannot_write(path))?;
        download(rest.answer().await.map_err(broke_off)?, rest, &mut file, path).await?;
        Ok(Share { ownership, fence_floor, revoked, file })
    }
}

fn owner_of(space: &Text, topology: &Topology) -> Result<GroupId> {
    let lost = || {
        Error::Unavailable(format!("the space {space:?} was in a lost group: replace that first"))
    };
    topology.owner_of(space).filter(|owner| topology.is_serving(*owner)).ok_or_else(lost)
}

fn merge(
    topology: Topology,
    shares: &[Share],
    chosen: &BTreeMap<Text, Option<usize>>,
    out: &File,
    path: &Path,
) -> Result<()> {
    let home = shares.iter().position(|share| share.ownership.is_home());
    let home = home.ok_or_else(|| Error::Unavailable("home is lost: replace it first".into()))?;
    let fence_floor = shares.iter().map(|share| share.fence_floor).max().unwrap_or(0);
    let revoked = Revocations::from_iter(shares.iter().flat_map(|share| share.revoked.clone()));
    let write = || {
        let mut origin = Origin::read(&mut BACKUP.read(&shares[home].file)?)?;
        origin.cluster = topology.deployment;
        let parts = shares.iter().enumerate().map(|(nth, share)| {
            let is_chosen =
                |space: &str| *chosen.get(&space.into()).unwrap_or(&Some(home)) == Some(nth);
            snapshots::read_backup(&share.file, is_chosen).map(|(_, snapshot)| snapshot)
        });
        origin.write_merged_backup(
            Snapshot::for_deployment(topology, fence_floor, revoked),
            parts,
            out,
        )
    };
    write().map_err(cannot_write(path))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::Place;

    /// The share of `own`, which knows the space to have been at `group` at `epoch`.
    fn share(own: GroupId, epoch: u64, group: GroupId) -> Ownership {
        let topology = Topology {
            places: [("jobs".into(), Place { epoch, group })].into(),
            ..Topology::default()
        };
        Ownership { own: Some(own), topology, ..Ownership::default() }
    }

    fn chosen(shares: &[Ownership]) -> Option<usize> {
        let mut known = Topology::default();
        shares[..2].iter().for_each(|share| known.merge(share.topology.clone()));
        choose(&known, &Vec::from_iter(shares))[&"jobs".into()]
    }

    #[test]
    fn a_space_that_moves_is_taken_from_one_share_and_none_that_is_stale() {
        assert_eq!(chosen(&[share(1, 4, 1), share(2, 4, 1)]), Some(0), "not yet adopted");
        assert_eq!(
            chosen(&[share(1, 4, 1), share(2, 5, 2)]),
            Some(1),
            "adopted, and not yet dropped"
        );
        assert_eq!(chosen(&[share(1, 5, 2), share(2, 4, 1)]), None, "between the two instants");
        assert_eq!(
            chosen(&[share(1, 4, 1), share(2, 6, 3)]),
            None,
            "moved on, and not yet dropped"
        );
        assert_eq!(chosen(&[share(1, 5, 2), share(2, 4, 1), share(2, 5, 2)]), Some(2));
    }
}
