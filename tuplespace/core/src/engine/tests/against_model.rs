//! Random command sequences, on the engine and on the naive model.

use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};

use super::generate::{Action, actions, crowds};
use super::model::Model;
use super::rig::{Rig, call, shortest};
use super::seeded;
use crate::engine::image::{Copying, Image};
use crate::engine::*;
use crate::{Error, Limits, Result};

fn limits() -> Limits {
    Limits::default().space_bytes(4000).waiters(12).watches(3).watch_backlog_bytes(1500)
}

/// In format 1 a watch that lags has all its existing matches, as the model's has.
fn first_format() -> Rig {
    Rig::hosted(limits(), Rules::FIRST)
}

/// So in later ones no watch must lag.
fn unlagging() -> Limits {
    limits().watch_backlog_bytes(u64::MAX)
}

fn latest_format() -> Rig {
    Rig::hosted(unlagging(), Rules::LATEST)
}

/// The ids that replies have brought so far, oldest first.
#[derive(Default)]
struct Known {
    parked: Vec<CallId>,
    claims: Vec<ClaimId>,
    leases: Vec<LeaseId>,
    watches: Vec<WatchId>,
    /// For each call that asked for events, its watch and how many that had seen.
    asked: BTreeMap<CallId, (WatchId, u64)>,
    seen: BTreeMap<WatchId, u64>,
}

fn pick<T: Copy>(known: &[T], nth_latest: u64, id: &mut T) {
    *id = known.iter().rev().nth(nth_latest as usize).or(known.last()).copied().unwrap_or(*id);
}

impl Known {
    fn resolve(&mut self, mut command: Command, id: CallId) -> Command {
        let claim = |claim: &mut ClaimId| pick(&self.claims, claim.call.number, claim);
        let among = |known: &[CallId], id: &mut CallId| pick(known, id.number, id);
        match &mut command {
            Command::Run { steps, .. } => {
                for Step { guards, puts, .. } in steps {
                    for guard in guards {
                        match guard {
                            Guard::Complete(id) | Guard::Holds(Held::Claim(id)) => claim(id),
                            Guard::Holds(Held::Lease(id)) => among(&self.leases, id),
                            _ => {}
                        }
                    }
                    for put in puts {
                        if let Some(Owner::Lease(id)) = &mut put.options.owner {
                            among(&self.leases, id);
                        }
                    }
                }
            }
            Command::Cancel(id) => among(&self.parked, id),
            Command::Release(id)
            | Command::Extend(id, _)
            | Command::Rest(id, _)
            | Command::Unclaim(id) => claim(id),
            Command::EndLease(id) => among(&self.leases, id),
            Command::Unwatch(id) => among(&self.watches, id),
            Command::NextEvents { watch, seen, .. } => {
                among(&self.watches, watch);
                *seen = self.seen.get(watch).copied().unwrap_or(0);
                self.asked.insert(id, (*watch, *seen));
            }
            Command::OpenLease => self.leases.push(id),
            Command::Watch(_) => self.watches.push(id),
            _ => {}
        }
        command
    }

    fn learn(&mut self, id: CallId, reply: Option<&Result<Reply>>) {
        match reply {
            None => self.parked.push(id),
            Some(Ok(Reply::Events(events))) => {
                let (watch, seen) = self.asked[&id];
                self.seen.insert(watch, seen + events.len() as u64);
            }
            Some(Ok(Reply::Fired(fired))) => {
                self.claims.extend(fired.matches.iter().filter_map(|each| {
                    if let Grip::Claimed { id, .. } = each.grip { Some(id) } else { None }
                }))
            }
            _ => {}
        }
    }
}

/// A reply without what only its own maker needs to understand.
fn comparable(reply: &Result<Reply>) -> Result<Reply> {
    match reply.clone() {
        Ok(Reply::Fired(mut fired)) => {
            for each in
                fired.matches.iter_mut().filter(|each| matches!(each.grip, Grip::Taken { .. }))
            {
                each.grip = Grip::Read;
            }
            Ok(Reply::Fired(Fired { reversible: false, ..fired }))
        }
        Ok(Reply::Page { tuples, .. }) => Ok(Reply::Page { tuples, next: 0 }),
        Ok(Reply::Report(report)) => Ok(Reply::Count(report.bytes as usize)),
        Err(Error::Invalid(_)) => Err(Error::Invalid(String::new())),
        Err(Error::Denied(_)) => Err(Error::Denied(String::new())),
        other => other,
    }
}

fn thawed(mut image: Image, copying: Copying, now: Time, like: &Engine) -> Engine {
    image.visible = copying.finish();
    Engine::thaw(image, like.limits().clone(), like.rules(), now)
}

/// Now and then puts a copy in the engine's place, and checks a slow copy of its earlier self.
fn snapshots() -> impl FnMut(&mut Rig, Option<&Command>) {
    let mut slow: Option<(Image, Copying, Time, String)> = None;
    move |rig, _| {
        let (image, mut copying, now, state) = slow.take().unwrap_or_else(|| {
            let (image, mut copying) = rig.engine.freeze();
            assert!(copying.advance(&mut rig.engine, usize::MAX));
            rig.engine = thawed(image, copying, rig.now, &rig.engine);
            let (image, copying) = rig.engine.freeze();
            (image, copying, rig.now, rig.state())
        });
        if copying.advance(&mut rig.engine, 1) {
            let mut copy = Rig::new();
            copy.engine = thawed(image, copying, now, &rig.engine);
            assert_eq!(copy.state(), state);
        } else {
            slow = Some((image, copying, now, state));
        }
    }
}

/// Leaves caches half built, by rehearsing every command for a few tuples. Now and then they have no room.
fn rehearsals() -> impl FnMut(&mut Rig, Option<&Command>) {
    let (mut rehearsal, mut calls) = (Rehearsal::default(), 0);
    move |rig, command| {
        let Some(command) = command else { return };
        calls += 1;
        rig.engine.set_cache_limit([u64::MAX, 1500, u64::MAX, 0][calls / 8 % 4]);
        if !(0..calls % 7)
            .any(|_| rig.engine.rehearse(&shortest(command.clone()), &mut rehearsal, &|| true))
        {
            rehearsal = Rehearsal::default();
        }
    }
}

fn compare(actions: &[Action], rig: Rig, model: Model) -> Result<String, TestCaseError> {
    compare_with(actions, rig, model, |_, _| {})
}

/// Returns the engine's state after the last action.
fn compare_with(
    actions: &[Action],
    mut rig: Rig,
    mut model: Model,
    mut before: impl FnMut(&mut Rig, Option<&Command>),
) -> Result<String, TestCaseError> {
    let (mut known, mut undoable) = (Known::default(), Vec::new());
    model.limits = rig.engine.limits().clone();
    for (number, action) in actions.iter().enumerate() {
        before(&mut rig, if let Action::Send(command) = action { Some(command) } else { None });
        let id = call(rig.last_call.number + 1);
        let commands = match action {
            Action::Send(command) => {
                Some([(); 2].map(|()| command.clone()).map(|it| known.resolve(it, id)))
            }
            Action::Undo(nth) => {
                undoable.len().checked_sub(*nth as usize + 1).map(|at| undoable.remove(at))
            }
            Action::Pass(time) => {
                rig.pass(*time);
                model.pass(*time);
                None
            }
        };
        if let Some([for_engine, for_model]) = commands {
            let (got, wanted) = (rig.send(for_engine), model.apply(id, for_model));
            prop_assert_eq!(
                got.as_ref().map(comparable),
                wanted.as_ref().map(comparable),
                "action {}",
                number
            );
            known.learn(id, got.as_ref());
        }
        let (got, mut wanted) = (rig.answers(), std::mem::take(&mut model.answers));
        wanted.sort_by_key(|answer| answer.0);
        let all = |answers: &[(CallId, _)]| {
            Vec::from_iter(answers.iter().map(|it| (it.0, comparable(&it.1))))
        };
        prop_assert_eq!(all(&got), all(&wanted), "answers after action {}", number);
        for ((id, got), (_, wanted)) in got.into_iter().zip(wanted) {
            known.learn(id, Some(&got));
            if let (Ok(got @ Reply::Fired(_)), Ok(wanted)) = (got, wanted) {
                undoable.push([got, wanted].map(Box::new).map(Command::Undo));
            }
        }
    }
    let state = rig.state();
    rig.send(Command::Disconnect);
    rig.pass(Duration::from_secs(1));
    rig.assert_nothing_leaked();
    Ok(state)
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn the_engine_replies_as_the_model_does(actions in actions(true)) {
        compare(&actions, first_format(), Model::default())?;
        compare(&actions, Rig::with(unlagging(), false), Model::default())?;
    }

    #[test]
    fn a_crowd_is_served_in_the_models_order(actions in crowds()) {
        compare(&actions, latest_format(), Model::default())?;
        compare_with(&actions, latest_format(), Model::default(), snapshots())?;
    }

    #[test]
    fn snapshots_are_exact_and_change_no_reply(actions in actions(true)) {
        compare_with(&actions, first_format(), Model::default(), snapshots())?;
        compare_with(&actions, latest_format(), Model::default(), snapshots())?;
    }

    #[test]
    fn a_plain_command_is_its_general_form(actions in actions(true)) {
        let ends = [true, false].map(|shortens| {
            let mut rig = latest_format();
            rig.shortens = shortens;
            compare(&actions, rig, Model::default())
        });
        let [short, general] = ends;
        prop_assert_eq!(short?, general?);
        let traits = |it: &Command| {
            let (limits, tight) = (limits(), limits().tuple_bytes(50));
            (
                (it.effect(), it.is_probe(), it.is_owed(), it.only_puts(), it.only_completes()),
                (it.may_take(), it.needs_clock(), it.sees_exact_order(), it.needs_memory()),
                (it.needs(), it.validate(&limits, ClientId(1)), it.check(&tight)),
            )
        };
        for action in actions {
            let Action::Send(command) = action else { continue };
            prop_assert_eq!(traits(&shortest(command.clone())), traits(&command));
            prop_assert_eq!(shortest(command.clone()).into_general(), command);
        }
    }

    #[test]
    fn rehearsals_change_no_reply(actions in actions(true)) {
        compare_with(&actions, latest_format(), Model::default(), rehearsals())?;
    }

    #[test]
    fn lending_buckets_changes_no_reply(actions in actions(false)) {
        compare(&actions, Rig::with(unlagging(), true), Model::default())?;
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// Each engine's hash tables have seeds of their own.
    #[test]
    fn two_engines_end_in_the_same_state(actions in actions(true)) {
        let [one, other] = [(); 2].map(|()| compare(&actions, latest_format(), Model::default()));
        prop_assert_eq!(one?, other?);
    }
}

#[test]
fn the_comparison_catches_a_planted_bug() {
    let outcome = TestRunner::new(Config { max_shrink_iters: 0, ..seeded(300) }).run(
        &actions(true),
        |actions| {
            let mut model = Model::default();
            model.serves_newest_waiter_first = true;
            compare(&actions, latest_format(), model).map(drop)
        },
    );
    assert!(outcome.unwrap_err().to_string().contains("answers after action"));
}
