//! What an engine does for a node: slicing long searches, and keeping within its room.

use std::cell::Cell;

use super::rig::{Rig, call, matching, putting, run, tuples_of};
use crate::engine::watches::PAGE;
use crate::engine::*;
use crate::{Error, Limit, Limits, Template, Tuple, template, tuple};

const MANY: i64 = 5000;

fn filled(limits: Limits, rules: Rules, make: fn(i64) -> Tuple) -> Rig {
    let mut rig = Rig::hosted(limits, rules);
    (0..MANY).for_each(|n| rig.out(make(n)));
    rig
}

fn job(n: i64) -> Tuple {
    tuple!["job", n, format!("name {n}")]
}

fn text(template: &str) -> Template {
    template.parse().unwrap()
}

fn take(query: impl Into<Query>) -> Command {
    run(matching(query, Mode::Take), Patience::None)
}

/// Rehearses in slices of 50 tuples, while others put and take. Returns the work of the longest slice,
/// and that of the command itself.
fn rehearse_and_apply(rig: &mut Rig, command: Command) -> (usize, usize) {
    let (mut rehearsal, mut longest, mut is_through) = (Rehearsal::default(), 0, false);
    while !is_through {
        let looks = Cell::new(0);
        let is_over = || looks.replace(looks.get() + 1) >= 50;
        longest = longest
            .max(work::of(|| is_through = rig.engine.rehearse(&command, &mut rehearsal, &is_over)));
        rig.out(job(MANY));
        rig.send(take(template!["job", _, _]));
    }
    (longest, work::of(|| _ = rig.send(command)))
}

#[test]
fn n2_after_a_rehearsal_in_short_slices_a_long_search_is_short() {
    let own_tag: fn(i64) -> Tuple = |n| tuple![format!("tag {n}"), n];
    let cases = [
        (job as fn(i64) -> Tuple, Command::Count(text(r#"("job", ?, /9/)"#))),
        (job, Command::Count(text(r#"("job", ?int, ?str)"#))),
        (job, take(text(r#"("job", ?, /never/)"#))),
        (job, take(template!["job", 4999, _])),
        (job, take(template!["job", 2500..4000, _])),
        (job, take(template!["job", _, _].greatest(1))),
        (job, take(text(r#"("job", ?, /^name 1..$/)"#).greatest(1))),
        (job, Command::Watch(text(r#"("job", ?, /never/)"#))),
        (
            job,
            run(
                Step { clears: vec![text(r#"("job", ?, /never/)"#)], ..Step::default() },
                Patience::None,
            ),
        ),
        (own_tag, take(template![_, 4999])),
    ];
    for (make, command) in cases {
        let [mut cold, mut rig] = [(); 2].map(|()| filled(Limits::default(), Rules::LATEST, make));
        assert!(
            work::of(|| _ = cold.send(command.clone())) > 2000,
            "{command:?} is no long search"
        );
        let (slice, rest) = rehearse_and_apply(&mut rig, command.clone());
        assert!(slice < 200 && rest < 200, "{command:?}: {slice} in a slice, and then {rest}");
    }
}

#[test]
fn n1_a_take_that_has_matched_nothing_looks_only_at_what_has_changed_since() {
    let mut rig = filled(Limits::default(), Rules::LATEST, job);
    let rare = || text(r#"("job", ?, /rare/)"#);
    let parked = rig.park(matching(rare(), Mode::Take), Patience::Forever);
    assert!(work::of(|| (0..250).for_each(|_| _ = rig.send(take(rare())))) < 500);
    assert!(work::of(|| rig.out(tuple!["job", 0, "rare"])) < 50);
    assert_eq!(rig.answers()[0].0, parked);
}

#[test]
fn a_rehearsal_looks_beyond_what_earlier_commands_will_take() {
    let mut rig = filled(Limits::default(), Rules::LATEST, job);
    let (only_the_head, mut rehearsal) = (take(template!["job", 0, _]), Rehearsal::default());
    assert!(rig.engine.rehearse(&only_the_head, &mut rehearsal, &|| true));
    assert!(!rig.engine.rehearse(&only_the_head, &mut rehearsal, &|| true));
}

#[test]
fn without_room_for_an_index_a_search_does_without_and_says_so() {
    let mut rig = filled(Limits::default(), Rules::LATEST, job);
    rig.engine.set_cache_limit(10_000);
    assert_eq!(tuples_of(rig.send(take(template!["job", 4999, _])).unwrap()), [job(4999)]);
    assert!(rig.engine.footprint().caches < 10_000 && rig.engine.take_wanted_cache() > 100_000);
}

fn open_watch(rig: &mut Rig) -> WatchId {
    rig.send(Command::Watch(template!["job", _, _])).unwrap().unwrap();
    rig.last_call
}

/// All that there is to read now, and the error that ends it, if any.
fn read_out(rig: &mut Rig, watch: WatchId) -> (Vec<Event>, Option<Error>) {
    let mut events = Vec::new();
    loop {
        match rig
            .send(Command::NextEvents {
                watch,
                seen: events.len() as u64,
                patience: Patience::None,
            })
            .unwrap()
        {
            Ok(Reply::Events(more)) => events.extend(more),
            other => return (events, other.err()),
        }
    }
}

#[test]
fn n7_a_watch_that_is_not_read_keeps_one_page_of_its_existing_matches() {
    let mut rig = filled(Limits::default(), Rules::LATEST, job);
    let watches = Vec::from_iter((0..80).map(|_| open_watch(&mut rig)));
    assert_eq!(rig.engine.watch_events, 80 * PAGE);
    rig.send(take(template!["job", 4000, _]));
    let existing = (0..MANY).map(|n| Event::Existing(job(n)));
    assert!(
        read_out(&mut rig, watches[0])
            == (existing.chain([Event::Taken(job(4000))]).collect(), None)
    );
}

#[test]
fn a_watch_that_lags_before_it_has_listed_all_ends_with_no_gap() {
    let mut rig = filled(Limits::default().watch_backlog_bytes(1000), Rules::LATEST, job);
    let watch = open_watch(&mut rig);
    (0..20).for_each(|n| rig.out(job(n)));
    let first_page = (0..PAGE as i64).map(|n| Event::Existing(job(n)));
    assert_eq!(read_out(&mut rig, watch), (first_page.collect(), Some(Error::Lagged)));
}

#[test]
fn n7_when_watches_keep_too_much_those_of_the_client_with_the_most_are_cut_off() {
    let mut rig = Rig::hosted(Limits::default(), Rules { watch_events: 1000, ..Rules::LATEST });
    let modest = open_watch(&mut rig);
    rig.last_call.client = ClientId(8);
    let greedy = Vec::from_iter((0..20).map(|_| open_watch(&mut rig)));
    (0..100).for_each(|n| rig.out(job(n)));
    assert!(rig.engine.watch_events <= 1000);
    assert!(greedy.iter().any(|watch| read_out(&mut rig, *watch) == (vec![], Some(Error::Lagged))));
    rig.last_call.client = modest.client;
    assert_eq!(read_out(&mut rig, modest), ((0..100).map(|n| Event::Put(job(n))).collect(), None));
}

#[test]
fn a_tuple_that_only_a_watch_keeps_is_counted_until_it_is_freed() {
    let mut rig = Rig::hosted(Limits::default(), Rules::LATEST);
    open_watch(&mut rig);
    rig.out(tuple!["job", 1, vec![0u8; 100_000]]);
    rig.now_or_never(Step { clears: vec![Template::any()], ..Step::default() });
    rig.engine.sweep();
    assert!(rig.engine.footprint().tuples == 0 && rig.engine.footprint().lingering > 100_000);
    rig.engine.shed_watches(0);
    rig.engine.sweep();
    assert_eq!(rig.engine.footprint().lingering, 0);
}

#[test]
fn without_room_only_what_would_add_something_is_refused() {
    let mut rig = filled(Limits::default(), Rules::LATEST, |n| tuple![format!("tag {}", n / 2), n]);
    let any = |mode| matching(template!["tag 1", _], mode);
    let replace = |tuple| {
        run(
            Step { guards: any(Mode::Take).guards, ..putting(tuple, PutOptions::default()) },
            Patience::None,
        )
    };
    let cases = [
        (run(putting(tuple!["tag 1", 0], PutOptions::default()), Patience::None), false),
        (replace(tuple!["tag 1", 0]), true),
        (replace(tuple!["tag 1", "longer"]), false),
        (replace(tuple!["new", 0]), false),
        (run(any(Mode::Claim { hold_for: None }), Patience::None), false),
        (run(matching(template!["absent"], Mode::Take), Patience::Forever), false),
        (Command::OpenLease, false),
        (Command::Watch(Template::any()), false),
        (run(any(Mode::Take), Patience::Forever), true),
    ];
    for (command, is_served) in cases {
        let (room, caller) =
            (Room { tuples: false, holdings: false }, Caller { id: call(9000), label: None });
        let refusal =
            rig.engine.apply_within(room, rig.now, caller, command.clone()).unwrap().err();
        assert_eq!(refusal, (!is_served).then_some(Limit::NodeMemory.into()), "{command:?}");
    }
}

#[test]
fn n2_a_report_with_a_limit_has_the_large_tags_and_says_how_much_it_omits() {
    let mut rig = filled(Limits::default(), Rules::LATEST, |n| tuple![format!("tag {}", n.max(9))]);
    let waiters = Vec::from_iter((0..3).map(|n| template!["absent", n]));
    waiters
        .iter()
        .for_each(|template| _ = rig.park(matching(template, Mode::Take), Patience::Forever));
    let Some(Ok(Reply::Report(report))) =
        rig.send(Command::InspectUpTo(Listed { tags: 1, waiters: 1, claims: 1 }))
    else {
        panic!()
    };
    assert_eq!(Vec::from_iter(report.tags), [(Some("tag 9".into()), 10)]);
    assert_eq!(
        Vec::from_iter(report.waiters.into_iter().flat_map(|waiter| waiter.templates)),
        waiters[..1]
    );
    assert_eq!((report.omitted_tags, report.omitted_waiters, report.omitted_claims), (4990, 2, 0));
}

#[test]
fn broad_searches_that_take_turns_do_not_undo_each_others_progress() {
    let mut rig = filled(Limits::default(), Rules::LATEST, job);
    let count = |n: i64| (Command::Count(template!["job", n.., _]), Rehearsal::default());
    let mut open = Vec::from_iter((0..6).map(count));
    let total = work::of(|| {
        while !open.is_empty() {
            open.retain_mut(|(command, rehearsal)| {
                let looks = Cell::new(0);
                let is_through = rig
                    .engine
                    .rehearse(command, rehearsal, &|| looks.replace(looks.get() + 1) >= 50);
                assert!(!is_through || work::of(|| _ = rig.send(command.clone())) < 200);
                !is_through
            });
        }
    });
    assert!(total < 8 * MANY as usize, "{total}");
}
