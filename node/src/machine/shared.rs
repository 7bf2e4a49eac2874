//! The machine as a node's tasks and threads share it.
//!
//! Its lock is only ever held for a moment. The lanes' jobs run outside it, on whichever thread calls
//! [`run_job`](SharedMachine::run_job).

use std::convert::Infallible;
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, oneshot, watch};
use tuplespace_core::engine::{ClientId, Extent, Rules, Time, events_in};
use tuplespace_core::wire::{Read, Regexes};
use tuplespace_core::{Limits, Text};

use super::input::Output;
use super::lanes::Job;
use super::lanes::LaneId;
use super::probe::Overview;
use super::{
    Change, Freezing, Input, Machine, Ownership, Snapshot, Space, Stats, Submission, Usage,
};
use crate::auth::{Grant, Revocations};
use crate::memory::Memory;
use crate::threads::lock;

/// How far a replica's lanes may fall behind what it has read of the log.
const MAX_BACKLOG: u64 = 64 << 20;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct SharedMachine {
    /// With how often it has been replaced.
    machine: Mutex<(Machine, u64)>,
    pub memory: Arc<Memory>,
    pub regexes: Regexes,
    next_deadline: watch::Sender<Time>,
    /// All that any of its machines has had, since a node is without one while it installs a snapshot.
    revoked: watch::Sender<Revocations>,
    /// Marks each change of the ownership.
    ownership: watch::Sender<()>,
    /// For the thread that runs the jobs.
    has_work: Notify,
    has_progressed: Notify,
    is_closed: AtomicBool,
}

impl SharedMachine {
    pub(crate) fn new(memory: Arc<Memory>) -> Arc<Self> {
        Arc::new(Self {
            machine: Mutex::new((Machine::new(Arc::clone(&memory)), 0)),
            memory,
            regexes: Regexes::default(),
            next_deadline: watch::Sender::new(Time::NEVER),
            revoked: watch::Sender::default(),
            ownership: watch::Sender::default(),
            has_work: Notify::new(),
            has_progressed: Notify::new(),
            is_closed: AtomicBool::new(false),
        })
    }

    fn read<T>(&self, read: impl FnOnce(&Machine) -> T) -> T {
        read(&lock(&self.machine).0)
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Machine) -> T) -> T {
        self.change_counted(|machine, _| change(machine))
    }

    fn change_counted<T>(&self, change: impl FnOnce(&mut Machine, &mut u64) -> T) -> T {
        let (machine, replaced) = &mut *lock(&self.machine);
        let result = change(machine, replaced);
        let deadline = machine.next_deadline();
        self.next_deadline.send_if_modified(|known| mem::replace(known, deadline) != deadline);
        if mem::take(&mut machine.has_new_revocations) {
            self.revoked.send_modify(|known| known.extend(machine.revoked.iter().cloned()));
        }
        if mem::take(&mut machine.has_new_ownership) {
            self.ownership.send_replace(());
        }
        if machine.lanes.has_ready() || !machine.outputs.is_empty() {
            self.has_work.notify_one();
        }
        result
    }

    /// Puts another in its place, and returns it.
    pub(crate) fn replace(&self, new: Machine) -> Machine {
        self.change_counted(|machine, replaced| {
            *replaced += 1;
            mem::replace(machine, new)
        })
    }

    /// Advances to `now`, if given, and then applies each submission in order. The lanes may still
    /// have their part to do when it returns the machine's time.
    pub(crate) async fn apply(&self, now: Option<Time>, batch: Vec<Submission>) -> Time {
        let mut batch = batch.into_iter();
        let is_stepwise = |machine: &Machine| machine.rules.format == 1;
        self.change(|machine| now.map(|now| machine.advance(now)));
        // Format 1 decides by what the lanes have done.
        while self.read(is_stepwise) {
            self.until(|machine| machine.lanes.are_settled()).await;
            let Some(submission) = batch.next() else { break };
            self.change(|machine| machine.submit(submission));
            self.has_progressed.notify_waiters();
        }
        self.change(|machine| {
            batch.for_each(|submission| machine.submit(submission));
            machine.now
        })
    }

    /// Gives each assembly among `inputs`, which are to be applied next, the requests in its parts, and
    /// each chunk its payload. That may take long.
    pub(crate) fn decode_parts(&self, inputs: &mut [Input]) -> Read<()> {
        for input in inputs {
            if let Input::Assembly(assembly) = input
                && let Some(staged) = self.read(|machine| machine.parts_of(assembly).cloned())
            {
                assembly.requests = staged.decode(&self.regexes)?;
            }
            if let Input::Change(change) = input
                && let Some(earlier) = self.read(|machine| machine.parts_before(change))
                && let Change::Move { step, .. } = &mut **change
            {
                step.decode(&earlier, &self.regexes)?;
            }
        }
        Ok(())
    }

    /// Waits while the lanes are far behind. For inputs from the log, which no client waits to follow up.
    pub(crate) async fn has_room(&self) {
        let most = MAX_BACKLOG.min(self.memory.limit() / 64);
        self.until(|machine| machine.lanes.backlog() <= most).await;
    }

    async fn until(&self, holds: impl Fn(&Machine) -> bool) {
        loop {
            let progressed = self.has_progressed.notified();
            if self.read(&holds) {
                return;
            }
            progressed.await;
        }
    }

    /// Runs `visit` on the client's space when its turn comes. It must change no reply. `None` if
    /// there is no such session.
    pub(crate) async fn visit<T: Send + 'static>(
        &self,
        client: ClientId,
        visit: impl FnOnce(&mut Space) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit_lane(|machine| machine.lane_of(client), visit).await
    }

    /// As [`visit`](Self::visit), for the space of this name.
    pub(crate) async fn visit_space<T: Send + 'static>(
        &self,
        space: &Text,
        visit: impl FnOnce(&mut Space) -> T + Send + 'static,
    ) -> Option<T> {
        self.visit_lane(|machine| machine.lane_named(space), visit).await
    }

    async fn visit_lane<T: Send + 'static>(
        &self,
        lane: impl FnOnce(&Machine) -> Option<LaneId>,
        visit: impl FnOnce(&mut Space) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, receiver) = oneshot::channel();
        let job = Job::Visit(Box::new(|space| {
            let result = visit(space);
            space.outputs.push(Output::Visited(Box::new(|| _ = sender.send(result))));
        }));
        self.change(|machine| lane(machine).map(|lane| machine.lanes.push(lane, job)));
        receiver.await.ok()
    }

    /// Of the client's space, as of its last job.
    pub(crate) fn extent(&self, client: ClientId) -> Extent {
        let extent =
            self.read(|machine| Some(machine.lanes.summary(machine.lane_of(client)?)?.extent));
        extent.unwrap_or_default()
    }

    pub(crate) fn overview(
        &self,
        client: ClientId,
        grant: &Grant,
        uptime: Duration,
    ) -> Box<Overview> {
        Box::new(self.read(|machine| machine.overview(client, grant, uptime)))
    }

    pub(crate) fn stats(&self) -> Stats {
        self.read(Machine::stats)
    }

    pub(crate) fn usages(&self) -> Vec<(Text, Usage)> {
        self.read(Machine::usages)
    }

    pub(crate) fn limits(&self) -> Limits {
        self.read(|machine| machine.limits.clone())
    }

    pub(crate) fn ownership<T>(&self, read: impl FnOnce(&Ownership) -> T) -> T {
        self.read(|machine| read(&machine.ownership))
    }

    /// Tells of each change of the ownership, but for the progress of a copy.
    pub(crate) fn ownership_changes(&self) -> watch::Receiver<()> {
        self.ownership.subscribe()
    }

    /// All of a frozen space that its shipping leaves out.
    pub(crate) async fn remainder(&self, space: &Text) -> Option<Snapshot> {
        let shell = self.read(|machine| machine.shell_of(space));
        self.visit_space(space, |space| space.remainder(shell)).await
    }

    pub(crate) fn revoked(&self) -> watch::Receiver<Revocations> {
        self.revoked.subscribe()
    }

    pub(crate) fn format(&self) -> u32 {
        self.read(|machine| machine.rules.format)
    }

    pub(crate) async fn has_format(&self, format: u32) {
        self.until(|machine| machine.rules.format >= format).await;
    }

    /// Raises a cluster to this node's format, and gives it this node's limit on events.
    pub(crate) fn own_rules(&self) -> Input {
        Input::Rules(Rules {
            watch_events: events_in(self.memory.watches_share()),
            ..Rules::LATEST
        })
    }

    /// As [`Machine::chores`].
    pub(crate) fn chores(&self) -> Vec<Input> {
        lock(&self.machine).0.chores()
    }

    /// When it next needs a batch, if only an empty one.
    pub(crate) fn next_deadline(&self) -> watch::Receiver<Time> {
        self.next_deadline.subscribe()
    }

    /// Fixes the instant of a snapshot. The machine may go on at once.
    pub(crate) fn freeze(&self) -> Freezing {
        self.change(Machine::freeze)
    }

    /// Every node runs this for as long as it lives.
    pub(crate) async fn maintain(&self) -> Infallible {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            self.memory.maintain().await;
            self.change(Machine::maintain);
        }
    }

    /// Delivers what the jobs have brought, and waits until there is another. Returns false once the
    /// machine is closed.
    ///
    /// Delivering is left to this, since waking a task from outside its runtime takes a system call.
    pub(crate) async fn has_job(&self) -> bool {
        let mut has_waited = false;
        while !self.is_closed() {
            if self.deliver() {
                // The tasks must get their turn, however many jobs there are.
                if !has_waited {
                    tokio::task::yield_now().await;
                }
                return true;
            }
            self.has_work.notified().await;
            has_waited = true;
        }
        false
    }

    /// Returns whether a job is ready.
    pub(super) fn deliver(&self) -> bool {
        let outputs = mem::take(&mut lock(&self.machine).0.outputs);
        outputs.into_iter().for_each(Output::deliver);
        self.has_progressed.notify_waiters();
        self.read(|machine| machine.lanes.has_ready())
    }

    /// Runs the next job, however long it takes, and returns false if there is none. Other threads
    /// may run those of other spaces meanwhile.
    pub(crate) fn run_job(&self) -> bool {
        let (shift, replaced) = {
            let (machine, replaced) = &mut *lock(&self.machine);
            (machine.lanes.check_out(), *replaced)
        };
        let Some(mut shift) = shift else { return false };
        shift.run();
        let stale = self.change_counted(|machine, now_replaced| {
            if *now_replaced != replaced {
                return Some(shift);
            }
            machine.check_in(shift);
            None
        });
        drop(stale);
        self.has_work.notify_one();
        true
    }

    /// Runs the jobs on the caller's own task, for a machine that serves nobody.
    pub(crate) async fn run_jobs(&self) -> Infallible {
        while self.has_job().await {
            while self.run_job() {}
        }
        std::future::pending().await
    }

    /// Has [`has_job`](Self::has_job) return false from now on.
    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        self.has_work.notify_one();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }
}
