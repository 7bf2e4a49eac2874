//! Choosing a client's next turn: which of its requests go into a batch, and with how much room.
//!
//! What is in the log must be applied, however long it takes and whatever memory it needs. So both are
//! settled here, beforehand. Replicas need only the same requests in the same order, so this may read
//! a clock and this node's own memory.

use std::cell::OnceCell;
use std::pin::pin;
use std::time::{Duration, Instant};

use tokio::sync::SemaphorePermit;
use tokio::time::{sleep, timeout};
use tuplespace_core::engine::{ClientId, Command, Needs, Rehearsal, Room};
use tuplespace_core::wire::Request;

use super::Host;
use super::intake::no_memory;
use crate::machine::{Account, Space};
use crate::memory::{Charge, Memory, Use};

/// How long one client's searches may keep a space from the others.
const SLICE: Duration = Duration::from_millis(2);

/// How long a put waits for tuples that have been taken to be freed. A client acknowledges them within
/// a second, and the allocator gives them back within another.
const FREEING: Duration = Duration::from_millis(2500);

/// How long a client waits for each turn if it has no room, and has left so many replies
/// unacknowledged that even refusals matter. It may be unable to acknowledge them until it is served.
const ACK_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Turns<'a> {
    host: &'a Host,
    client: ClientId,
    /// As of the last turn.
    account: Account,
    /// For what the present turn may add.
    tuples: Charge,
    holdings: Charge,
}

impl<'a> Turns<'a> {
    pub(super) fn new(host: &'a Host, client: ClientId) -> Self {
        let [tuples, holdings] =
            [Use::Tuples, Use::Clients].map(|what| host.machine.memory.charge(what));
        Self { host, client, account: Account::default(), tuples, holdings }
    }

    fn memory(&self) -> &'a Memory {
        &self.host.machine.memory
    }

    /// Splits `requests` into the next turn, which has at least one, and the rest. `None` if the
    /// session has ended.
    pub(super) async fn begin(
        &mut self,
        requests: Vec<Request>,
    ) -> Option<(Vec<Request>, Vec<Request>)> {
        let (mut turn, ready) = self.rehearse(requests).await?;
        let rest = turn.split_off(ready);
        if self.memory().is_tight_for_clients() {
            self.refresh_account().await?;
        }
        if !self.set_aside_for_all(&turn) {
            self.set_aside_for_each(&mut turn).await;
        }
        Some((turn, rest))
    }

    /// Returns whether there was room for the whole turn, as there mostly is.
    fn set_aside_for_all(&mut self, turn: &[Request]) -> bool {
        let (mut tuples, mut holdings) = (0, 0);
        for (_, needs) in turn.iter().filter_map(needs_of) {
            (tuples, holdings) = (tuples + needs.tuples, holdings + needs.holdings);
        }
        let (memory, held) = (self.memory(), self.account.holdings + self.account.replies);
        let fits = self.has_room_for_replies()
            && (tuples == 0 || memory.has_room_for_tuples(tuples, false))
            && (holdings == 0 || memory.has_room_for_client(holdings, held));
        if fits {
            self.tuples.add(tuples);
            self.holdings.add(holdings);
        }
        fits
    }

    async fn set_aside_for_each(&mut self, turn: &mut [Request]) {
        let mut has_waited = false;
        for request in turn {
            let Some((command, needs)) = needs_of(request) else { continue };
            let fits = || self.memory().has_room_for_tuples(needs.tuples, command.is_owed());
            if command.only_puts() && !has_waited && self.memory().is_freeing() && !fits() {
                has_waited = true;
                _ = timeout(FREEING, self.memory().until(fits)).await;
            }
            match self.room_for(command, needs) {
                Some(room) => request.room = room,
                None => request.action = Err(no_memory(&self.host.machine)),
            }
        }
    }

    /// The turn has been applied, and its space has taken over the charges.
    pub(super) fn end(&mut self, account: Account) {
        self.account = account;
        self.tuples.set(0);
        self.holdings.set(0);
    }

    /// Returns how many of the first requests can be applied within about a slice, which is at least
    /// one. Until then others get by between slices.
    async fn rehearse(&self, mut requests: Vec<Request>) -> Option<(Vec<Request>, usize)> {
        let Host { machine, stage, .. } = self.host;
        let (len, commands) = (requests.len(), requests.iter().filter_map(Request::command));
        if Command::are_brief(commands, machine.extent(self.client)) {
            return Some((requests, len));
        }
        let (mut rehearsal, mut on_stage) = (Rehearsal::default(), None);
        loop {
            let slice = move |space: &mut Space| {
                let ready = rehearse_slice(space, &requests, &mut rehearsal);
                (requests, rehearsal, ready)
            };
            let ready;
            (requests, rehearsal, ready) =
                holding(on_stage, machine.visit(self.client, slice)).await?;
            if let Some(indexes) = rehearsal.take_discarded() {
                tokio::task::spawn_blocking(|| drop(indexes));
            }
            if ready > 0 {
                return Some((requests, ready));
            }
            // Followers will make the same search. With a third of the time free, even slower ones keep up.
            if !requests[0].is_probe() && self.host.has_followers() {
                sleep(SLICE / 2).await;
            }
            on_stage = stage.acquire().await.ok();
        }
    }

    /// What the client holds may have changed since its last turn.
    async fn refresh_account(&mut self) -> Option<()> {
        let client = self.client;
        self.account =
            self.host.machine.visit(client, move |space| space.account(client)).await??;
        if self.account.trivial > self.memory().clients_share() / 4 && !self.has_room_for_replies()
        {
            sleep(ACK_PAUSE).await;
        }
        Some(())
    }

    fn has_room_for_replies(&self) -> bool {
        self.memory().has_room_for_client(0, self.account.replies)
    }

    /// Sets aside what `command` needs, as far as there is room. `None` if it is to be refused outright.
    fn room_for(&mut self, command: &Command, needs: Needs) -> Option<Room> {
        let (memory, is_owed) = (self.memory(), command.is_owed());
        if !(is_owed || command.only_ends() || self.has_room_for_replies()) {
            return None;
        }
        let held = self.account.holdings + self.account.replies + self.holdings.bytes();
        let tuples = needs.tuples == 0 || memory.has_room_for_tuples(needs.tuples, is_owed);
        // A blocked step is not asked again when it runs.
        let may_put_later = tuples || memory.has_room_for_tuples(needs.tuples, true);
        let holdings = needs.holdings == 0
            || may_put_later && memory.has_room_for_client(needs.holdings, held);
        if !tuples && command.only_puts() {
            return None;
        }
        self.tuples.add(if tuples { needs.tuples } else { 0 });
        self.holdings.add(if holdings { needs.holdings } else { 0 });
        let is_ample = tuples && holdings || self.host.machine.format() == 1;
        Some(if is_ample { Room::AMPLE } else { Room { tuples, holdings } })
    }
}

/// The request's command and the memory that it may add, unless it is a probe or has none.
fn needs_of(request: &Request) -> Option<(&Command, Needs)> {
    let command = request.command().filter(|command| !command.is_probe())?;
    let mut needs = command.needs_memory();
    // Its weight has the regexes that were compiled for it.
    needs.holdings += if needs.holdings > 0 { request.weight() } else { 0 };
    Some((command, needs))
}

/// Gives up the stage early if the space is busy with something else, so that other spaces need not wait.
async fn holding<T>(stage: Option<SemaphorePermit<'_>>, slice: impl Future<Output = T>) -> T {
    let mut slice = pin!(slice);
    if let Some(_stage) = stage
        && let Ok(done) = timeout(4 * SLICE, &mut slice).await
    {
        return done;
    }
    slice.await
}

/// Returns how many of the first requests are through.
fn rehearse_slice(space: &mut Space, requests: &[Request], rehearsal: &mut Rehearsal) -> usize {
    // A large template takes long to take up again, and then gets as long for new work.
    let (began, length) = (Instant::now(), OnceCell::new());
    let is_over = || {
        let elapsed = began.elapsed();
        elapsed > *length.get_or_init(|| SLICE.max(2 * elapsed))
    };
    for (nth, request) in requests.iter().enumerate() {
        let Some(command) = request.command() else { continue };
        if nth > 0 && began.elapsed() > SLICE || !space.rehearse(command, rehearsal, &is_over) {
            return nth;
        }
    }
    requests.len()
}
