//! Putting an empty cluster in the place of a group that is lost for good.
//!
//! First every other group stops adopting spaces from the lost one. Only then is it certain which spaces
//! had left it. The rest move to the new group as if from a source, and this command plays that part.

use std::collections::BTreeSet;
use std::path::Path;

use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::deployment::BRIEFLY;
use super::groups::Candidate;
use super::{Admin, PATIENCE, backup};
use crate::groups::{CARGO_BYTES, Facts, Link, Question};
use crate::machine::{
    Atlas, Cargo, Change, GroupId, HOME, LEAP, Place, Snapshot, Status, Step, Verdict,
};

/// What a replacement has brought back.
#[derive(Debug)]
pub struct Replaced {
    /// How many spaces the new group has been given.
    pub spaces: usize,
    /// How many tuples they hold.
    pub tuples: usize,
}

/// The spaces whose last known owner was `name`, and is no more.
fn orphans(name: &str, atlas: &Atlas) -> BTreeSet<Text> {
    let is_lost =
        |place: &Place| !atlas.is_serving(place.group) && atlas.name_of(place.group) == name;
    atlas
        .places
        .iter()
        .filter(|(_, place)| is_lost(place))
        .map(|(space, _)| space.clone())
        .collect()
}

impl Admin {
    /// Gives the empty cluster at `nodes` the name and the spaces of a lost group, with what the `backup`
    /// has of those. It needs all the other groups, and may be run again.
    pub async fn replace_group(
        &self,
        name: &str,
        nodes: &str,
        backup: Option<&Path>,
    ) -> Result<Replaced> {
        self.link().check_admin().await?;
        let deployment = self.deployment(BRIEFLY).await?;
        let mut atlas = deployment.atlas.clone();
        let candidate = self.candidate(nodes, &atlas).await?;
        let namesakes =
            atlas.groups.iter().filter(|(id, group)| *group.name == *name && **id != candidate.id);
        let Some(lost) = namesakes.max_by_key(|(_, group)| group.number).map(|(id, _)| *id) else {
            return Err(Error::Invalid(format!("there is no group {name:?} to replace")));
        };
        if matches!(deployment.charts.get(&lost), Some(Ok(_))) {
            return Err(Error::Invalid(format!(
                "the group {name} still serves, so it is not lost"
            )));
        }
        if atlas.groups.get(&candidate.id).is_some_and(|group| *group.name != *name) {
            return Err(Error::Invalid(format!("the cluster at {nodes} is another group already")));
        }
        // Before anything is changed, since it may be the wrong file.
        let mut contents = read_spaces(backup, name, &atlas)?;

        self.strike_out(lost, Status::Lost, &mut atlas).await.map_err(needs_all)?;
        let mut atlas = self.whole_atlas(atlas).await?;
        self.strike_out(lost, Status::Gone, &mut atlas).await.map_err(needs_all)?;
        // A group that had frozen a space for the lost one has now taken it back.
        let atlas = self.whole_atlas(atlas).await?;
        let (id, mut link) =
            (candidate.id, Link::to_any(self.caller(candidate.chart.nodes.clone())));
        let mut atlas = match name {
            HOME => self.make_home(candidate, lost, &contents, atlas).await?,
            _ => self.admit(name, candidate, &atlas).await.map(|_| atlas)?,
        };
        let orphans = orphans(name, &atlas);
        contents.keep_only(|space| orphans.contains(space));
        let replaced = Replaced { spaces: orphans.len(), tuples: contents.tuples() };
        let seen = link.chart().await?.standing.seen;
        for space in &orphans {
            let epoch = atlas.epoch_of(space).max(seen.get(space).copied().unwrap_or(0)) + LEAP;
            deliver(&mut link, id, space, epoch, &mut contents).await?;
        }
        atlas.merge(link.chart().await?.standing.atlas);
        _ = self.spread(&atlas, BRIEFLY).await;
        Ok(replaced)
    }

    async fn whole_atlas(&self, atlas: Atlas) -> Result<Atlas> {
        let deployment = self.survey(atlas, PATIENCE).await;
        deployment.check_whole().map_err(needs_all)?;
        Ok(deployment.atlas)
    }

    /// Home has every space that has no place. So those of the backup get one first, or a client could
    /// find them empty.
    async fn make_home(
        &self,
        Candidate { mut link, id, chart }: Candidate,
        lost: GroupId,
        contents: &Snapshot,
        mut atlas: Atlas,
    ) -> Result<Atlas> {
        let survivor = atlas.serving().map(|(other, _)| other).find(|other| *other != id);
        atlas.admit(id, &HOME.into(), &chart.nodes).map_err(Error::Invalid)?;
        if chart.standing.own.is_none() {
            for space in contents.space_names() {
                atlas.places.entry(space.clone()).or_insert(Place { epoch: 0, group: lost });
            }
        }
        link.change(Change::Join { own: id, atlas: atlas.clone() }).await?;
        if let Some(survivor) = survivor
            && let Some(facts) =
                self.link_to(survivor, &atlas).ask::<Option<Facts>>(&Question::Compare(0)).await?
        {
            link.tell(facts).await?;
        }
        atlas.merge(link.chart().await?.standing.atlas);
        Ok(atlas)
    }
}

fn needs_all(error: Error) -> Error {
    Error::OutcomeUnknown(format!("{error}; bring that back or replace it too, and run this again"))
}

/// What the backup has of the spaces that the group `name` may have had.
fn read_spaces(backup: Option<&Path>, name: &str, atlas: &Atlas) -> Result<Snapshot> {
    let Some(path) = backup else {
        return Ok(Snapshot::for_deployment(Atlas::default(), 0, BTreeSet::new()));
    };
    let was_there = |space: &str| {
        atlas.places.get(&space.into()).map_or(HOME, |place| atlas.name_of(place.group)) == name
    };
    let (origin, snapshot) = backup::read(path, was_there)?;
    if origin.cluster != atlas.deployment
        && origin.cluster.is_none_or(|id| atlas.name_of(id) != name)
    {
        return Err(Error::Invalid(format!(
            "{path:?} is a backup of neither this deployment nor {name}"
        )));
    }
    Ok(snapshot)
}

async fn deliver(
    link: &mut Link,
    own: GroupId,
    space: &Text,
    epoch: u64,
    contents: &mut Snapshot,
) -> Result<()> {
    let (cargoes, remainder) = contents.take_cargoes(space, CARGO_BYTES);
    let mut take = async |step| match link.step(space, epoch, step).await? {
        Verdict::Refused(cause) => Err(Error::OutcomeUnknown(format!(
            "the new group refuses the space {space:?}: {cause}"
        ))),
        Verdict::Done | Verdict::Adopted => Ok(()),
    };
    take(Step::Arrive { from: own }).await?;
    let mut loaded = 0;
    for bytes in cargoes {
        take(Step::Load(Cargo::new(loaded, bytes.into()))).await?;
        loaded += 1;
    }
    take(Step::Adopt(Cargo::new(loaded, remainder.into()))).await
}
