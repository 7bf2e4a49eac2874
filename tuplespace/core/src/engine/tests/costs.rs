//! That searches and puts look at little, counted in visits and so independent of the machine.

use super::rig::{Rig, matching, tuples_of};
use crate::engine::work::of as visits;
use crate::engine::*;
use crate::{Map, Matcher, Template, Tuple, template, tuple};

const MANY: i64 = 5000;
const FEW_VISITS: usize = 20;

fn filled(tuple: impl Fn(i64) -> Tuple) -> Rig {
    let mut rig = Rig::new();
    (0..MANY).for_each(|i| rig.out(tuple(i)));
    rig
}

/// The first search may build an index, so the second is the one that is counted.
fn cost(rig: &mut Rig, query: impl Into<Query>, expected: &Tuple) -> usize {
    let read = matching(query, Mode::Read);
    rig.now_or_never(read.clone());
    visits(|| assert_eq!(rig.now_or_never(read), std::slice::from_ref(expected)))
}

#[test]
fn a_selective_value_or_range_in_any_position_needs_no_scan() {
    let job = |i: i64| {
        tuple!["job", i % 2, i, i as f64, format!("k{i}"), tuple![0, Map::from_iter([("id", i)])]]
    };
    let mut rig = filled(job);
    let queries = [
        template!["job", _, 4001, _, _, _],
        template!["job", 1, _, _, "k4001", _],
        template!["job", 1, 4000..4003, _, _, _],
        template!["job", _, _, 4000.5..=4002.0, _, _],
        template!["job", _, 4500 | 4001, _, _, _],
        template!["job", _, _, _, _, template![_, Matcher::map([("id", 4001..4002)])]],
        template![_, _, 4001, _, _, _],
    ];
    for query in queries {
        assert!(cost(&mut rig, &query, &job(4001)) < FEW_VISITS, "{query}");
    }
}

#[test]
fn the_count_of_visits_shows_a_scan() {
    let mut rig = filled(|i| tuple!["job", format!("k{i}")]);
    let by_regex = template!["job", Matcher::regex("^k4001$").unwrap()];
    assert!(cost(&mut rig, by_regex, &tuple!["job", "k4001"]) > 4000);
}

#[test]
fn a_value_is_found_among_many_tags_or_lengths_without_a_scan() {
    let mut rig = filled(|i| tuple![format!("key{i}"), i]);
    assert!(cost(&mut rig, template![?str, 4001], &tuple!["key4001", 4001]) < FEW_VISITS);
    let mut rig = filled(|i| tuple!["job", i]);
    rig.out(tuple!["job", 1, 2]);
    assert!(cost(&mut rig, template!["job", _, _], &tuple!["job", 1, 2]) < FEW_VISITS);
}

#[test]
fn priority_needs_no_scan() {
    let mut rig = filled(|i| tuple!["job", i % 1000, i]);
    let all = || template!["job", _, _];
    assert!(cost(&mut rig, all().least(1), &tuple!["job", 0, 0]) < FEW_VISITS);
    assert!(cost(&mut rig, all().greatest(1), &tuple!["job", 999, 999]) < FEW_VISITS);
    assert!(
        cost(&mut rig, template!["job", ..500, _].greatest(1), &tuple!["job", 499, 499])
            < FEW_VISITS
    );
    assert!(
        cost(&mut rig, template!["job", 3, _].greatest(2), &tuple!["job", 3, 4003]) < FEW_VISITS
    );
}

#[test]
fn a_put_looks_only_at_waiters_that_it_may_serve() {
    let shapes: [fn(i64) -> Template; 5] = [
        |i| template!["job", "q", i],
        |i| template!["job", _, i..=i],
        |i| template!["job", "q", i | -i],
        |i| template![_, _, i],
        |i| template!["job", _, 4001 - i..5001 + i],
    ];
    for (index, shape) in shapes.into_iter().enumerate() {
        let mut rig = Rig::new();
        let park = |i| rig.park(matching(shape(i), Mode::Take), Patience::Forever);
        let calls: Vec<_> = (0..MANY).map(park).collect();
        // The last shape's ranges are nested, and only the widest reaches this far.
        let (key, winner) = if index == 4 { (4999 + MANY, MANY - 1) } else { (4001, 4001) };
        // A range is found on a path through a tree, whose nodes count too.
        let allowed =
            FEW_VISITS + if [1, 4].contains(&index) { 4 * MANY.ilog2() as usize } else { 0 };
        assert!(visits(|| rig.out(tuple!["job", "q", key])) < allowed, "{}", shape(1));
        assert_eq!(
            Vec::from_iter(rig.answers().into_iter().map(|it| it.0)),
            [calls[winner as usize]]
        );
    }
}

#[test]
fn a_put_wakes_one_of_many_equal_waiters_and_no_herd() {
    let mut rig = Rig::new();
    rig.out(tuple!["open"]);
    let mut step = matching(template!["open"], Mode::Read);
    step.guards.push(Guard::Match(template!["lock"].into(), Mode::Take));
    let calls: Vec<_> = (0..MANY).map(|_| rig.park(step.clone(), Patience::Forever)).collect();
    for call in calls {
        assert!(visits(|| rig.out(tuple!["lock"])) < FEW_VISITS);
        let [(served, answer)] = rig.answers().try_into().unwrap();
        assert_eq!((served, tuples_of(answer).len()), (call, 2));
    }
    rig.assert_nothing_leaked();
}

#[test]
fn fields_that_are_selective_only_together_need_no_scan() {
    let cell = |i: i64| tuple!["cell", i / 70, i % 70];
    assert!(cost(&mut filled(cell), cell(4199), &cell(4199)) < FEW_VISITS);
    let bits = |i: i64| Tuple::from_iter((0..20).map(|bit| i >> bit & 1));
    assert!(cost(&mut filled(bits), bits(4001), &bits(4001)) < FEW_VISITS);
    let mut two_queues = filled(|i| tuple!["job", i / 2500, i]);
    assert!(
        cost(&mut two_queues, template!["job", 1, _].least(2), &tuple!["job", 1, 2500])
            < FEW_VISITS
    );
}

#[test]
fn a_waiting_count_is_not_counted_again_on_every_put() {
    let mut rig = Rig::new();
    let all_done = Count { template: template!["done", _], min: MANY as usize, below: None };
    rig.park(Step::guard(Guard::Count(all_done)), Patience::Forever);
    // Each tuple is shown, tried on the template, and entered in the census.
    assert!(
        visits(|| (0..MANY).for_each(|i| rig.out(tuple!["done", i])))
            < 3 * MANY as usize + FEW_VISITS
    );
    assert_eq!(rig.answers().len(), 1);
}

#[test]
fn waiters_for_two_of_a_kind_are_no_herd_either() {
    let mut rig = Rig::new();
    let pair = Step {
        guards: vec![Guard::Match(template!["p"].into(), Mode::Take); 2],
        ..Step::default()
    };
    (0..500).for_each(|_| _ = rig.park(pair.clone(), Patience::Forever));
    assert!(visits(|| (0..1000).for_each(|_| rig.out(tuple!["p"]))) < 1000 * FEW_VISITS);
    assert_eq!(rig.answers().len(), 500);
}
