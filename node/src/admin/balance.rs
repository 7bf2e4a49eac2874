//! Choosing moves: to even out the groups' memory and load, or to empty one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tuplespace::{Error, Result};
use tuplespace_core::Text;

use super::Admin;
use super::deployment::{BRIEFLY, Deployment};
use super::moves::Event;
use crate::groups::GroupInfo;
use crate::machine::GroupId;

/// How long the spaces' calls are counted for.
const SAMPLE: Duration = Duration::from_secs(1);

/// A group is left alone unless it has more than this of its fair share.
const TOLERANCE: f64 = 1.1;

/// No plan fills a group beyond this part of its room.
const MAX_FILL: f64 = 0.85;

/// Fewer calls a second than this, over all groups, count as none.
const MIN_LOAD: f64 = 100.0;

/// What even an empty space counts for, so that the partitions of an idle queue are spread too.
const SPACE_BYTES: f64 = 64e3;

/// Memory in bytes, and calls a second.
#[derive(Clone, Copy, Debug, Default)]
struct Weight {
    memory: f64,
    load: f64,
}

#[derive(Debug)]
struct Bin {
    id: GroupId,
    /// The memory that its spaces may take.
    room: f64,
    total: Weight,
    /// Those that the plan has not moved.
    spaces: Vec<(Text, Weight)>,
}

/// One move of a plan.
#[derive(Debug)]
pub struct Planned {
    /// The space.
    pub space: String,
    /// The name of the group where it is.
    pub from: String,
    /// That of the one where it is to go.
    pub to: String,
    /// In bytes.
    pub memory: u64,
    /// In calls a second.
    pub load: u64,
}

impl Weight {
    fn plus(self, other: Self, sign: f64) -> Self {
        Self { memory: self.memory + sign * other.memory, load: self.load + sign * other.load }
    }
}

impl Bin {
    fn new(id: GroupId, room: f64, spaces: Vec<(Text, Weight)>) -> Self {
        let total = spaces.iter().fold(Weight::default(), |sum, (_, each)| sum.plus(*each, 1.0));
        Self { id, room: room.max(1.0), total, spaces }
    }

    /// `load` tells the calls a second of a space, from the count of all that it has had.
    fn of(id: GroupId, info: &GroupInfo, load: impl Fn(&Text, u64) -> f64) -> Self {
        let (ownership, mut spaces) = (&info.ownership, BTreeMap::new());
        for (space, partitioning) in &ownership.topology.partitionings {
            let own = partitioning
                .names(space)
                .map(|name| Text::from(&name[..]))
                .filter(|name| ownership.owns(name));
            spaces.extend(own.map(|name| (name, Weight { memory: SPACE_BYTES, load: 0.0 })));
        }
        for (space, usage) in &info.spaces {
            let memory = SPACE_BYTES.max(usage.memory as f64);
            spaces.insert(space.clone(), Weight { memory, load: load(space, usage.load) });
        }
        let held: f64 = spaces.values().map(|weight| weight.memory).sum();
        Self::new(
            id,
            held + info.max_memory.saturating_sub(info.memory) as f64,
            Vec::from_iter(spaces),
        )
    }

    fn free(&self) -> f64 {
        self.room - self.total.memory
    }
}

/// What a group has of its fair share. That of the memory goes by its room, and that of the load is equal.
struct Shares {
    fill: f64,
    load: f64,
    mean_room: f64,
}

impl Shares {
    fn of(bins: &[Bin]) -> Self {
        let total = bins.iter().fold(Weight::default(), |sum, bin| sum.plus(bin.total, 1.0));
        let (room, count) = (bins.iter().map(|bin| bin.room).sum::<f64>(), bins.len() as f64);
        let load = if total.load < MIN_LOAD { f64::INFINITY } else { total.load / count };
        Self { fill: total.memory.max(1.0) / room, load, mean_room: room / count }
    }

    fn of_bin(&self, bin: &Bin, total: Weight) -> Weight {
        Weight { memory: total.memory / bin.room / self.fill, load: total.load / self.load }
    }

    /// The sum of this over all groups is least when each has its fair share.
    fn strain(&self, bin: &Bin, total: Weight) -> f64 {
        let Weight { memory, load } = self.of_bin(bin, total);
        memory * memory * bin.room / self.mean_room + load * load
    }

    /// The space of `from` and the group whose move would lower the strain most.
    fn best_move(&self, bins: &[Bin], from: &Bin) -> Option<(usize, usize)> {
        let least = |part: fn(Weight) -> f64| {
            let others = (0..bins.len()).filter(|to| bins[*to].id != from.id);
            let share = |nth: &usize| part(self.of_bin(&bins[*nth], bins[*nth].total));
            others.min_by(|a, b| share(a).total_cmp(&share(b)))
        };
        let (mut best, mut most) = (None, 1e-9);
        for to in [least(|share| share.memory), least(|share| share.load)].into_iter().flatten() {
            let target = &bins[to];
            let before = self.strain(from, from.total) + self.strain(target, target.total);
            for (nth, (_, weight)) in from.spaces.iter().enumerate() {
                let (left, filled) =
                    (from.total.plus(*weight, -1.0), target.total.plus(*weight, 1.0));
                let gain = before - self.strain(from, left) - self.strain(target, filled);
                if gain > most && filled.memory <= MAX_FILL * target.room {
                    (best, most) = (Some((nth, to)), gain);
                }
            }
        }
        best
    }
}

/// Each move is a space with its weight, where it is, and where it is to go. None moves twice.
fn plan(mut bins: Vec<Bin>) -> Vec<(Text, Weight, GroupId, GroupId)> {
    let (shares, mut moves) = (Shares::of(&bins), Vec::new());
    loop {
        let excess = |nth: &usize| {
            let Weight { memory, load } = shares.of_bin(&bins[*nth], bins[*nth].total);
            memory.max(load)
        };
        let mut crowded = Vec::from_iter((0..bins.len()).filter(|nth| excess(nth) > TOLERANCE));
        crowded.sort_by(|a, b| excess(b).total_cmp(&excess(a)));
        let best = crowded
            .into_iter()
            .find_map(|from| Some((from, shares.best_move(&bins, &bins[from])?)));
        let Some((from, (nth, to))) = best else { return moves };
        let (space, weight) = bins[from].spaces.remove(nth);
        bins[from].total = bins[from].total.plus(weight, -1.0);
        bins[to].total = bins[to].total.plus(weight, 1.0);
        moves.push((space, weight, bins[from].id, bins[to].id));
    }
}

/// Where the `spaces` of a group go when it leaves: the largest first, each to the group with the most room.
pub(super) fn evacuate(
    group: GroupId,
    info: &GroupInfo,
    spaces: &[Text],
    deployment: &Deployment,
) -> Result<Vec<(Text, GroupId)>> {
    let others = deployment.answering().filter(|(id, _)| *id != group);
    let mut bins = Vec::from_iter(others.map(|(id, info)| Bin::of(id, info, |_, _| 0.0)));
    let sizes = BTreeMap::from_iter(info.spaces.iter().map(|(space, usage)| (space, usage.memory)));
    let mut spaces =
        Vec::from_iter(spaces.iter().map(|space| (sizes.get(space).copied().unwrap_or(0), space)));
    spaces.sort_by(|a, b| b.cmp(a));
    let moves = spaces.into_iter().map(|(memory, space)| {
        let roomiest = bins.iter_mut().max_by(|a, b| a.free().total_cmp(&b.free()));
        let Some(bin) = roomiest.filter(|bin| bin.free() >= memory as f64) else {
            return Err(Error::Unavailable(format!(
                "no other group that answers has the room for the space {space:?}"
            )));
        };
        bin.total.memory += SPACE_BYTES.max(memory as f64);
        Ok((space.clone(), bin.id))
    });
    moves.collect()
}

impl Admin {
    /// The moves that would even out the groups that answer, and the names of those that do not.
    pub async fn plan_balance(&self) -> Result<(Vec<Planned>, Vec<String>)> {
        self.link().check_admin().await?;
        let (first, began) = (self.deployment(BRIEFLY).await?, Instant::now());
        let earlier = first.answering().flat_map(|(_, info)| &info.spaces);
        let earlier =
            BTreeMap::from_iter(earlier.map(|(space, usage)| (space.clone(), usage.load)));
        if first.infos.len() > 1 {
            sleep(SAMPLE).await;
        }
        let (seconds, second) =
            (began.elapsed().as_secs_f64(), self.survey(first.topology, BRIEFLY).await);
        let load = |space: &Text, count: u64| {
            count.saturating_sub(earlier.get(space).copied().unwrap_or(count)) as f64 / seconds
        };
        let name = |group| second.topology.name_of(group).to_owned();
        let moves = plan(second.answering().map(|(id, info)| Bin::of(id, info, load)).collect());
        let moves = moves.into_iter().map(|(space, Weight { memory, load }, from, to)| Planned {
            space: space.to_string(),
            from: name(from),
            to: name(to),
            memory: memory as u64,
            load: load as u64,
        });
        let silent = second.infos.iter().filter(|(_, info)| info.is_err());
        Ok((moves.collect(), silent.map(|(id, _)| name(*id)).collect()))
    }

    /// Makes one move of a plan.
    pub async fn carry_out(
        &self,
        planned: &Planned,
        tell: &mut impl FnMut(Event<'_>),
    ) -> Result<()> {
        self.move_to(&planned.space[..].into(), &planned.to, tell).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each group is its room and its spaces' memory and load. Returns their totals after the plan, and
    /// how many moves that has.
    fn balanced(groups: &[(u32, &[(u32, u32)])]) -> (Vec<(u32, u32)>, usize) {
        let bins = || {
            let bins = groups.iter().zip(0..).map(|((room, spaces), id)| {
                let weights = spaces.iter().map(|(memory, load)| Weight {
                    memory: (*memory).into(),
                    load: (*load).into(),
                });
                Bin::new(
                    id,
                    (*room).into(),
                    weights.map(|weight| (Text::from("s"), weight)).collect(),
                )
            });
            Vec::from_iter(bins)
        };
        let (mut totals, moves) =
            (Vec::from_iter(bins().iter().map(|bin| bin.total)), plan(bins()));
        for (_, weight, from, to) in &moves {
            totals[*from as usize] = totals[*from as usize].plus(*weight, -1.0);
            totals[*to as usize] = totals[*to as usize].plus(*weight, 1.0);
        }
        (totals.iter().map(|total| (total.memory as u32, total.load as u32)).collect(), moves.len())
    }

    #[test]
    fn memory_is_shared_by_room_and_load_equally() {
        assert_eq!(balanced(&[(100, &[(10, 0); 4]), (100, &[])]), (vec![(20, 0), (20, 0)], 2));
        assert_eq!(balanced(&[(100, &[(10, 0); 4]), (300, &[])]), (vec![(10, 0), (30, 0)], 3));
        let (totals, _) = balanced(&[(100, &[(10, 500), (10, 500)]), (100, &[(10, 0), (10, 0)])]);
        assert_eq!(totals, [(20, 500), (20, 500)]);
    }

    #[test]
    fn nothing_moves_for_no_gain_or_to_a_group_that_it_would_fill() {
        assert_eq!(balanced(&[(100, &[(50, 900)]), (100, &[])]).1, 0);
        assert_eq!(balanced(&[(100, &[(21, 0)]), (100, &[(10, 0), (10, 9)])]).1, 0);
        assert_eq!(balanced(&[(1000, &[(90, 500), (90, 500)]), (100, &[])]).1, 0);
        assert_eq!(balanced(&[]).1, 0);
    }

    #[test]
    fn a_new_group_among_many_gets_its_share() {
        let mut groups = vec![(10_000, &[(10, 1); 100][..]); 3];
        groups.push((10_000, &[]));
        let (totals, moves) = balanced(&groups);
        assert!(totals.iter().all(|(memory, _)| (500..=830).contains(memory)), "{totals:?}");
        assert!(moves <= 75);
    }
}
