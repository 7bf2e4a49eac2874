//! Sessions on a virtual clock.

use std::collections::BTreeMap;
use std::time::Duration;

use tuplespace_core::engine::*;
use tuplespace_core::wire::{Action, Beat, Features, Hello, Reader, Regexes, Request, Response};
use tuplespace_core::{Error, Limit, Limits, Matcher, Result, Tuple, template, tuple};

use super::replica::{Replica, bytes_of, encode, grant, read};
use crate::machine::session::Call;
use crate::machine::{Assembly, Input, Part, Snapshot};
use crate::memory::Use;

const LEASE: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_nanos(1);

struct Rig {
    replica: Replica,
    now: Time,
    last_number: u64,
    /// The latest reply to each call, and whether it was an offer.
    replies: BTreeMap<u64, (bool, Result<Reply>)>,
}

fn run(step: Step, patience: Patience) -> Command {
    Command::Run { steps: vec![step], patience }
}

fn matching(query: impl Into<Query>, mode: Mode) -> Step {
    Step::guard(Guard::Match(query.into(), mode))
}

fn putting(tuple: Tuple, options: PutOptions) -> Step {
    Step { puts: vec![Put { body: Body::Whole(tuple), options }], ..Step::default() }
}

fn tuples_of(reply: Result<Reply>) -> Vec<Tuple> {
    match reply {
        Ok(Reply::Fired(fired)) => fired.matches.into_iter().map(|each| each.tuple).collect(),
        Ok(Reply::NoMatch) => Vec::new(),
        other => panic!("unexpected {other:?}"),
    }
}

fn responses_in(mut frames: &[u8]) -> impl Iterator<Item = Response> {
    std::iter::from_fn(move || {
        let (len, rest) = frames.split_first_chunk()?;
        let frame;
        (frame, frames) = rest.split_at(u32::from_le_bytes(*len) as usize);
        Some(Response::decode(frame, &Regexes::default()).unwrap())
    })
}

fn call(command: Command) -> Action {
    Action::Call { label: None, command }
}

fn put() -> Action {
    call(run(putting(tuple!["t"], PutOptions::default()), Patience::None))
}

fn wait_for(mode: Mode) -> Action {
    call(run(matching(template!["t"], mode), Patience::Forever))
}

fn hello(name: &str, token: u128, space: &str, resume: bool) -> Result<Input> {
    let (space, process, features) = (space.into(), String::new(), Features::ALL);
    let hello = Hello { token, resume, space, lease: LEASE, process, cluster: None, features };
    Input::hello(&hello, &grant(name), "")
}

impl Rig {
    fn new() -> Self {
        let (mut replica, now) = (Replica::new(), Time::default());
        let settings = Input::Settings { limits: Limits::default().waiters(10), fence_floor: 0 };
        replica.lead(now, vec![settings, Input::Rules(Rules::LATEST)]);
        Self { replica, now, last_number: 0, replies: BTreeMap::new() }
    }

    /// Each input goes through its stored form, and the machine through a snapshot after it.
    fn apply(&mut self, input: Input) -> Option<Result<ClientId>> {
        let replica = &mut self.replica;
        let input =
            if input.only_probes() { input } else { replica.decode(&encode(&[input])).remove(0) };
        replica.lead(self.now, vec![input]);
        replica.settle();
        replica.lead(self.now, replica.machine.chores());
        replica.settle();
        let snapshot = replica.snapshot();
        if snapshot
            .clients
            .values()
            .flat_map(|(_, session)| session)
            .all(|session| session.weight < 4 << 20)
        {
            replica.restart();
        }
        for (client, responses) in replica.responses() {
            for mut outgoing in responses {
                let mut frames = Vec::new();
                assert!(outgoing.write_frame(&mut frames));
                for response in responses_in(&frames) {
                    let Response::Reply { number, is_offer, answer, tuples } = response else {
                        continue;
                    };
                    let reply = answer.map(|answer| {
                        answer.into_reply(CallId { client, number }, tuples).unwrap()
                    });
                    self.replies.insert(number, (is_offer, reply));
                }
            }
        }
        replica.greetings.pop()
    }

    fn hello(&mut self, name: &str, space: &str, resume: bool) -> Result<ClientId> {
        self.apply(hello(name, 1, space, resume)?).unwrap()
    }

    fn open<const N: usize>(&mut self, names: [&str; N]) -> [ClientId; N] {
        names.map(|name| self.hello(name, "s", false).unwrap())
    }

    fn send_as(&mut self, client: ClientId, number: u64, action: Action) {
        let request = Request::decode(&action.to_frame(number)[4..], client).unwrap();
        self.apply(Input::Requests(client, vec![request]));
    }

    fn send(&mut self, client: ClientId, action: Action) -> u64 {
        self.last_number += 1;
        self.send_as(client, self.last_number, action);
        self.last_number
    }

    fn ask(&mut self, client: ClientId, action: Action) -> Result<Reply> {
        let number = self.send(client, action);
        self.replies[&number].1.clone()
    }

    fn count(&mut self, client: ClientId) -> usize {
        let Ok(Reply::Count(count)) = self.ask(client, call(Command::Count(template!["t"]))) else {
            panic!()
        };
        count
    }

    /// Lets a whole lease pass, in which only the `living` beat.
    fn outlive(&mut self, living: &[ClientId]) {
        for time in [LEASE - TICK, TICK] {
            self.now = self.now.plus(time);
            self.apply(Input::Beat(ClientId(0), Beat::default()));
            living.iter().for_each(|client| _ = self.apply(Input::Beat(*client, Beat::default())));
        }
    }

    fn claim_of(&self, number: u64) -> (ClaimId, u64, u32) {
        let Ok(Reply::Fired(fired)) = &self.replies[&number].1 else { panic!() };
        let Grip::Claimed { id, fence, attempt } = fired.matches[0].grip else { panic!() };
        (id, fence, attempt)
    }
}

#[test]
fn t3_a_repeated_request_happens_once_and_its_reply_is_sent_again_until_acknowledged() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let (first, _, take) =
        (rig.send(client, put()), rig.send(client, put()), rig.send(client, wait_for(Mode::Take)));
    rig.apply(Input::Beat(client, Beat(vec![first])));
    rig.replies.clear();
    assert_eq!(rig.hello("a", "s", true), Ok(client));
    rig.send_as(client, first, put());
    rig.send_as(client, take, wait_for(Mode::Take));
    assert_eq!(Vec::from_iter(rig.replies.keys().copied()), [first + 1, take]);
    assert_eq!(
        (tuples_of(rig.replies[&take].1.clone()), rig.count(client)),
        (vec![tuple!["t"]], 1)
    );
}

#[test]
fn t2_an_offer_goes_back_with_the_lease_unless_it_was_confirmed() {
    let mut rig = Rig::new();
    let [dead, confirming, putter] = rig.open(["a", "b", "c"]);
    let takes = [dead, confirming].map(|client| rig.send(client, wait_for(Mode::Take)));
    let claim = rig.send(dead, wait_for(Mode::Claim { hold_for: None }));
    (0..3).for_each(|_| _ = rig.send(putter, put()));
    assert!([takes[0], takes[1], claim].iter().all(|number| rig.replies[number].0));
    rig.apply(Input::Beat(dead, Beat(vec![takes[0]])));
    assert_eq!(rig.ask(confirming, Action::Confirm(takes[1])), Ok(Reply::Done));
    rig.outlive(&[putter]);
    assert_eq!(rig.count(putter), 2);
    for _ in 0..2 {
        let number = rig.send(putter, wait_for(Mode::Claim { hold_for: None }));
        assert_eq!(rig.claim_of(number).2, 1);
    }
}

#[test]
fn l1_a_waiter_whose_lease_ends_with_the_holders_is_not_granted() {
    let mut rig = Rig::new();
    let [holder, waiter, witness] = rig.open(["a", "b", "c"]);
    rig.send(holder, put());
    rig.send(holder, wait_for(Mode::Claim { hold_for: None }));
    let effects = putting(tuple!["granted"], PutOptions::default());
    let step = Step { guards: matching(template!["t"], Mode::Take).guards, ..effects };
    let queued = rig.send(waiter, call(run(step, Patience::Forever)));
    rig.outlive(&[witness]);
    assert!(!rig.replies.contains_key(&queued) && rig.count(witness) == 1);
    assert_eq!(rig.hello("b", "s", true), Err(Error::LeaseLost));
}

#[test]
fn one_client_cannot_touch_what_another_holds_even_knowing_its_numbers_and_token() {
    let mut rig = Rig::new();
    let [owner, other] = rig.open(["a", "b"]);
    rig.send(owner, put());
    let claimed = rig.send(owner, wait_for(Mode::Claim { hold_for: None }));
    let (claim, parked) = (rig.claim_of(claimed).0, rig.send(owner, wait_for(Mode::Take)));
    let complete = run(Step::guard(Guard::Complete(claim)), Patience::None);
    for command in [complete.clone(), Command::Release(claim), Command::Extend(claim, TICK)] {
        assert_eq!(rig.ask(other, call(command)), Err(Error::ClaimLost));
    }
    rig.send(other, Action::Abandon(parked));
    rig.send(other, Action::Abandon(claimed));
    assert_eq!(rig.hello("c", "s", true), Err(Error::LeaseLost));
    assert!(rig.ask(owner, call(complete)).is_ok());
    rig.send(other, put());
    assert!(
        rig.ask(other, Action::Confirm(parked)).is_err()
            && rig.ask(owner, Action::Confirm(parked)).is_ok()
    );
}

#[test]
fn spaces_share_nothing_and_an_unused_one_is_dropped_without_lowering_its_fences() {
    let mut rig = Rig::new();
    let elsewhere = rig.hello("b", "other", false).unwrap();
    let fences = [(); 2].map(|()| {
        let [client] = rig.open(["a"]);
        rig.send(client, put());
        assert_eq!(rig.count(elsewhere), 0);
        let claimed = rig.send(client, wait_for(Mode::Claim { hold_for: None }));
        let (claim, fence, _) = rig.claim_of(claimed);
        rig.send(client, call(run(Step::guard(Guard::Complete(claim)), Patience::None)));
        rig.send(client, Action::Goodbye);
        fence
    });
    assert!(fences[0] < fences[1]);
    rig.outlive(&[]);
    rig.replica.machine.change(|machine| {
        assert!(machine.spaces.is_empty() && machine.leases.is_empty() && machine.keys.is_empty());
        assert_eq!(machine.next_deadline(), Time::NEVER);
    });
}

#[test]
fn a_client_that_never_acknowledges_is_refused_and_then_ended() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    rig.send(
        client,
        call(run(putting(tuple![vec![0u8; 8_000_000]], PutOptions::default()), Patience::None)),
    );
    let read = || call(run(matching(template![_], Mode::Read), Patience::Forever));
    let served = (0..100).take_while(|_| rig.ask(client, read()).is_ok()).count();
    assert_eq!((served, rig.ask(client, read())), (34, Err(Limit::ClientBytes.into())));
    (0..100).for_each(|_| _ = rig.send(client, read()));
    assert_eq!(rig.hello("a", "s", true), Err(Error::LeaseLost));
}

#[test]
fn t1_a_large_take_is_only_offered_so_a_client_that_leaves_before_it_arrives_loses_nothing() {
    let mut rig = Rig::new();
    let [taker, other] = rig.open(["a", "b"]);
    let large = tuple![vec![0u8; 2 << 20]];
    rig.send(other, call(run(putting(large.clone(), PutOptions::default()), Patience::None)));
    let take = call(run(matching(template![_], Mode::Take), Patience::None));
    rig.send(taker, take.clone());
    rig.outlive(&[other]);
    assert!(tuples_of(rig.ask(other, take)) == [large]);
}

#[test]
fn open_watches_count_against_their_client_until_they_end() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let watch = || call(Command::Watch(template![vec![0u8; 8_000_000]]));
    let opened = Vec::from_iter((0..50).map_while(|_| rig.ask(client, watch()).ok()));
    assert_eq!(opened.len(), 34);
    let Reply::Opened(first) = opened[0] else { panic!() };
    rig.send(client, call(Command::Unwatch(first)));
    assert!(rig.ask(client, watch()).is_ok());
}

#[test]
fn a_probe_leaves_no_trace() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    rig.send(client, put());
    let before = rig.replica.stored();
    let read = run(matching(template!["t"], Mode::Read), Patience::None);
    for command in [read, Command::Count(template![_]), Command::Inspect, Command::Status] {
        assert!(rig.ask(client, call(command)).is_ok());
    }
    assert_eq!(rig.replica.stored(), before);
}

#[test]
fn a_snapshot_is_of_its_instant_even_if_its_space_is_dropped_and_made_again() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    (0..5).for_each(|_| _ = rig.send(client, put()));
    let (expected, mut replica) = (rig.replica.stored(), rig.replica);
    let freezing = replica.machine.freeze();
    assert!(replica.run_job());
    let request = |client, number, action: Action| {
        Input::Requests(
            client,
            vec![Request::decode(&action.to_frame(number)[4..], client).unwrap()],
        )
    };
    let take_all = call(Command::TakeMany { query: template![_].into(), limit: 9 });
    let other = || call(run(putting(tuple!["t", 2], PutOptions::default()), Patience::None));
    let dropping = Input::Tidy { sessions: vec![client], spaces: vec![("s".into(), 0)] };
    let inputs = [
        request(client, 10, take_all),
        request(client, 11, Action::Goodbye),
        dropping,
        hello("a", 2, "s", false).unwrap(),
    ];
    let refill = (1..9).map(|number| request(ClientId(2), number, other()));
    replica.lead(rig.now, inputs.into_iter().chain(refill).collect());
    assert_eq!(bytes_of(replica.finish(freezing)), expected);
}

#[test]
fn a_deserted_snapshot_is_what_is_left_when_every_lease_has_ended() {
    let mut rig = Rig::new();
    let [holder, taker] = rig.open(["a", "b"]);
    let claim = || wait_for(Mode::Claim { hold_for: None });
    for action in [claim(), wait_for(Mode::Take)] {
        rig.send(taker, action);
    }
    (0..4).for_each(|_| _ = rig.send(holder, put()));
    rig.send(holder, claim());
    let Ok(Reply::Opened(lease)) = rig.ask(holder, call(Command::OpenLease)) else { panic!() };
    let leased = PutOptions {
        owner: Some(tuplespace_core::engine::Owner::Lease(lease)),
        ..PutOptions::default()
    };
    rig.send(holder, call(run(putting(tuple!["leased"], leased), Patience::None)));
    let mut deserted = rig.replica.snapshot().deserted().unwrap();
    rig.outlive(&[]);
    deserted.now = rig.now;
    assert_eq!((deserted.tuples(), bytes_of(deserted)), (4, rig.replica.stored()));
}

#[test]
fn no_damage_to_a_snapshot_makes_restoring_it_panic() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let delayed = PutOptions { delay: LEASE, ttl: Some(LEASE), ..PutOptions::default() };
    rig.send(client, wait_for(Mode::Take));
    (0..3).for_each(|_| _ = rig.send(client, put()));
    (0..2).for_each(|_| {
        _ = rig.send(client, call(run(putting(tuple![1], delayed.clone()), Patience::None)))
    });
    rig.send(client, wait_for(Mode::Claim { hold_for: Some(LEASE) }));
    let number = rig.send(client, wait_for(Mode::Claim { hold_for: None }));
    let claim = tuplespace_core::engine::ClaimId { call: CallId { client, number }, index: 0 };
    assert_eq!(rig.ask(client, call(Command::Rest(claim, LEASE))), Ok(Reply::Done));
    let (intact, mut restored) = (rig.replica.stored(), 0);
    for (at, bit) in (0..intact.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut bytes = intact.clone();
        bytes[at] ^= 1 << bit;
        if let Some(snapshot) = read(&bytes).ok().and_then(Snapshot::deserted) {
            restored += 1;
            rig.replica.machine.replace(snapshot.thaw(&rig.replica.machine.memory));
            rig.replica.follow(Time(u64::MAX - 1), &[]);
            rig.replica.settle();
        }
    }
    assert!((1..8 * intact.len()).contains(&restored));
}

#[test]
fn a_replica_that_sees_no_probes_defers_the_same_requests() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let large = putting(tuple![vec![0u8; 6 << 20]], PutOptions::default());
    rig.send(client, call(run(large, Patience::None)));
    let follower = Replica::new();
    follower.machine.replace(rig.replica.snapshot().thaw(&follower.machine.memory));
    let requests = Vec::from_iter((10..30).map(|number| {
        let patience = if number % 4 == 0 { Patience::Forever } else { Patience::None };
        let frame = call(run(matching(template![_], Mode::Read), patience)).to_frame(number);
        Request::decode(&frame[4..], client).unwrap()
    }));
    let inputs = vec![Input::Requests(client, requests)];
    follower.follow(rig.now, &encode(&inputs));
    rig.replica.lead(rig.now, inputs);
    rig.replica.settle();
    let rest = rig.replica.turns.pop().unwrap().try_recv().unwrap().unwrap().deferred;
    let numbers = Vec::from_iter(rest.iter().map(|request| request.number));
    assert_eq!(numbers, [14, 15, 17, 18, 19, 21, 22, 23, 24, 25, 26, 27, 28, 29]);
    assert!(follower.stored() == rig.replica.stored());
}

#[test]
fn n9_a_regex_is_compiled_and_charged_once_for_any_number_of_calls() {
    let mut rig = Rig::new();
    rig.apply(Input::Settings { limits: Limits::default(), fence_floor: 0 });
    let [client] = rig.open(["a"]);
    let take =
        run(matching(template![Matcher::regex("^never").unwrap()], Mode::Take), Patience::Forever);
    let regexes = &rig.replica.machine.regexes;
    let requests = (1..=1000).map(|number| {
        let frame = call(take.clone()).to_frame(number);
        let reader = Reader::sent(&frame[4..], client, u64::MAX, regexes);
        Request::read_from(if number == 1 { reader } else { reader.quick() }).unwrap()
    });
    let requests = requests.collect();
    rig.last_number = 1000;
    rig.apply(Input::Requests(client, requests));
    assert!(rig.replies.is_empty() && rig.ask(client, put()).is_ok());
    assert!(rig.replica.machine.memory.of(Use::Clients) < 4 << 20);
}

#[test]
fn n9_a_client_at_its_limit_can_still_finish_its_work_and_await_a_loss() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    (0..2).for_each(|_| _ = rig.send(client, put()));
    let claimed = rig.send(client, wait_for(Mode::Claim { hold_for: None }));
    let claim = rig.claim_of(claimed).0;
    let watch = || call(Command::Watch(template![vec![0u8; 8_000_000]]));
    while rig.ask(client, watch()).is_ok() {}
    assert_eq!(rig.ask(client, put()), Err(Limit::ClientBytes.into()));

    let loss =
        Step { guards: vec![Guard::Holds(Held::Claim(claim)), Guard::Never], ..Step::default() };
    let awaited = Vec::from_iter(
        (0..25).map(|_| rig.send(client, call(run(loss.clone(), Patience::Forever)))),
    );
    assert!(awaited.iter().all(|number| !rig.replies.contains_key(number)));
    let mut finish = putting(tuple!["result"], PutOptions::default());
    finish.guards = vec![Guard::Match(template!["t"].into(), Mode::Take), Guard::Complete(claim)];
    assert_eq!(tuples_of(rig.ask(client, call(run(finish, Patience::None)))), [tuple!["t"]]);
    let deferred = putting(tuple!["back"], PutOptions { overdraw: true, ..PutOptions::default() });
    assert!(rig.ask(client, call(run(deferred, Patience::None))).is_ok());
}

#[test]
fn a_repeat_that_is_refused_unread_gets_the_refusal_only_if_it_was_a_probe() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let numbers =
        [call(Command::Count(template![_])), put()].map(|action| rig.send(client, action));
    rig.replies.clear();
    let refused =
        |number: u64| Request::refused(&[number as u8], Limit::NodeMemory.into()).unwrap();
    rig.apply(Input::Requests(client, numbers.map(refused).into()));
    assert_eq!(Vec::from_iter(rig.replies), [(numbers[0], (false, Err(Limit::NodeMemory.into())))]);
}

#[test]
fn a_backup_has_nothing_that_format_1_lacks() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let many = Step { puts: vec![tuple!["t"].into(); 2000], ..Step::default() };
    rig.send(client, call(run(many, Patience::None)));
    rig.send(client, call(Command::Watch(template!["t"])));
    rig.apply(Input::Requests(
        client,
        vec![Request::refused(&[9], Limit::NodeMemory.into()).unwrap()],
    ));
    let is_newer = |snapshot: Snapshot| {
        let mut calls = snapshot
            .clients
            .values()
            .flat_map(|(_, session)| session)
            .flat_map(|session| session.calls());
        let mut watches = snapshot.spaces.values().flat_map(|image| &image.watches);
        [
            snapshot.format() > 1,
            calls.any(|(_, call)| matches!(call, Call::Answered(Err(_)))),
            watches.any(|(_, watch)| watch.unlisted.is_some()),
        ]
    };
    assert_eq!(is_newer(rig.replica.snapshot()), [true; 3]);
    assert_eq!(is_newer(rig.replica.snapshot().for_backup()), [false; 3]);
}

#[test]
fn an_evicted_holder_is_told_and_keeps_its_claim_until_its_goodbye_or_the_end_of_its_lease() {
    for says_goodbye in [true, false] {
        let mut rig = Rig::new();
        let [holder, next, admin] = rig.open(["a", "b", "c"]);
        let stranger = rig.hello("d", "other", false).unwrap();
        let claim = || wait_for(Mode::Claim { hold_for: None });
        rig.send(holder, put());
        rig.send(holder, claim());
        let (blocked, waiting) = (rig.send(holder, wait_for(Mode::Read)), rig.send(next, claim()));
        rig.send(stranger, call(Command::Evict(holder.0)));
        assert!(!rig.replies.contains_key(&blocked));
        assert_eq!(rig.ask(admin, call(Command::Evict(holder.0))), Ok(Reply::Done));
        assert_eq!(rig.replies[&blocked].1, Err(Error::LeaseLost));
        assert_eq!(rig.ask(holder, put()), Err(Error::LeaseLost));
        assert_eq!(rig.ask(holder, call(Command::Tags)), Err(Error::LeaseLost));
        assert_eq!(rig.hello("a", "s", true), Err(Error::LeaseLost));
        assert!(!rig.replies.contains_key(&waiting));
        if says_goodbye {
            rig.send(holder, Action::Goodbye);
        } else {
            rig.outlive(&[holder, next]);
        }
        assert_eq!(tuples_of(rig.replies[&waiting].1.clone()), [tuple!["t"]]);
    }
}

#[test]
fn a_backup_keeps_keys_and_rests_in_format_1() {
    let mut rig = Rig::new();
    let [client] = rig.open(["a"]);
    let unique = |key: &str, delay| {
        let step = Box::new(putting(tuple!["t"], PutOptions { delay, ..PutOptions::default() }));
        call(Command::PutUnique { key: key.into(), step })
    };
    let keys = [("rests", 0), ("claimed", 0), ("visible", 0), ("delayed", 9)];
    keys.iter().for_each(|(key, leases)| _ = rig.send(client, unique(key, LEASE * *leases)));
    let [number, _] = [(); 2].map(|()| rig.send(client, wait_for(Mode::Claim { hold_for: None })));
    let claim = tuplespace_core::engine::ClaimId { call: CallId { client, number }, index: 0 };
    rig.send(client, call(Command::Rest(claim, 9 * LEASE)));
    let backup = read(&bytes_of(rig.replica.snapshot().for_backup())).unwrap();
    assert_eq!(backup.format(), 1);
    rig.replica.machine.replace(backup.deserted().unwrap().thaw(&rig.replica.machine.memory));
    rig.apply(Input::Rules(Rules::LATEST));
    let [client] = rig.open(["b"]);
    for (key, _) in keys {
        assert_eq!(rig.ask(client, unique(key, Duration::ZERO)), Ok(Reply::NoMatch), "{key}");
    }
    let tags = Reply::Page { tuples: vec![tuple!["t", 2, 0, 2]], next: 0 };
    assert_eq!(rig.ask(client, call(Command::Tags)), Ok(tags));
}

#[test]
fn a_turn_in_parts_counts_once_and_only_if_its_client_has_not_connected_anew() {
    for connects_anew in [false, true] {
        let mut rig = Rig::new();
        let [client, other] = rig.open(["a", "b"]);
        let request = Request::decode(&put().to_frame(1)[4..], client).unwrap();
        let stored = encode(&[Input::Requests(client, vec![request])]);
        for (nth, bytes) in stored.chunks(4).enumerate() {
            let part =
                |turn, is_first| Input::Part(Part { client, turn, is_first, bytes: bytes.into() });
            rig.apply(part(7, nth == 0));
            // From a connection that has been replaced.
            rig.apply(part(6, false));
        }
        if connects_anew {
            rig.hello("a", "s", true).unwrap();
        }
        for turn in [6, 7, 7] {
            rig.apply(Input::Assembly(Assembly { client, turn, requests: Vec::new() }));
        }
        let count = rig.ask(other, call(Command::Count(template!["t"])));
        assert_eq!(count, Ok(Reply::Count((!connects_anew).into())));
        assert!(rig.replica.snapshot().staged.is_empty());
    }
}
