//! Random commands over so few values that they often meet.
//!
//! An id in them is a small number, which stands for one of the latest real ids of its kind.

use std::time::Duration;

use proptest::collection::vec;
use proptest::option::weighted;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::rig::{call, matching, putting, run};
use crate::engine::*;
use crate::{Kind, Matcher, Template, Tuple, Value, template, tuple};

#[derive(Clone, Debug)]
pub enum Action {
    Send(Command),
    Pass(Duration),
    /// Undoes one of the answers to blocked calls.
    Undo(u64),
}

fn time() -> impl Strategy<Value = Duration> + Clone {
    (0..8u64).prop_map(Duration::from_nanos)
}

fn id() -> impl Strategy<Value = CallId> {
    (0..3u64).prop_map(call)
}

fn claim() -> impl Strategy<Value = ClaimId> {
    id().prop_map(|call| ClaimId { call, index: 0 })
}

fn tuple() -> impl Strategy<Value = Tuple> {
    let tag =
        select(vec![Value::from("a"), "a".into(), "a".into(), "b".into(), "c".into(), 0.into()]);
    let rare = select(vec![
        Value::from(i64::MAX),
        1.0.into(),
        "x".into(),
        Value::Null,
        tuple![1, 2].into(),
        tuple![2, 2].into(),
    ]);
    let field = prop_oneof![8 => (0..4).prop_map(Value::from), 1 => rare];
    (tag, prop_oneof![5 => vec(field.clone(), 2), 1 => vec(field, 0..2)])
        .prop_map(|(tag, fields)| [tag].into_iter().chain(fields).collect())
}

fn template(across_tags: bool) -> impl Strategy<Value = Template> {
    let mut tags =
        vec![Matcher::from("a"), "a".into(), "a".into(), "a".into(), "b".into(), Kind::Int.into()];
    if across_tags {
        tags.extend([Matcher::any(), Kind::Str.into(), Matcher::one_of(["b", "a", "b"])]);
    }
    let field = prop_oneof![
        6 => Just(Matcher::any()),
        3 => (0..4).prop_map(Matcher::from),
        2 => (0..4, 0..4).prop_map(|(start, len)| Matcher::from(start..start + len)),
        1 => vec(0..4, 2..4).prop_map(Matcher::one_of),
        1 => select(vec![Kind::Int.into(), Kind::Null.into(), (2..).into(), (..=1.0).into(), template![1, _].into()]),
    ];
    let listed = (select(tags), prop_oneof![8 => vec(field.clone(), 2), 1 => vec(field, 0..2)])
        .prop_map(|(tag, fields)| [tag].into_iter().chain(fields).collect::<Template>());
    (listed, 0..30).prop_map(
        move |(listed, roll)| if across_tags && roll == 0 { Template::any() } else { listed },
    )
}

fn query(across_tags: bool) -> impl Strategy<Value = Query> {
    (template(across_tags), 0..8, 0..3usize).prop_map(|(template, roll, field)| match roll {
        0 => template.least(field),
        1 => template.greatest(field),
        _ => template.into(),
    })
}

fn mode() -> impl Strategy<Value = Mode> {
    let claim = weighted(0.5, time()).prop_map(|hold_for| Mode::Claim { hold_for });
    prop_oneof![Just(Mode::Read), Just(Mode::Take), Just(Mode::Take), claim]
}

fn options() -> impl Strategy<Value = PutOptions> {
    let owner = prop_oneof![4 => id().prop_map(Owner::Lease), 1 => Just(Owner::LikeMatch(0))];
    (weighted(0.15, time()), weighted(0.15, time()), weighted(0.2, owner)).prop_map(
        |(ttl, delay, owner)| PutOptions {
            ttl,
            delay: delay.unwrap_or_default(),
            owner,
            overdraw: false,
        },
    )
}

fn step(across_tags: bool) -> impl Strategy<Value = Step> {
    let count =
        (template(true), 0..3usize, weighted(0.7, 1..4usize)).prop_map(|(template, min, width)| {
            Count { template, min, below: width.map(|width| min + width) }
        });
    let guard = prop_oneof![
        16 => (query(across_tags), mode()).prop_map(|(query, mode)| Guard::Match(query, mode)),
        5 => count.prop_map(Guard::Count),
        2 => claim().prop_map(Guard::Complete),
        1 => claim().prop_map(|claim| Guard::Holds(Held::Claim(claim))),
        1 => id().prop_map(|lease| Guard::Holds(Held::Lease(lease))),
    ];
    let part = (0..3usize, weighted(0.4, -1..2i128)).prop_map(|(field, plus)| Part::Matched {
        index: 0,
        field,
        plus,
    });
    let parts = vec(part, 2)
        .prop_map(|parts| Body::Parts([vec![Part::Constant("a".into())], parts].concat()));
    let put = (prop_oneof![3 => tuple().prop_map(Body::Whole), 1 => parts], options())
        .prop_map(|(body, options)| Put { body, options });
    (vec(guard, 0..4), weighted(0.05, template(across_tags)), vec(put, 0..3))
        .prop_map(|(guards, clear, puts)| Step { guards, clears: Vec::from_iter(clear), puts })
}

fn patience() -> impl Strategy<Value = Patience> {
    prop_oneof![Just(Patience::None), Just(Patience::Forever), time().prop_map(Patience::For)]
}

/// Without `across_tags`, no reply shows the order between tags, which lending leaves open.
pub fn actions(across_tags: bool) -> impl Strategy<Value = Vec<Action>> {
    let command = prop_oneof![
        24 => tuple().prop_map(|tuple| run(putting(tuple, PutOptions::default()), Patience::None)),
        8 => (tuple(), options()).prop_map(|(tuple, options)| run(putting(tuple, options), Patience::None)),
        16 => (query(across_tags), mode(), patience())
            .prop_map(|(query, mode, patience)| run(matching(query, mode), patience)),
        20 => (vec(step(across_tags), 1..3), patience())
            .prop_map(|(steps, patience)| Command::Run { steps, patience }),
        2 => (query(across_tags), 0..4usize).prop_map(|(query, limit)| Command::TakeMany { query, limit }),
        3 => (template(across_tags), 0..9usize)
            .prop_map(|(template, limit)| Command::ReadPage { template, from: 0, limit }),
        3 => template(true).prop_map(Command::Count),
        3 => id().prop_map(Command::Cancel),
        4 => claim().prop_map(Command::Release),
        1 => (claim(), time()).prop_map(|(claim, time)| Command::Extend(claim, time)),
        4 => (claim(), time()).prop_map(|(claim, time)| Command::Rest(claim, time)),
        2 => claim().prop_map(Command::Unclaim),
        5 => (select(vec!["k", "l"]), tuple(), options()).prop_map(|(key, tuple, options)| {
            let step = putting(tuple, PutOptions { owner: None, ..options });
            Command::PutUnique { key: key.into(), step: Box::new(step) }
        }),
        2 => (template(true), 0..9usize)
            .prop_map(|(template, enough)| Command::CountUnfinished { template, enough }),
        2 => (template(true), 0..9usize)
            .prop_map(|(template, limit)| Command::ReadDelayed { template, from: 0, limit }),
        2 => template(true).prop_map(|template| Command::ClaimDelayed { template, from: 0 }),
        1 => Just(if across_tags { Command::Purge } else { Command::Inspect }),
        3 => Just(Command::OpenLease),
        2 => id().prop_map(Command::EndLease),
        2 => template(across_tags).prop_map(Command::Watch),
        5 => (id(), patience()).prop_map(|(watch, patience)| Command::NextEvents { watch, seen: 0, patience }),
        1 => id().prop_map(Command::Unwatch),
        1 => select(vec![Command::Inspect, Command::Inspect, Command::Disconnect]),
    ];
    let action = prop_oneof![
        20 => command.prop_map(Action::Send),
        2 => time().prop_map(Action::Pass),
        1 => (0..2u64).prop_map(Action::Undo),
    ];
    (vec(action, 0..150), vec(any::<(Index, Index)>(), 0..30)).prop_map(|(mut actions, repeats)| {
        // Repeats make waiters with the same guards.
        let len = actions.len();
        for (from, to) in repeats.into_iter().filter(|_| len > 0) {
            actions[to.index(len)] = actions[from.index(len)].clone();
        }
        actions
    })
}

/// Many waiters of a few kinds, among puts, takes, cancellations and timeouts.
pub fn crowds() -> impl Strategy<Value = Vec<Action>> {
    let kind = prop_oneof![
        vec(step(true), 1..3),
        (query(true), mode()).prop_map(|(query, mode)| vec![matching(query, mode)]),
    ];
    vec(kind, 1..8).prop_flat_map(|kinds| {
        let puts = vec(tuple().prop_map(Put::from), 1..4);
        let command = prop_oneof![
            8 => (select(kinds), patience())
                .prop_map(|(steps, patience)| Command::Run { steps, patience }),
            4 => puts.prop_map(|puts| run(Step { puts, ..Step::default() }, Patience::None)),
            2 => (query(true), 0..9usize).prop_map(|(query, limit)| Command::TakeMany { query, limit }),
            1 => id().prop_map(Command::Cancel),
            1 => claim().prop_map(Command::Release),
        ];
        let action = prop_oneof![
            20 => command.prop_map(Action::Send),
            1 => time().prop_map(Action::Pass),
            1 => (0..2u64).prop_map(Action::Undo),
        ];
        vec(action, 0..150)
    })
}
