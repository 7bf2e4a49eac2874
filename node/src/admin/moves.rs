//! Having spaces moved, and following that. The source's leader does the work, with or without this.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuplespace::{Error, Result};
use tuplespace_core::Text;
use tuplespace_core::wire::{Partitioning, check_space_name, check_space_or_partition};

use super::Admin;
use super::deployment::{BRIEFLY, group_named};
use crate::groups::{GroupInfo, Link, Needs, Progress, Question, Report};
use crate::machine::{Change, GroupId, IS_OVER, Migration, Route, Step, Verdict};

/// How often a move is begun, if changes of leader keep ending it.
const MAX_ATTEMPTS: usize = 10;

/// How long a move may get no further before the command leaves it to itself.
const STALLED: Duration = Duration::from_secs(30);

/// What the command may show of a move.
#[derive(Debug)]
pub enum Event<'a> {
    /// So many tuples have been sent, of about `total`.
    Progress {
        /// The space.
        space: &'a str,
        /// Those that change meanwhile count again.
        sent: u64,
        /// How many it had at the start.
        total: u64,
    },
    /// A space has arrived.
    Moved(&'a Moved),
}

/// A move that is over.
#[derive(Debug)]
pub struct Moved {
    /// The space.
    pub space: String,
    /// The name of the group where it was.
    pub from: String,
    /// That of the one where it is. It is the same if there was nothing to do.
    pub to: String,
    /// How many tuples it had.
    pub tuples: u64,
    /// How long it was frozen, if that is known.
    pub pause: Option<Duration>,
}

impl Admin {
    /// Returns once `group` serves the space.
    pub async fn move_space(
        &self,
        space: &str,
        group: &str,
        tell: &mut impl FnMut(Event<'_>),
    ) -> Result<()> {
        check_space_or_partition(space)?;
        self.link().check_admin().await?;
        let space = space.into();
        match self.locate(&space).await?.1.ownership.route(&space) {
            Route::Partitioned(Partitioning { count, .. }) => Err(Error::Invalid(format!(
                "the space {space:?} is partitioned: move {space}/0 to {space}/{} one by one, or run \
                 `linda space balance`",
                count - 1
            ))),
            Route::Elsewhere(refusal, _) => Err(refusal),
            _ => self.move_to(&space, group, tell).await,
        }
    }

    pub(super) async fn move_to(
        &self,
        space: &Text,
        group: &str,
        tell: &mut impl FnMut(Event<'_>),
    ) -> Result<()> {
        let mut moved = None;
        for _ in 0..MAX_ATTEMPTS {
            let located = self.locate(space).await;
            let (mut source, info) =
                located.map_err(|error| if moved.is_some() { in_doubt(error) } else { error })?;
            let (topology, to) =
                (&info.ownership.topology, group_named(group, &info.ownership.topology)?);
            let moved = moved.get_or_insert_with(|| {
                let usage = info.spaces.iter().find(|(name, _)| name == space);
                let tuples = usage.map_or(0, |(_, usage)| {
                    usage.counts.tuples + usage.counts.delayed + usage.counts.claims
                });
                let from = topology.name_of(info.cluster.unwrap_or(0)).into();
                Moved { space: space.to_string(), from, to: group.into(), tuples, pause: None }
            });
            let is_leaving =
                matches!(info.ownership.migrations.get(space), Some(Migration::Leaving { .. }));
            if info.cluster != Some(to) || is_leaving {
                let epoch = self.begin_move(&mut source, &info, space, to).await?;
                let Progress { owner, report, .. } = follow(&mut source, space, tell).await?;
                let Report { pause, failure, .. } =
                    report.filter(|report| report.epoch >= epoch).unwrap_or_default();
                moved.pause = pause.map(Duration::from_micros);
                match failure {
                    _ if owner == Some(to) => {}
                    Some(cause) if owner == info.cluster => {
                        return Err(refused(space, group, &cause));
                    }
                    _ => continue,
                }
            }
            tell(Event::Moved(moved));
            return Ok(());
        }
        Err(in_doubt(Error::Unavailable("the move is interrupted again and again".into())))
    }

    /// Returns the epoch of the attempt, which may have been under way already.
    async fn begin_move(
        &self,
        source: &mut Link,
        info: &GroupInfo,
        space: &Text,
        to: GroupId,
    ) -> Result<u64> {
        let topology = &info.ownership.topology;
        match info.ownership.migrations.get(space) {
            Some(&Migration::Leaving { epoch, to: own, .. }) if own == to => return Ok(epoch),
            Some(&Migration::Leaving { to, .. }) => {
                let other = topology.name_of(to);
                return Err(Error::Unavailable(format!(
                    "the space {space:?} is on its way to {other}"
                )));
            }
            _ => {}
        }
        let needs = Question::Fits(Needs::of(space, &info.spaces, info.format, info.space_bytes));
        if let Some(cause) = self.link_to(to, topology).ask::<Option<String>>(&needs).await? {
            return Err(refused(space, topology.name_of(to), &cause));
        }
        // The source may not have heard of a group that has just joined.
        source.tell_topology(topology).await?;
        let epoch = topology.epoch_of(space) + 1;
        match source.step(space, epoch, Step::Depart { to }).await.map_err(in_doubt)? {
            Verdict::Refused(cause) if cause != IS_OVER => {
                Err(refused(space, topology.name_of(to), &cause))
            }
            _ => Ok(epoch),
        }
    }

    /// Partitions an empty space, and deals its partitions out among the groups that answer.
    pub async fn create_space(&self, name: &str, count: u32, key: Option<u32>) -> Result<()> {
        let (space, partitioning) = (Text::from(name), Partitioning { count, key });
        check_space_name(name).and(partitioning.check())?;
        let (mut owner, _) = self.locate(&space).await?;
        owner.change(Change::Partition(space, partitioning)).await?;
        let GroupInfo { ownership, .. } = owner.info().await.map_err(in_doubt)?;
        _ = self.spread(&ownership.topology, BRIEFLY).await;
        let deployment = self.survey(ownership.topology, BRIEFLY).await;
        let mut groups = Vec::from_iter(deployment.answering());
        groups.sort_by_key(|(id, info)| {
            (100 * info.memory / info.max_memory.max(1) / 10, deployment.topology.groups[id].number)
        });
        for (partition, (group, _)) in partitioning.names(name).zip(groups.iter().cycle()) {
            let partition = Text::from(&partition[..]);
            // One that has a place may have been put there on purpose since.
            if !deployment.topology.places.contains_key(&partition) {
                let moved = self
                    .move_to(&partition, deployment.topology.name_of(*group), &mut |_| {})
                    .await;
                moved.map_err(in_doubt)?;
            }
        }
        Ok(())
    }
}

/// Waits until the space is no longer leaving.
async fn follow(
    source: &mut Link,
    space: &Text,
    tell: &mut impl FnMut(Event<'_>),
) -> Result<Progress> {
    let (began, mut last) = (Instant::now(), (Instant::now(), None));
    loop {
        let progress: Progress =
            source.ask(&Question::Progress(space.clone())).await.map_err(in_doubt)?;
        if !progress.is_leaving {
            return Ok(progress);
        }
        let report = progress.report.filter(|report| report.epoch > progress.epoch);
        let state = report.as_ref().map(|report| (report.epoch, report.sent));
        if state != last.1 {
            last = (Instant::now(), state);
        } else if last.0.elapsed() > STALLED {
            return Err(in_doubt(Error::Unavailable("the move waits for the other group".into())));
        }
        if let Some(Report { sent, total, .. }) = report {
            tell(Event::Progress { space, sent, total });
        }
        sleep((began.elapsed() / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)))
            .await;
    }
}

fn refused(space: &str, group: &str, cause: &str) -> Error {
    Error::Unavailable(format!(
        "the space {space:?} stays where it is, and does not go to {group}: {cause}"
    ))
}

fn in_doubt(error: Error) -> Error {
    match error {
        Error::Unavailable(cause) => {
            Error::OutcomeUnknown(format!("{cause}; nothing is lost, and this can be run again"))
        }
        other => other,
    }
}
