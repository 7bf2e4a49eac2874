//! Strategies for any value, tuple and template field.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use tuplespace::{Map, Matcher, Template, Tuple, Value};

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(crate::support::seed()),
        failure_persistence: None,
        ..Config::default()
    }
}

pub fn float() -> impl Strategy<Value = f64> {
    let special = vec![0.0, -0.0, 1.0, 1e21, f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
    prop_oneof![any::<u64>().prop_map(f64::from_bits), select(special)]
}

pub fn int() -> impl Strategy<Value = i64> {
    prop_oneof![any::<i64>(), -2..3i64, Just(i64::MIN), Just(i64::MAX)]
}

pub fn string() -> impl Strategy<Value = String> {
    let special =
        vec!["", "a", "a\0", "$bytes", "$$float", "$match", "$ref", "\u{9b}\u{202e}", "\"\\/"];
    prop_oneof![
        vec(any::<char>(), 0..20).prop_map(String::from_iter),
        select(special).prop_map(String::from)
    ]
}

pub fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        int().prop_map(Value::from),
        float().prop_map(Value::from),
        string().prop_map(Value::from),
        vec(any::<u8>(), 0..4).prop_map(Value::from),
        vec(float(), 0..4).prop_map(Value::from),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Value::from),
            btree_map(string(), inner, 0..3).prop_map(|entries| Map::from_iter(entries).into()),
        ]
    })
}

pub fn tuple() -> impl Strategy<Value = Tuple> {
    vec(value(), 0..5).prop_map(Tuple::from)
}

pub fn matcher() -> impl Strategy<Value = Matcher> {
    let regexes = vec!["", "^a/b", r"\/\\/", "a|\n", "(?x) a # note\n b", "[\u{1b}/]+"];
    let leaf = prop_oneof![
        Just(Matcher::any()),
        value().prop_map(Matcher::from),
        value().prop_map(|value| value.kind().into()),
        (int(), int(), 0..5).prop_map(|(a, b, form)| range(a, b, form)),
        (float(), float(), 0..5).prop_map(|(a, b, form)| range(a, b, form)),
        select(regexes).prop_map(|source| Matcher::regex(source).unwrap()),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Matcher::one_of),
            vec(inner.clone(), 0..3).prop_map(|fields| Template::from_iter(fields).into()),
            btree_map(string(), inner, 0..3).prop_map(Matcher::map),
        ]
    })
}

pub fn range<N>(a: N, b: N, form: i32) -> Matcher
where
    Matcher:
        From<std::ops::Range<N>> + From<std::ops::RangeInclusive<N>> + From<std::ops::RangeFrom<N>>,
    Matcher: From<std::ops::RangeTo<N>> + From<std::ops::RangeToInclusive<N>>,
{
    match form {
        0 => (a..b).into(),
        1 => (a..=b).into(),
        2 => (a..).into(),
        3 => (..b).into(),
        _ => (..=b).into(),
    }
}
