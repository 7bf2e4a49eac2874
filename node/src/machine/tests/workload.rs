//! Random batches from clients in a few spaces, under limits so tight that each is often met.

use std::time::Duration;

use fastrand::Rng;
use tuplespace_core::engine::{
    CallId, ClaimId, ClientId, Command, Count, Guard, Mode, Owner, Patience, Put, PutOptions, Room,
    Step, Time,
};
use tuplespace_core::wire::{Action, Beat, Request};
use tuplespace_core::{Limits, Template, Tuple, Value, tuple};

use crate::auth::Revocation;
use crate::machine::{Admitted, Assembly, Input, Part};

const TEMPLATES: [&str; 7] = [
    r#"("a", ?)"#,
    r#"("b", ?int)"#,
    r#"("a", 1)"#,
    r#"("a" | "b", 2..)"#,
    "(/^[bc]/, ?)",
    r#"("large", ?)"#,
    r#"("many", ?)"#,
];

pub struct Workload {
    random: Rng,
    now: Time,
    /// Each with the commands that it has sent, whose numbers count from 1.
    clients: Vec<(ClientId, Vec<Option<Command>>)>,
    /// What is left of the turns that go in parts, each in reverse.
    in_parts: Vec<Vec<Input>>,
}

impl Workload {
    pub fn new(seed: u64) -> Self {
        Self {
            random: Rng::with_seed(seed),
            now: Time::default(),
            clients: Vec::new(),
            in_parts: Vec::new(),
        }
    }

    pub fn greeted(&mut self, client: ClientId) {
        if self.clients.iter().all(|(known, _)| *known != client) {
            self.clients.push((client, Vec::new()));
        }
    }

    pub fn ended(&mut self, client: ClientId) {
        self.clients.retain(|(known, _)| *known != client);
    }

    /// With what a leader that is short of memory adds in format 2.
    fn next_cramped_batch(&mut self) -> (Time, Vec<Input>) {
        let (now, mut inputs) = self.next_batch();
        for input in &mut inputs {
            let Input::Requests(_, requests) = input else { continue };
            for request in requests {
                let [tuples, holdings] = [(); 2].map(|()| self.random.u8(..10) > 0);
                request.room = Room { tuples, holdings };
            }
        }
        if self.random.u8(..30) == 0 {
            let space = format!("s{}", self.random.u8(..4))[..].into();
            inputs.push(Input::Shed { space, keep: self.random.u64(..2_000) });
        }
        (now, inputs)
    }

    /// With what format 3 adds. An assembly's requests are yet to be decoded.
    pub fn next_batch_with_parts(&mut self) -> (Time, Vec<Input>) {
        let (now, mut inputs) = self.next_cramped_batch();
        if self.random.u8(..4) == 0
            && let Some(Input::Requests(client, requests)) = inputs.last()
        {
            let (client, turn, mut stored) = (*client, self.random.u64(..), Vec::new());
            Input::encode_requests(client, requests, &mut stored);
            let parts = stored.chunks(stored.len() / 2 + 1).enumerate().map(|(nth, bytes)| {
                Input::Part(Part { client, turn, is_first: nth == 0, bytes: bytes.into() })
            });
            let assembly = Input::Assembly(Assembly { client, turn, requests: Vec::new() });
            self.in_parts.push(parts.chain([assembly]).rev().collect());
            inputs.pop();
        }
        inputs.extend(self.in_parts.iter_mut().filter_map(Vec::pop));
        self.in_parts.retain(|rest| !rest.is_empty());
        if self.random.u8(..200) == 0 {
            let kind = [Revocation::Serial, Revocation::Name][self.random.usize(..2)];
            inputs.push(Input::Revoke(kind(format!("{:x}", self.random.u8(..)))));
        }
        (now, inputs)
    }

    fn next_batch(&mut self) -> (Time, Vec<Input>) {
        let is_first = self.now == Time::default();
        self.now = self.now.plus(self.time().max(Duration::from_nanos(is_first.into())));
        let inputs = (0..self.random.usize(1..5)).map(|nth| self.input(is_first && nth == 0));
        let inputs = inputs.collect();
        (self.now, inputs)
    }

    fn time(&mut self) -> Duration {
        Duration::from_millis(10 * self.random.u64(..4))
    }

    fn input(&mut self, is_first: bool) -> Input {
        let (random, known) = (&mut self.random, self.clients.len());
        match random.u8(..100) {
            kind if is_first || kind == 0 => {
                let limits = Limits::default().space_bytes(random.u64(1_000..1_000_000));
                let limits = limits.waiters(6).watches(3).watch_backlog_bytes(2_000);
                Input::Settings { limits, fence_floor: random.u64(..200) }
            }
            kind if known < 3 || kind < 5 => Input::Hello(Box::new(Admitted {
                key: ("name".into(), random.u128(..12)),
                resume: random.u8(..4) == 0,
                space: format!("s{}", random.u8(..4))[..].into(),
                lease: Duration::from_millis(random.u64(100..2_000)),
                label: "label".into(),
            })),
            ..25 => {
                let (client, sent) = &self.clients[random.usize(..known)];
                let acks = (1..=sent.len() as u64).filter(|_| random.bool());
                Input::Beat(*client, Beat(acks.collect()))
            }
            _ => {
                let nth = random.usize(..known);
                let requests = (0..self.random.usize(1..4)).map(|_| self.request(nth)).collect();
                Input::Requests(self.clients[nth].0, requests)
            }
        }
    }

    fn request(&mut self, nth: usize) -> Request {
        let any = self.recent(nth, |_| true).number;
        let action = match self.random.u8(..100) {
            ..3 => Action::Goodbye,
            3..12 => Action::Confirm(any),
            12..20 => Action::Abandon(any),
            _ => Action::Call { label: None, command: self.command(nth) },
        };
        let (client, sent) = &mut self.clients[nth];
        let is_repeat = !sent.is_empty() && self.random.u8(..30) == 0;
        if !is_repeat {
            sent.push(match &action {
                Action::Call { command, .. } => Some(command.clone()),
                _ => None,
            });
        }
        Request::decode(&action.to_frame(sent.len() as u64)[4..], *client).unwrap()
    }

    /// One of the client's latest calls that are `wanted`.
    fn recent(&mut self, nth: usize, wanted: fn(&Command) -> bool) -> CallId {
        let (client, sent) = &self.clients[nth];
        let numbers = (1..).zip(sent).filter(|(_, sent)| sent.as_ref().is_some_and(wanted));
        let numbers = Vec::from_iter(numbers.map(|(number, _)| number));
        let latest = &numbers[numbers.len().saturating_sub(3)..];
        CallId { client: *client, number: self.random.choice(latest).copied().unwrap_or(0) }
    }

    fn command(&mut self, nth: usize) -> Command {
        let is_claim = |command: &Command| {
            format!("{command:?}").contains("hold_for")
                || matches!(command, Command::ClaimDelayed { .. })
        };
        let claim = ClaimId { call: self.recent(nth, is_claim), index: 0 };
        let lease = self.recent(nth, |command| *command == Command::OpenLease);
        let watch = self.recent(nth, |command| matches!(command, Command::Watch(_)));
        let patience = [Patience::None, Patience::For(self.time()), Patience::Forever];
        let patience = patience[self.random.usize(..3)];
        match self.random.u8(..47) {
            40 | 41 => Command::Rest(claim, 4 * self.time()),
            42 => Command::Unclaim(claim),
            43 | 44 => {
                let put = Put {
                    options: PutOptions { delay: self.time(), ..PutOptions::default() },
                    ..tuple!["a", 1].into()
                };
                let step = Box::new(Step { puts: vec![put], ..Step::default() });
                Command::PutUnique { key: self.random.u8(..3).to_string().into(), step }
            }
            45 => Command::ClaimDelayed { template: self.template(), from: 0 },
            46 if self.random.bool() => Command::Purge,
            46 => Command::Evict(self.clients[self.random.usize(..self.clients.len())].0.0),
            0 => Command::TakeMany { query: self.template().least(1), limit: 3 },
            1 => Command::TakeMany { query: Template::any().into(), limit: 2_000 },
            2 => Command::Release(claim),
            3 => Command::Extend(claim, self.time()),
            4 => Command::OpenLease,
            5 => Command::EndLease(lease),
            6 | 7 => Command::Watch(self.template()),
            8 => Command::Unwatch(watch),
            9..13 => Command::NextEvents { watch, seen: self.random.u64(..8).pow(4), patience },
            _ => {
                let steps = (0..self.random.usize(1..3)).map(|_| self.step(claim, lease));
                Command::Run { steps: steps.collect(), patience }
            }
        }
    }

    fn step(&mut self, claim: ClaimId, lease: CallId) -> Step {
        let mut step = Step::default();
        for _ in 0..self.random.u8(..3) {
            let template = self.template();
            step.guards.push(match self.random.u8(..8) {
                0 => Guard::Count(Count { template, min: 0, below: Some(2) }),
                1 => Guard::Complete(claim),
                2 => Guard::Match(template.into(), Mode::Read),
                3 => Guard::Match(template.into(), Mode::Claim { hold_for: None }),
                4 | 5 => Guard::Match(template.into(), Mode::Claim { hold_for: Some(self.time()) }),
                _ => Guard::Match(template.into(), Mode::Take),
            });
        }
        if step.guards.is_empty() || self.random.u8(..4) == 0 {
            let mut options = PutOptions::default();
            match self.random.u8(..8) {
                0 => options.ttl = Some(self.time()),
                1 => options.delay = self.time(),
                2 => options.owner = Some(Owner::Lease(lease)),
                _ => {}
            }
            let put = |tuple| Put { options: options.clone(), ..Put::from(tuple) };
            step.puts = self.tuples().into_iter().map(put).collect();
        }
        step
    }

    fn template(&mut self) -> Template {
        let among = if self.random.bool() { 2 } else { TEMPLATES.len() };
        TEMPLATES[self.random.usize(..among)].parse().unwrap()
    }

    fn tuples(&mut self) -> Vec<Tuple> {
        match self.random.u16(..1000) {
            // Few on the wire, and many in weight.
            ..3 => vec![tuple!["large", Tuple::from(vec![Value::Null; 15_000])]],
            3..6 => (0..1_100).map(|n| tuple!["many", n % 9]).collect(),
            _ => vec![tuple![["a", "b", "c"][self.random.usize(..3)], self.random.i64(0..4)]],
        }
    }
}
