//! Letting a caller that waits do the handle's I/O, which saves two changes of thread for each call.
//!
//! One caller at a time *leads*. It lets the other tasks of its runtime add their requests, and sends
//! them all. If the node has lately been quick, it then looks for the replies again and again, and gives
//! way to other tasks and threads in between. Otherwise the I/O thread brings them.
//!
//! Nothing makes a program poll its futures. So while callers are about, the I/O thread looks in at every
//! [`TICK`]. If none has led since the last, it takes over all that they have left.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use super::Shared;
use super::calls::Calls;
use super::spin::Spin;
use crate::space::driver::{Pending, Started};
use crate::space::{blocks_its_thread, is_blocking};

const TICK: Duration = Duration::from_millis(1);

/// How many callers that have been woken are waited for, before the next requests go out.
const MAX_RETURNING: usize = 256;

/// A leader that tokio never wakes holds up one call in so many.
const WARY_CALLS: u32 = 1000;

#[derive(Default)]
pub(super) struct Lead {
    /// Its task is running, or has been woken.
    leader: Option<Caller>,
    /// Those that have been woken with their answers since the last write. Most will call again, and the
    /// last to come sees to the requests of all. That puts them in one packet and one sync.
    returning: VecDeque<Caller>,
    pub spin: Spin,
    /// Whether the I/O thread looks in, and whether a leader has been here since it last did.
    is_ticking: bool,
    has_led: bool,
    /// For how many more calls a leader is woken at once, because one was left waiting.
    wary_for: u32,
}

#[derive(Clone, Copy)]
struct Caller {
    /// Its waker's data.
    task: usize,
    call: u64,
}

/// What a leader does when it is polled.
struct Turn {
    sends: bool,
    acknowledges: bool,
    spins: bool,
    /// Whether it reads the socket, if only to give that back to the I/O thread.
    looks: bool,
    rouse: Rouse,
}

/// Wakes a leader.
type Rouse = fn(&Waker);

impl Lead {
    /// Notes a caller that is woken with its answer.
    pub(super) fn expect_back(&mut self, call: u64, waker: &Waker) {
        let task = waker.data().addr();
        if task != 0 && self.returning.len() < MAX_RETURNING {
            self.returning.push_back(Caller { task, call });
        }
    }

    fn has_returned(&mut self, call: u64) {
        if let Some(place) = self.returning.iter().position(|caller| caller.call == call) {
            self.returning.remove(place);
        }
    }

    /// Notes that requests have gone out.
    pub(super) fn sent(&mut self) {
        self.returning.clear();
    }

    /// A task that simply wakes itself gets ahead of those that tokio's other threads and sockets have
    /// woken. But tokio puts off the waking for ever if some other executor blocks its thread.
    fn rouse(&self) -> Rouse {
        if self.wary_for > 0 || is_blocking() { Waker::wake_by_ref } else { wake_after_others }
    }

    /// Whether no task but this one is about to see to the calls.
    fn is_up_to(&self, task: usize) -> bool {
        self.leader.is_none() && self.returning.iter().all(|caller| caller.task == task)
    }
}

/// Outside tokio this wakes it at once.
fn wake_after_others(waker: &Waker) {
    _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(waker));
}

impl Shared {
    /// Sees to it that the `call` which has just been started will be sent. Returns how to wake its task,
    /// if that is to do it.
    pub(super) fn entrust(&self, calls: &mut Calls, call: u64, waker: &Waker) -> Option<Rouse> {
        let task = waker.data().addr();
        // A waker without data wakes nobody.
        if task == 0 {
            self.has_requests.notify_one();
            return None;
        }
        self.keep_ticking(&mut calls.lead);
        // A thread that blocks polls again in any case, with its real waker.
        let leads = calls.lead.is_up_to(task) && !blocks_its_thread(waker);
        if leads {
            calls.lead.leader = Some(Caller { task, call });
        }
        calls.lead.wary_for = calls.lead.wary_for.saturating_sub(1);
        leads.then(|| calls.lead.rouse())
    }

    fn keep_ticking(&self, lead: &mut Lead) {
        if !std::mem::replace(&mut lead.is_ticking, true) {
            self.has_callers.notify_one();
        }
    }

    /// Looks for the answer to `call`, and leads if nobody else does.
    pub(super) fn poll(&self, call: Pending, cx: &Context<'_>) -> Started {
        if let Some(answer) = call.slot.take() {
            self.collect(call, cx.waker());
            return Started::Done(answer);
        }
        let turn = self.begin_turn(call.id.number, cx.waker());
        if let Some(turn) = &turn {
            // Woken by its own reply, it would get ahead of the others that it wakes, and send alone.
            drop(call.slot.replace_waker(None));
            self.take_turn(turn);
        }
        if let Poll::Ready(answer) = call.slot.poll(cx) {
            self.collect(call, cx.waker());
            return Started::Done(answer);
        }
        if let Some(Turn { spins: true, rouse, .. }) = turn {
            thread::yield_now();
            rouse(cx.waker());
        }
        Started::Pending(call)
    }

    fn begin_turn(&self, call: u64, waker: &Waker) -> Option<Turn> {
        let (calls, task) = (&mut *self.lock(), waker.data().addr());
        let awaits_node = calls.awaiting_node(call).is_some();
        let leads = match calls.lead.leader {
            Some(leader) if leader.call == call => true,
            Some(leader) => awaits_node && leader.task == task,
            None => awaits_node && task != 0,
        };
        if !leads || blocks_its_thread(waker) {
            return None;
        }
        let acknowledges = calls.has_many_acks();
        let (unheard, sends, lead) = (calls.unheard(), calls.has_work(), &mut calls.lead);
        let spins = awaits_node && task != 0 && lead.spin.goes_on(unheard);
        (lead.leader, lead.has_led) = (spins.then_some(Caller { task, call }), true);
        self.keep_ticking(lead);
        // Under the lock, so that the socket is never lent unless the I/O thread looks in.
        let was_lent = self.pump.lend(spins);
        Some(Turn { sends, acknowledges, spins, looks: spins || was_lent, rouse: lead.rouse() })
    }

    fn take_turn(&self, turn: &Turn) {
        self.pump.run(|| {
            if turn.sends {
                self.has_requests.notify_one();
            }
            if turn.acknowledges {
                self.has_acks.notify_one();
            }
            if turn.looks {
                self.pump.look();
            }
        });
    }

    /// Unless somebody else leads, finds another to see to the calls that are left.
    fn collect(&self, call: Pending, waker: &Waker) {
        let (mut calls, number) = (self.lock(), call.id.number);
        calls.collected(call);
        // Otherwise the next turn or tick sees to them, and saves a packet.
        if calls.has_many_acks() && !calls.lead.is_ticking {
            self.has_acks.notify_one();
        }
        calls.lead.leader.take_if(|leader| leader.call == number);
        calls.lead.has_returned(number);
        let (sends, is_lent) = (calls.has_work(), self.pump.is_lent());
        let is_needed = sends || is_lent && (calls.unheard() > 0 || calls.has_parked());
        if !is_needed || !calls.lead.is_up_to(waker.data().addr()) {
            return;
        }
        let newest = calls.awaiting_node(calls.last_number());
        if let Some(successor) = newest.and_then(|slot| slot.replace_waker(None)) {
            drop(calls);
            return successor.wake();
        }
        let looks = self.pump.lend(false);
        drop(calls);
        self.take_turn(&Turn {
            sends,
            acknowledges: false,
            spins: false,
            looks,
            rouse: Waker::wake_by_ref,
        });
    }

    /// Leaves all to the I/O thread, until the next caller comes.
    pub(super) fn dismiss_leader(&self, calls: &mut Calls) {
        calls.lead.leader = None;
        calls.lead.returning.clear();
        if self.pump.lend(false) {
            self.pump.look();
        }
    }

    /// Runs on the I/O thread for as long as the handle is open.
    pub(super) async fn look_in(&self) -> Infallible {
        loop {
            self.has_callers.notified().await;
            tokio::time::sleep(TICK).await;
            while self.callers_go_on() {
                tokio::time::sleep(TICK).await;
            }
            self.update(|_| {});
        }
    }

    /// Whether a leader has been here since the last tick. If not, the ticks end.
    fn callers_go_on(&self) -> bool {
        let calls = &mut *self.lock();
        calls.lead.is_ticking = std::mem::take(&mut calls.lead.has_led);
        if !calls.lead.is_ticking {
            if calls.lead.leader.is_some() {
                calls.lead.wary_for = WARY_CALLS;
            }
            self.dismiss_leader(calls);
        }
        calls.lead.is_ticking
    }
}
