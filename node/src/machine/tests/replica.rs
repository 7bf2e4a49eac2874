//! A machine whose clients' connections record what they are sent.

use std::collections::BTreeMap;
use std::mem;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::sync::oneshot;
use tuplespace_core::Result;
use tuplespace_core::engine::{ClientId, Time};
use tuplespace_core::wire::{Outgoing, Reader, Regexes};

use crate::auth::Grant;
use crate::machine::{
    Assembly, Freezing, Input, Peer, Requester, SharedMachine, Snapshot, Submission, TurnEnd,
    Verdict,
};
use crate::memory::Memory;

#[derive(Default)]
struct Recorder {
    responses: Mutex<Vec<Outgoing>>,
    has_ended: Mutex<bool>,
}

impl Peer for Recorder {
    fn send(&self, response: Outgoing) {
        self.responses.lock().unwrap().push(response);
    }

    fn session_ended(&self) {
        *self.has_ended.lock().unwrap() = true;
    }

    fn session_moved(&self) {}
}

pub struct Replica {
    pub machine: Arc<SharedMachine>,
    /// Oldest first.
    connections: Vec<(ClientId, Arc<Recorder>)>,
    pub greetings: Vec<Result<ClientId>>,
    pub verdicts: Vec<Verdict>,
    pub turns: Vec<oneshot::Receiver<Option<TurnEnd>>>,
}

pub fn grant(name: &str) -> Grant {
    Grant { name: name.into(), may_write: true, may_administer: false, spaces: vec![] }
}

pub fn encode(inputs: &[Input]) -> Vec<u8> {
    let mut batch = Vec::new();
    inputs.iter().for_each(|input| input.encode(&mut batch));
    batch
}

pub fn bytes_of(snapshot: Snapshot) -> Vec<u8> {
    let mut bytes = Vec::new();
    snapshot.write_to(&mut bytes).unwrap();
    bytes
}

pub fn read(mut bytes: &[u8]) -> std::io::Result<Snapshot> {
    Snapshot::read_from(&mut bytes, &Regexes::default())
}

impl Replica {
    pub fn new() -> Self {
        Self::with(Memory::unlimited())
    }

    pub fn with(memory: Arc<Memory>) -> Self {
        let machine = SharedMachine::new(memory);
        let (connections, greetings, verdicts, turns) = Default::default();
        Self { machine, connections, greetings, verdicts, turns }
    }

    /// Runs as few jobs as `future` needs.
    pub fn drive<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        loop {
            if let Poll::Ready(result) =
                future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return result;
            }
            assert!(self.run_job(), "it waits for nothing that could happen");
        }
    }

    pub fn run_job(&self) -> bool {
        let has_run = self.machine.run_job();
        self.machine.deliver();
        has_run
    }

    pub fn settle(&self) {
        while self.run_job() {}
    }

    pub fn decode(&self, batch: &[u8]) -> Vec<Input> {
        let mut inputs = Input::decode_all(Reader::stored(batch, &self.machine.regexes)).unwrap();
        self.machine.decode_parts(&mut inputs).unwrap();
        inputs
    }

    /// Applies a batch as a follower does, and leaves the lanes behind.
    pub fn follow(&self, now: Time, batch: &[u8]) {
        let batch = self.decode(batch).into_iter().map(Submission::Input).collect();
        self.drive(self.machine.apply(Some(now), batch));
    }

    /// Applies a batch as the leader does, and leaves the lanes behind.
    pub fn lead(&mut self, now: Time, inputs: Vec<Input>) {
        let (mut hellos, mut verdicts) = (Vec::new(), Vec::new());
        let batch = inputs.into_iter().map(|input| match input {
            Input::Hello(_) => {
                let (recorder, (greeted, greeting)) =
                    (Arc::<Recorder>::default(), oneshot::channel());
                let peer = Arc::downgrade(&recorder);
                hellos.push((recorder, greeting));
                Submission::Hello { input, peer, greeted }
            }
            Input::Requests(client, _) | Input::Assembly(Assembly { client, .. }) => {
                let overview = Some(self.machine.overview(client, &grant("a"), Duration::ZERO));
                let (done, end) = oneshot::channel();
                self.turns.push(end);
                Submission::Requests { input, requester: Requester { overview, done } }
            }
            Input::Change(_) => {
                let (judged, verdict) = oneshot::channel();
                verdicts.push(verdict);
                Submission::Change { input, judged }
            }
            other => Submission::Input(other),
        });
        let batch = batch.collect();
        self.drive(self.machine.apply(Some(now), batch));
        self.verdicts.extend(verdicts.iter_mut().map(|verdict| verdict.try_recv().unwrap()));
        for (recorder, mut greeting) in hellos {
            let client = greeting.try_recv().unwrap().map(|(client, _)| client);
            self.connections.extend(client.clone().ok().map(|client| (client, recorder)));
            self.greetings.push(client);
        }
    }

    /// What each client has been sent since the last call.
    pub fn responses(&mut self) -> BTreeMap<ClientId, Vec<Outgoing>> {
        let mut all = BTreeMap::<_, Vec<_>>::new();
        for (client, recorder) in &self.connections {
            for response in mem::take(&mut *recorder.responses.lock().unwrap()) {
                all.entry(*client).or_default().push(response);
            }
        }
        all
    }

    /// Those who have been told since the last call that their session has ended.
    pub fn ended(&self) -> Vec<ClientId> {
        let has_ended = |recorder: &Recorder| mem::take(&mut *recorder.has_ended.lock().unwrap());
        self.connections
            .iter()
            .filter(|(_, recorder)| has_ended(recorder))
            .map(|(client, _)| *client)
            .collect()
    }

    pub fn finish(&self, freezing: Freezing) -> Snapshot {
        self.drive(freezing.copied()).unwrap().finish()
    }

    pub fn snapshot(&self) -> Snapshot {
        self.finish(self.machine.freeze())
    }

    pub fn stored(&self) -> Vec<u8> {
        bytes_of(self.snapshot())
    }

    /// Puts a copy from a snapshot in the machine's place, with the same connections.
    pub fn restart(&self) {
        self.machine.replace(read(&self.stored()).unwrap().thaw(&self.machine.memory));
        for (client, recorder) in &self.connections {
            let (client, peer) = (*client, Arc::downgrade(recorder));
            self.drive(self.machine.visit(client, move |space| {
                space.sessions.entry(client).and_modify(|session| session.peer = Some(peer));
            }));
        }
    }
}
