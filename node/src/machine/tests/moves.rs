//! Moves among three groups, whose steps are lost, repeated, delayed and reordered, and whose leaders crash.
//!
//! The machines and the order of the stages are the real ones. One client uses the space throughout.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use tuplespace_core::engine::{ClientId, Command, Mode, Patience, Plain, Rules, Shipping, Time};
use tuplespace_core::wire::{Action, Request};
use tuplespace_core::{Error, Text, template, tuple};

use super::formats::Log;
use super::replica::{Replica, bytes_of, encode};
use super::seed;
use crate::machine::{
    Admitted, Change, Chunk, GroupId, Input, Migration, Route, Space, Stage, Status, Step,
    Topology, Verdict,
};

const GROUPS: usize = 3;
const SPACE: &str = "s";

/// [`Stage::after`], or that with a bug.
type Plan = fn(Stage, Option<&Verdict>) -> Option<Stage>;

struct Group {
    replica: Replica,
    now: Time,
    log: Log,
    mover: Option<Mover>,
    /// Whether its leader is yet to look for moves that another has begun.
    has_new_leader: bool,
}

struct Mover {
    stage: Stage,
    epoch: u64,
    to: usize,
    shipping: Option<Shipping>,
    loaded: u64,
    /// The message whose verdict it waits for, and whether `Done` ends the stage.
    awaits: Option<(usize, bool)>,
}

#[derive(Clone)]
struct Message {
    id: usize,
    to: usize,
    batch: Vec<u8>,
}

/// Each of its tuples has a tag of its own.
#[derive(Default)]
struct Client {
    requests: Vec<Action>,
    visible: BTreeSet<String>,
    /// In the order of their fences.
    claimed: Vec<String>,
}

struct World {
    random: Rng,
    plan: Plan,
    groups: Vec<Group>,
    network: Vec<Message>,
    sent: usize,
    client: Client,
    adoptions: usize,
}

fn id(group: usize) -> GroupId {
    group as GroupId + 1
}

fn space() -> Text {
    SPACE.into()
}

fn batch_of(change: Change) -> Vec<u8> {
    encode(&[Input::Change(change.into())])
}

impl Group {
    fn apply(&mut self, batch: &[u8]) -> Option<Verdict> {
        self.now = self.now.plus(Duration::from_millis(1));
        let batch = [&encode(&self.replica.machine.chores()), batch].concat();
        self.replica.lead(self.now, self.replica.decode(&batch));
        self.replica.settle();
        self.log.push((self.now, batch));
        self.replica.verdicts.pop()
    }

    fn change(&mut self, change: Change) -> Verdict {
        self.apply(&batch_of(change)).unwrap()
    }

    fn topology(&self) -> Topology {
        self.replica.machine.ownership(|ownership| ownership.topology.clone())
    }

    fn migration(&self) -> Option<Migration> {
        self.replica.machine.ownership(|ownership| ownership.migrations.get(&space()).copied())
    }

    fn serves(&self) -> bool {
        self.replica.machine.ownership(|ownership| ownership.route(&space()) == Route::Here)
    }

    fn visit<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut Space) -> T + Send + 'static,
    ) -> Option<T> {
        self.replica.drive(self.replica.machine.visit_space(&space(), visit))
    }

    /// As a leader does when its group's ownership has changed.
    fn look_for_moves(&mut self) {
        let is_new = std::mem::take(&mut self.has_new_leader);
        let Some(Migration::Leaving { epoch, to, is_frozen }) = self.migration() else {
            return self.mover = None;
        };
        if self.mover.as_ref().is_none_or(|mover| mover.epoch != epoch) {
            let stage =
                if is_new || is_frozen { Stage::inherited(is_frozen) } else { Stage::Announce };
            let to = to as usize - 1;
            self.mover = Some(Mover { stage, epoch, to, shipping: None, loaded: 0, awaits: None });
        }
    }

    /// The step that `mover` takes next, and whether it is the last of its stage.
    fn next_step(&self, own: usize, mover: &mut Mover) -> (Step, bool) {
        let step = match mover.stage {
            Stage::Announce => Step::Arrive { from: id(own) },
            Stage::Copy | Stage::HandOver => return self.next_chunk(mover),
            Stage::Freeze => Step::Freeze,
            Stage::Settle => Step::Refuse,
            Stage::Drop => Step::Drop,
            Stage::Thaw => Step::Thaw,
            Stage::Cancel => Step::Cancel,
        };
        (step, true)
    }

    fn next_chunk(&self, mover: &mut Mover) -> (Step, bool) {
        let shipping = mover.shipping.take();
        let pack = move |space: &mut Space| {
            let mut shipping = shipping.unwrap_or_else(|| space.begin_shipping());
            (space.pack(&mut shipping, 40), shipping)
        };
        let (packed, shipping) = self.visit(pack).unwrap();
        let nth = mover.loaded;
        (mover.shipping, mover.loaded) = (Some(shipping), nth + 1);
        if mover.stage == Stage::HandOver && packed.updates == 0 && packed.left == Some(0) {
            let remainder = self.replica.drive(self.replica.machine.remainder(&space())).unwrap();
            return (Step::Adopt(Chunk::new(nth, bytes_of(remainder).into())), true);
        }
        let is_last = mover.stage == Stage::Copy && packed.left.is_some();
        (Step::Load(Chunk::new(nth, packed.bytes.into())), is_last)
    }
}

impl World {
    fn new(seed: u64, plan: Plan) -> Self {
        let mut random = Rng::with_seed(seed);
        let group = |_| {
            // No two clocks agree.
            let now = Time(random.u64(..1 << 50));
            let mut group = Group {
                replica: Replica::new(),
                now,
                log: Log::new(),
                mover: None,
                has_new_leader: false,
            };
            group.apply(&encode(&[Input::Rules(Rules::LATEST)]));
            group
        };
        let mut groups = Vec::from_iter((0..GROUPS).map(group));
        let nodes = |group| vec![format!("node{group}:1")];
        groups[0].change(Change::Found { own: id(0), nodes: nodes(0) });
        for group in 1..GROUPS {
            let name = format!("g{group}")[..].into();
            groups[0].change(Change::Admit { id: id(group), name, nodes: nodes(group) });
        }
        for group in 1..GROUPS {
            let join = Change::Join { own: id(group), topology: groups[0].topology() };
            assert_eq!(groups[group].change(join), Verdict::Done);
        }
        Self {
            random,
            plan,
            groups,
            network: Vec::new(),
            sent: 0,
            client: Client::default(),
            adoptions: 0,
        }
    }

    fn send(&mut self, to: usize, change: Change) -> usize {
        self.sent += 1;
        self.network.push(Message { id: self.sent, to, batch: batch_of(change) });
        self.sent
    }

    fn any_group(&mut self) -> usize {
        self.random.usize(..GROUPS)
    }

    fn owners(&self) -> Vec<usize> {
        (0..GROUPS).filter(|group| self.groups[*group].serves()).collect()
    }

    /// Has each mover that waits for nothing take its next step.
    fn run_movers(&mut self) {
        for own in 0..GROUPS {
            self.groups[own].look_for_moves();
            let Some(mut mover) = self.groups[own].mover.take_if(|mover| mover.awaits.is_none())
            else {
                continue;
            };
            let (step, is_last) = self.groups[own].next_step(own, &mut mover);
            let to = if step.is_for_target() { mover.to } else { own };
            let sent = self.send(to, Change::Move { space: space(), epoch: mover.epoch, step });
            self.groups[own].mover = Some(Mover { awaits: Some((sent, is_last)), ..mover });
        }
    }

    /// Tells the mover that waits for `message`, if there is one, what has come of it.
    fn answer(&mut self, message: usize, verdict: Option<Verdict>) {
        for group in &mut self.groups {
            let Some(mover) = &mut group.mover else { continue };
            let Some((_, is_last)) = mover.awaits.take_if(|(id, _)| *id == message) else {
                continue;
            };
            if is_last || verdict != Some(Verdict::Done) {
                match (self.plan)(mover.stage, verdict.as_ref()) {
                    Some(next) => mover.stage = next,
                    None => group.mover = None,
                }
            }
        }
    }

    fn deliver(&mut self, message: &Message) -> Option<Verdict> {
        let group = &mut self.groups[message.to];
        let served = group.serves();
        // A snapshot or backup is of its instant, whichever step comes while it is being copied.
        let copy = message
            .id
            .is_multiple_of(8)
            .then(|| (group.replica.stored(), group.replica.machine.freeze()));
        let verdict = group.apply(&message.batch);
        if let Some((whole, freezing)) = copy {
            assert!(bytes_of(group.replica.finish(freezing)) == whole, "a step changed a snapshot");
        }
        self.adoptions +=
            usize::from(!served && verdict == Some(Verdict::Adopted) && group.serves());
        verdict
    }

    /// The session goes on at the owner, with the last request sent once more and then `next`.
    fn call(&mut self, owner: usize, next: Command) -> Result<(), String> {
        let (group, requests) = (&mut self.groups[owner], &mut self.client.requests);
        let hello = Admitted {
            key: ("name".into(), 1),
            resume: !requests.is_empty(),
            space: space(),
            lease: Duration::from_secs(60),
            label: "label".into(),
        };
        group.apply(&encode(&[Input::Hello(hello.into())]));
        let client: ClientId =
            group.replica.greetings.pop().unwrap().map_err(|error| format!("hello: {error}"))?;
        requests.push(Action::Call { label: None, command: next });
        let latest = (1..).zip(requests.iter()).skip(requests.len().saturating_sub(2));
        let latest = latest.map(|(number, action)| {
            Request::decode(&action.to_frame(number)[4..], client).unwrap()
        });
        group.apply(&encode(&[Input::Requests(client, latest.collect())]));
        Ok(())
    }

    fn use_the_space(&mut self) -> Result<(), String> {
        let Some(&owner) = self.owners().first() else { return Ok(()) };
        let Client { requests, visible, claimed } = &mut self.client;
        let old = self.random.choice(visible.iter()).cloned();
        let find = |tag: &str, mode| Plain::Match(template![tag], mode, Patience::None);
        let call = match (self.random.u8(..6), old) {
            (0, Some(tag)) => find(&visible.take(&tag).unwrap(), Mode::Take),
            (1, Some(tag)) => {
                claimed.extend(visible.take(&tag));
                find(&tag, Mode::Claim { hold_for: Some(Duration::from_secs(60)) })
            }
            _ => {
                visible.insert(format!("t{}", requests.len()));
                Plain::Put(tuple![format!("t{}", requests.len())])
            }
        };
        self.call(owner, Command::Plain(call))
    }

    fn happen(&mut self) -> Result<(), String> {
        let (group, other) = (self.any_group(), self.any_group());
        let some_message = self.random.choice(0..self.network.len());
        let awaited = self.groups[group].mover.as_ref().and_then(|mover| mover.awaits);
        match (self.random.u8(..100), some_message, awaited) {
            (0..20, ..) => self.use_the_space()?,
            (20..30, ..) => {
                let owner = self.owners().first().copied().unwrap_or(group);
                let epoch = self.groups[owner].topology().epoch_of(&space()) + 1;
                self.send(
                    owner,
                    Change::Move { space: space(), epoch, step: Step::Depart { to: id(other) } },
                );
            }
            (30..34, ..) => _ = self.send(other, Change::Learn(self.groups[group].topology())),
            (34..37, ..) => {
                let group = &mut self.groups[group];
                (group.mover, group.has_new_leader) = (None, true);
                group.replica.restart();
            }
            (37..42, _, Some((overdue, _))) => self.answer(overdue, None),
            (42, ..) => {
                if let Some(Migration::Arriving { epoch, .. }) = self.groups[group].migration() {
                    self.send(group, Change::Move { space: space(), epoch, step: Step::Refuse });
                }
            }
            (43..45, Some(lost), _) => _ = self.network.swap_remove(lost),
            (fate, Some(nth), _) => {
                let message = self.network.swap_remove(nth);
                let verdict = self.deliver(&message);
                if fate % 16 > 0 {
                    self.answer(message.id, verdict);
                }
                self.network
                    .extend(self.random.bool().then_some(message).filter(|_| fate % 2 == 0));
            }
            _ => {}
        }
        Ok(())
    }

    fn check_owners(&self) -> Result<(), String> {
        match self.owners()[..] {
            [one, other, ..] => Err(format!("two owners: {one} and {other}")),
            _ => Ok(()),
        }
    }

    /// Nothing fails any more, and every group hears what the others know.
    fn heal(&mut self) -> Result<(), String> {
        let movers = self.groups.iter().filter_map(|group| group.mover.as_ref()?.awaits);
        Vec::from_iter(movers).into_iter().for_each(|(overdue, _)| self.answer(overdue, None));
        for _ in 0..1000 {
            self.run_movers();
            let Some(message) = self.network.pop() else { break };
            let verdict = self.deliver(&message);
            self.answer(message.id, verdict);
            self.check_owners()?;
        }
        for (from, to) in [(1, 0), (2, 0), (0, 1), (0, 2)] {
            let topology = self.groups[from].topology();
            self.groups[to].change(Change::Learn(topology));
        }
        Ok(())
    }

    fn check_the_end(&mut self) -> Result<(), String> {
        let [owner] = self.owners()[..] else { return Err("no owner for good".into()) };
        self.call(owner, Command::Count(template![]))?;
        for (nth, group) in self.groups.iter().enumerate() {
            let has_copy = nth != owner && group.visit(|_| ()).is_some();
            if has_copy
                || group.migration().is_some()
                || group.topology().owner_of(&space()) != Some(id(owner))
            {
                return Err(format!("group {nth} has not let go, or does not know the owner"));
            }
        }
        let report = self.groups[owner].visit(|space| space.engine.report()).unwrap();
        let visible = self.client.visible.iter().map(|tag| (Some(tag.clone()), 1));
        let claimed = report.claims.iter().map(|claim| claim.tuple.tag().unwrap());
        let fences_rise = report.claims.is_sorted_by(|one, next| one.fence < next.fence);
        if report.tags != visible.collect() || !claimed.eq(&self.client.claimed) || !fences_rise {
            return Err(format!("tuples were lost or doubled: {report:?}"));
        }
        Ok(())
    }

    fn run(&mut self, events: usize) -> Result<(), String> {
        for _ in 0..events {
            self.happen()?;
            self.run_movers();
            self.check_owners()?;
        }
        self.heal()?;
        self.check_the_end()
    }
}

/// How many moves succeeded in so many runs, or the first thing that went wrong.
fn simulate(runs: u64, plan: Plan) -> Result<usize, String> {
    let first = seed() * 1_000_000;
    let run = |seed| {
        let mut world = World::new(seed, plan);
        world.run(120).map(|()| world.adoptions).map_err(|fault| format!("run {seed}: {fault}"))
    };
    (first..first + runs).map(run).sum()
}

/// What home and another group have logged in a long run.
pub fn record() -> [Log; 2] {
    let mut world = World::new(2, Stage::after);
    world.run(1500).unwrap();
    [0, 1].map(|group| std::mem::take(&mut world.groups[group].log))
}

#[test]
fn a_space_never_has_two_owners_or_none_for_good_and_loses_nothing() {
    let runs = if std::env::var_os("LONG").is_some() { 100_000 } else { 10_000 };
    let moves = simulate(runs, Stage::after).unwrap();
    println!("{moves} moves in {runs} runs");
    assert!(moves as u64 > runs / 2);
}

#[test]
fn the_simulation_catches_a_source_that_thaws_on_a_timeout() {
    let hasty: Plan = |stage, verdict| match (stage, verdict) {
        (Stage::HandOver, None) => Some(Stage::Thaw),
        _ => stage.after(verdict),
    };
    let fault = simulate(10_000, hasty).unwrap_err();
    assert!(fault.contains("two owners"), "{fault}");
}

#[test]
fn the_simulation_catches_a_source_that_drops_on_a_timeout() {
    let hasty: Plan = |stage, verdict| match (stage, verdict) {
        (Stage::HandOver, None) => Some(Stage::Drop),
        _ => stage.after(verdict),
    };
    let fault = simulate(10_000, hasty).unwrap_err();
    assert!(fault.contains("no owner for good"), "{fault}");
}

/// The target may have served the session since the freeze, and the source knows nothing of that.
#[test]
fn a_space_that_is_taken_back_from_a_lost_target_resumes_no_session() {
    let mut world = World::new(0, Stage::after);
    world.use_the_space().unwrap();
    let home = &mut world.groups[0];
    for step in [Step::Depart { to: id(1) }, Step::Freeze] {
        assert_eq!(home.change(Change::Move { space: space(), epoch: 1, step }), Verdict::Done);
    }
    let mut topology = home.topology();
    topology.groups.get_mut(&id(1)).unwrap().status = Status::Gone;
    home.change(Change::Learn(topology));
    assert_eq!(world.owners(), [0]);
    assert_eq!(world.use_the_space(), Err(format!("hello: {}", Error::LeaseLost)));
}
