//! Finding the groups of a deployment, and the owner of a space, from any one node.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::Admin;
use crate::groups::{Chart, Link};
use crate::machine::{Atlas, GroupId, HOME};

/// How long a group has to answer where the work goes on without it.
pub(super) const BRIEFLY: Duration = Duration::from_secs(2);

/// The groups that serve, in their own words.
pub(super) struct Deployment {
    /// All that any of them knows.
    pub atlas: Atlas,
    pub charts: BTreeMap<GroupId, Result<Chart>>,
}

impl Deployment {
    /// Without those that were admitted, and have yet to join.
    pub(super) fn answering(&self) -> impl Iterator<Item = (GroupId, &Chart)> {
        let all = self.charts.iter().filter_map(|(id, chart)| Some((*id, chart.as_ref().ok()?)));
        all.filter(|(_, chart)| chart.standing.atlas.deployment == self.atlas.deployment)
    }

    /// Fails with the first group that does not answer.
    pub(super) fn check_whole(&self) -> Result<()> {
        self.charts.values().try_for_each(|chart| chart.as_ref().map(drop).map_err(Error::clone))
    }
}

pub(super) fn group_named(name: &str, atlas: &Atlas) -> Result<GroupId> {
    let unknown = || {
        Error::Invalid(format!(
            "there is no group {name:?}; `linda group list` shows those that exist"
        ))
    };
    Ok(atlas.named(name).ok_or_else(unknown)?.0)
}

impl Admin {
    /// To the cluster whose nodes were named.
    pub(super) fn link(&self) -> Link {
        Link::to_any(self.caller(self.nodes.clone()))
    }

    pub(super) fn link_to(&self, group: GroupId, atlas: &Atlas) -> Link {
        Link::to(group, atlas, self.caller(Vec::new()))
    }

    /// The atlas, unless the cluster is all that there is.
    pub(super) async fn atlas_of_many(&self) -> Result<Option<Atlas>> {
        match self.link().chart().await {
            Ok(Chart { standing, .. }) => Ok(standing.is_one_of_many().then_some(standing.atlas)),
            Err(error) if Link::is_too_old(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Asks every group of `atlas`, and any that those know of.
    pub(super) async fn survey(&self, mut atlas: Atlas, patience: Duration) -> Deployment {
        let mut charts = BTreeMap::new();
        loop {
            let unasked = atlas.serving().map(|(id, _)| id).filter(|id| !charts.contains_key(id));
            let asking = unasked
                .map(async |id| (id, self.link_to(id, &atlas).patience(patience).chart().await));
            let answers = join_all(asking).await;
            if answers.is_empty() {
                charts.retain(|id, _| atlas.is_serving(*id));
                return Deployment { atlas, charts };
            }
            for (id, chart) in answers {
                chart.iter().for_each(|chart| atlas.merge(chart.standing.atlas.clone()));
                charts.insert(id, chart);
            }
        }
    }

    pub(super) async fn deployment(&self, patience: Duration) -> Result<Deployment> {
        let atlas = self.link().chart().await?.standing.atlas;
        Ok(self.survey(atlas, patience).await)
    }

    /// Follows the hints to the group that has `space`. Its atlas gets all that was heard on the way.
    pub(super) async fn locate(&self, space: &Text) -> Result<(Link, Chart)> {
        let (mut link, mut atlas) = (self.link(), Atlas::default());
        // Each hop is to a later epoch, so only a space that moves all the time could take so many.
        for _ in 0..100 {
            let mut chart = link.chart().await?;
            atlas.merge(chart.standing.atlas.clone());
            let owner = atlas.owner_of(space);
            if chart.standing.own.is_none()
                || owner == chart.cluster && !chart.standing.is_retired()
            {
                chart.standing.atlas = atlas;
                return Ok((link, chart));
            }
            let home = atlas.named(HOME).map(|(home, _)| home);
            match owner
                .filter(|owner| atlas.is_serving(*owner))
                .or(home.filter(|_| !chart.standing.is_home()))
            {
                Some(next) => link = self.link_to(next, &atlas),
                None => break,
            }
        }
        Err(Error::Unavailable(format!("no group that serves has the space {space:?}")))
    }

    /// Tells every group that serves. Those that do not answer hear of it by gossip.
    pub(super) async fn spread(&self, atlas: &Atlas, patience: Duration) -> Result<()> {
        let telling = atlas.serving().map(async |(id, _)| {
            self.link_to(id, atlas).patience(patience).tell_atlas(atlas).await
        });
        join_all(telling).await.into_iter().collect()
    }
}
