//! The fault harness: seeded faults under load, each amid some hardships. `FAULTS` sets how many.
//!
//! The [`Workload`] judges safety. Liveness means that a [`Witness`] keeps its lease unless a fault
//! leaves no healthy majority, that hardships alone cause no election, and that every log stays bounded.

mod faults;
mod hardships;
mod moving;

use std::env;

use fastrand::Rng;

use self::faults::Fault;
use self::hardships::{Hardship, Neighbour};
use self::moving::Moving;
use super::hosts::equip;
use super::witness::Witness;
use super::workload::{Pace, Workload};
use crate::fleet::{Fleet, scale};
use crate::site::{eventually, seed};

/// What a leader may retain for a slow member, twice the largest tuple, and as much again.
const MAX_LOG_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug)]
struct Round {
    hardships: Vec<Hardship>,
    fault: Fault,
    /// Or else any node that is up.
    hits_the_leader: bool,
    /// How many calls the clients must finish before the fault, and again before it is mended.
    calls: u64,
}

struct Harness {
    /// Where the next fault strikes.
    fleet: Fleet,
    /// With two groups: the other one, and what moves between them.
    other: Option<(Fleet, Moving)>,
    workload: Workload,
    witness: Witness,
    random: Rng,
}

/// Every kind comes before any comes again.
fn deal<T>(deck: &mut Vec<T>, random: &mut Rng, fresh: impl FnOnce(&mut Rng) -> Vec<T>) -> T {
    if deck.is_empty() {
        *deck = fresh(random);
        random.shuffle(deck);
    }
    deck.pop().unwrap()
}

fn plan(count: usize, random: &mut Rng) -> Vec<Round> {
    let (mut faults, mut hardships) = (Vec::new(), Vec::new());
    let round = |_| {
        let fault = deal(&mut faults, random, |_| Fault::ALL.into());
        let how_many = random.choice([0, 0, 1, 1, 2, 3]).unwrap();
        let mut chosen = Vec::<Hardship>::new();
        for _ in 0..how_many {
            let next = deal(&mut hardships, random, |random| Hardship::one_of_each(random).into());
            chosen.retain(|other| std::mem::discriminant(other) != std::mem::discriminant(&next));
            chosen.push(next);
        }
        // A process has no earlier address of a name that it has never looked up.
        if fault == Fault::KillAll || fault.brings_a_new_name() {
            chosen.retain(|hardship| *hardship != Hardship::FailingLookups);
        }
        let is_slow = chosen.iter().any(|hardship| hardship.slows_each_call());
        let calls = if is_slow { random.u64(10..30) } else { random.u64(30..300) };
        Round { hardships: chosen, fault, hits_the_leader: random.u8(..3) > 0, calls }
    };
    (0..count).map(round).collect()
}

impl Harness {
    /// Waits until the clients have got on.
    fn endure(&mut self, calls: u64, neighbours: &[Neighbour]) -> Result<(), String> {
        let (goal, mut verdict) = (self.workload.progress() + calls, Ok(()));
        eventually(|| {
            verdict = self.witness.glance().and_then(|()| self.check_logs());
            let is_through = neighbours.iter().all(Neighbour::has_had_a_round);
            verdict.is_err() || is_through && self.workload.progress() >= goal
        });
        verdict
    }

    fn check_logs(&self) -> Result<(), String> {
        let mut sizes = self.fleet.up().into_iter().map(|id| (id, self.fleet.log_bytes(id)));
        match sizes.find(|(_, bytes)| *bytes > MAX_LOG_BYTES) {
            Some((id, bytes)) => Err(format!("the log of node {id} has {bytes} bytes")),
            None => Ok(()),
        }
    }

    fn play(
        &mut self,
        Round { hardships, fault, hits_the_leader, calls }: &Round,
    ) -> Result<(), String> {
        let neighbours =
            if hardships.is_empty() { Vec::new() } else { self.bear(hardships, *calls)? };
        // Asking who leads takes a moment, so without that a fault also hits a node that is recovering.
        let victim = if *hits_the_leader {
            self.fleet.leader()
        } else {
            self.random.choice(self.fleet.up()).unwrap()
        };
        println!("  on node {victim}");
        fault.inflict(&mut self.fleet, victim);
        if !fault.spares_a_majority() {
            self.workload.await_progress(10);
            self.witness = Witness::of(&self.fleet);
        }
        self.endure(*calls, &[])?;
        self.witness.check()?;
        Hardship::end_all(&mut self.fleet);
        fault.mend(&mut self.fleet, victim);
        neighbours.into_iter().try_for_each(Neighbour::finish)
    }

    /// Sees a move succeed, and chooses the group for the next fault.
    fn choose_a_group(&mut self, may_change: bool) {
        let Some((other, moving)) = &mut self.other else { return };
        moving.follow(&self.fleet);
        let moves = moving.moves();
        eventually(|| moving.moves() > moves);
        if self.random.bool() && may_change {
            std::mem::swap(other, &mut self.fleet);
        }
    }

    /// Leaves only home, whose own checks then apply. Returns the other group, which has left.
    fn end_the_moves(&mut self) -> Option<Fleet> {
        let (mut other, moving) = self.other.take()?;
        println!("{} moves succeeded", moving.moves());
        drop(moving);
        if other.group == "home" {
            std::mem::swap(&mut other, &mut self.fleet);
        }
        other.settled();
        self.fleet.order(&["group", "remove", "east"]);
        Some(other)
    }

    /// A member that is still catching up would make this and the fault two faults at once.
    fn bear(&mut self, hardships: &[Hardship], calls: u64) -> Result<Vec<Neighbour>, String> {
        let term = self.fleet.settled().number("term");
        let neighbours = hardships.iter().filter_map(|hardship| hardship.begin(&mut self.fleet));
        let neighbours = Vec::from_iter(neighbours);
        self.endure(calls, &neighbours)?;
        if Some(self.fleet.term()) != term {
            return Err(format!("{hardships:?} caused an election"));
        }
        Ok(neighbours)
    }
}

fn run(planted_bug: &'static str, rounds: &[Round], pace: Pace) -> Result<String, String> {
    run_on(1, planted_bug, rounds, pace)
}

fn run_on(
    groups: u8,
    planted_bug: &'static str,
    rounds: &[Round],
    pace: Pace,
) -> Result<String, String> {
    let fleet = Fleet::by_name(move |serve, data| {
        equip(serve.args(["--snapshot-after", "16KiB"]).env("PLANTED_BUG", planted_bug), data);
    });
    let (workload, witness) = (Workload::start(&fleet, seed(), pace), Witness::of(&fleet));
    let other = (groups > 1)
        .then(|| (fleet.with_group("east"), Moving::start(&fleet, Rng::with_seed(seed()))));
    let mut harness = Harness { fleet, other, workload, witness, random: Rng::with_seed(seed()) };
    for (number, round) in rounds.iter().enumerate() {
        // The other group may not have heard of a new name yet, and so has no earlier address for it.
        let has_new_name = number > 0 && rounds[number - 1].fault.brings_a_new_name();
        let needs_old_names = round.hardships.contains(&Hardship::FailingLookups);
        harness.choose_a_group(!(has_new_name && needs_old_names));
        println!("fault {number} in {}: {round:?}", harness.fleet.group);
        harness.play(round).map_err(|verdict| format!("fault {number}: {verdict}"))?;
    }
    let _former_group = harness.end_the_moves();
    let Harness { fleet, workload, mut witness, .. } = harness;
    witness.check()?;
    drop(witness);
    workload.finish(&fleet)
}

#[test]
fn r1_r2_r6_nothing_is_lost_or_doubled_and_no_lease_is_lost_under_random_faults() {
    let count: usize = env::var("FAULTS").map_or(scale(4, 250), |count| count.parse().unwrap());
    let rounds = plan(count, &mut Rng::with_seed(seed()));
    let hardships: usize = rounds.iter().map(|round| round.hardships.len()).sum();
    println!(
        "{count} faults amid {hardships} hardships: {}",
        run("", &rounds, Pace::Mixed).unwrap()
    );
}

#[test]
fn spaces_move_between_two_groups_under_random_faults_and_nothing_is_lost_or_doubled() {
    let count: usize = env::var("FAULTS").map_or(scale(3, 40), |count| count.parse().unwrap());
    let rounds = plan(count, &mut Rng::with_seed(seed()));
    println!("{count} faults: {}", run_on(2, "", &rounds, Pace::Mixed).unwrap());
}

/// Checks that `rounds` pass without the bug, and fail with it for one of these `reasons`.
fn assert_caught(bug: &'static str, rounds: &[Round], reasons: &[&str]) {
    println!("without the bug: {}", run("", rounds, Pace::Patient).unwrap());
    let verdict = run(bug, rounds, Pace::Patient).unwrap_err();
    assert!(reasons.iter().any(|reason| verdict.contains(reason)), "{verdict}");
}

fn round(hardships: &[Hardship], fault: Fault, calls: u64) -> Round {
    Round { hardships: hardships.into(), fault, hits_the_leader: true, calls }
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn the_harness_catches_nodes_that_forget_which_requests_they_have_had() {
    let rounds = vec![round(&[], Fault::LoseReplies, 100); 6];
    assert_caught("1", &rounds, &["not linearizable", "doubled", "lost jobs"]);
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn u1_the_harness_catches_heartbeats_that_wait_behind_a_large_entry() {
    let hardships = [Hardship::CappedLinks(30), Hardship::Payloads(8_000_000)];
    assert_caught("2", &[round(&hardships, Fault::Kill, 20)], &["an election", "lost its lease"]);
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn u2_the_harness_catches_followers_that_sync_each_entry() {
    let rounds = [round(&[Hardship::SlowDisk(100)], Fault::Kill, 1000)];
    assert_caught("3", &rounds, &["lost its lease"]);
}
