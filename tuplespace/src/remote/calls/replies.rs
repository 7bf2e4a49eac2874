//! Bringing each reply to its caller, and acknowledging it once that is safe.

use std::mem;

use tuplespace_core::engine::{CallId, Effect, Reply, trim};
use tuplespace_core::wire::{Action, Beat, Malformed, Response};

use super::{Call, Calls, Purpose, Stage};
use crate::Result;
use crate::space::driver::Pending;

impl Calls {
    pub(in crate::remote) fn receive(&mut self, frame: &[u8]) -> Result<(), Malformed> {
        self.ack_bytes += frame.len();
        match Response::decode(frame, &self.regexes)? {
            Response::Page(tuples) => self.pages.extend(tuples),
            Response::Parked(number) => {
                if let Some(Call {
                    purpose: Purpose::Caller { stage: stage @ Stage::Asked, .. },
                    ..
                }) = self.open.get_mut(&number)
                {
                    *stage = Stage::Parked;
                    self.parked += 1;
                }
                self.last_heard = self.last_heard.max(number);
            }
            Response::Reply { number, is_offer, answer, mut tuples } => {
                if !self.pages.is_empty() {
                    self.pages.extend(tuples);
                    tuples = mem::take(&mut self.pages).into();
                }
                self.last_heard = self.last_heard.max(number);
                let reply = match answer {
                    Ok(answer) => {
                        Ok(answer.into_reply(CallId { client: self.client, number }, tuples)?)
                    }
                    Err(error) => Err(error),
                };
                self.on_reply(number, is_offer, reply);
            }
        }
        Ok(())
    }

    fn on_reply(&mut self, number: u64, is_offer: bool, reply: Result<Reply>) {
        // An unknown one is a repeat, whose acknowledgement went down with a connection.
        let Some(call) = self.open.get_mut(&number) else { return self.acks.push(number) };
        if let Purpose::Caller { stage: Stage::Parked, .. } = call.purpose {
            self.parked -= 1;
        }
        match (&mut call.purpose, reply) {
            (
                Purpose::Abandoned { .. }
                | Purpose::Caller { stage: Stage::Confirming | Stage::Answered, .. },
                _,
            ) => {}
            (Purpose::Caller { stage, is_unconfirmed: false, .. }, Ok(offered)) if is_offer => {
                *stage = Stage::Confirming;
                self.push(&Action::Confirm(number), Purpose::Confirm(number, offered.into()));
            }
            (Purpose::Caller { is_unconfirmed, .. }, reply) => {
                *is_unconfirmed &= is_offer;
                self.answer(number, reply);
            }
            (purpose, reply) => {
                match mem::replace(purpose, Purpose::Silent) {
                    Purpose::Confirm(offered_to, offered) => {
                        self.answer(offered_to, reply.map(|_| *offered))
                    }
                    Purpose::LateConfirm(confirmed) => self.acks.push(confirmed),
                    Purpose::Abandon(abandoned) => self.forget(abandoned),
                    _ => {}
                }
                self.acknowledge(number);
            }
        }
    }

    fn answer(&mut self, number: u64, reply: Result<Reply>) {
        let Some(Call {
            purpose: Purpose::Caller { slot, effect, is_probe, stage, deadline, .. },
            ..
        }) = self.open.get_mut(&number)
        else {
            return;
        };
        if let Some(deadline) = deadline {
            self.deadlines.remove(&(*deadline, number));
        }
        let may_be_undone =
            *effect != Effect::None && matches!(reply, Ok(Reply::Fired(_) | Reply::Opened(_)));
        let is_kept = self.keeps_probes || !*is_probe || reply.is_err();
        *stage = Stage::Answered;
        if let Some(waker) = slot.fill(reply) {
            self.lead.expect_back(number, &waker);
            self.wakers.push(waker);
        }
        if !is_kept {
            self.forget(number);
        } else if !may_be_undone {
            self.acknowledge(number);
        }
    }

    /// The caller has the answer, so the call will not be abandoned.
    pub(in crate::remote) fn collected(&mut self, Pending { id, slot }: Pending) {
        if let Some(Call { purpose: Purpose::Caller { is_unconfirmed, .. }, .. }) =
            self.open.get(&id.number)
        {
            let owed = if *is_unconfirmed { &mut self.unconfirmed } else { &mut self.acks };
            owed.push(id.number);
            self.forget(id.number);
        }
        self.spares.keep_slot(slot);
    }

    fn acknowledge(&mut self, number: u64) {
        self.forget(number);
        self.acks.push(number);
    }

    pub(in crate::remote) fn next_beat(&mut self) -> Beat {
        if !self.closed {
            self.confirm_late();
        }
        trim(&mut self.open);
        self.ack_bytes = 0;
        Beat(self.acks.split_off(self.acks.len().saturating_sub(Beat::MAX_LEN)))
    }
}
