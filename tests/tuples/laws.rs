//! Properties of all tuples and templates.

use std::hash::{BuildHasher, RandomState};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tuplespace::{Kind, Map, Matcher, Template, Text, Tuple, Value};

use crate::arbitrary::{float, int, matcher, range, seeded, string, tuple, value};

fn in_range<N: PartialOrd>(n: N, a: N, b: N, form: i32) -> bool {
    [n >= a && n < b, n >= a && n <= b, n >= a, n < b, n <= b][form as usize]
}

/// An equal value with other bits: each zero and NaN changes its sign.
fn twin(value: &Value) -> Value {
    let flip = |float: f64| if float == 0.0 || float.is_nan() { -float } else { float };
    match value {
        Value::Float(float) => flip(*float).into(),
        Value::Floats(floats) => Vec::from_iter(floats.iter().copied().map(flip)).into(),
        Value::Tuple(tuple) => Tuple::from_iter(tuple.fields().iter().map(twin)).into(),
        Value::Map(map) => {
            let entries = Vec::from_iter(map.iter().map(|(key, value)| (key, twin(value))));
            Map::from_iter(entries.into_iter().rev()).into()
        }
        other => other.clone(),
    }
}

fn with_field(tuple: &Tuple, at: usize, field: Matcher) -> Template {
    let mut fields: Vec<_> = tuple.fields().iter().map(Matcher::from).collect();
    fields[at] = field;
    fields.into_iter().collect()
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_tuple_matches_itself(tuple in tuple()) {
        prop_assert!(Template::from(&tuple).matches(&tuple));
        prop_assert!(tuple.to_string().parse::<Template>()?.matches(&tuple));
        prop_assert!(Template::any().matches(&tuple));
    }

    #[test]
    fn widening_a_field_never_loses_a_match(fields in vec(value(), 1..5), at: Index, other in matcher()) {
        let (at, tuple) = (at.index(fields.len()), Tuple::from(fields));
        let field = &tuple.fields()[at];
        let mut wider = vec![Matcher::any(), field.kind().into(), Matcher::one_of([other, field.into()])];
        match *field {
            Value::Int(int) => wider.extend([(int..).into(), (..=int).into()]),
            Value::Float(float) if !float.is_nan() => wider.extend([(float..).into(), (..=float).into()]),
            Value::Str(_) => wider.push(Matcher::regex("")?),
            Value::Tuple(ref inner) => wider.push(Template::from_iter(vec![Matcher::any(); inner.len()]).into()),
            Value::Map(ref map) => wider.push(Matcher::map(map.iter().map(|entry| (entry.0, Matcher::any())))),
            _ => {}
        }
        for matcher in wider {
            prop_assert!(with_field(&tuple, at, matcher).matches(&tuple));
        }
    }

    #[test]
    fn length_is_strict(tuple in tuple(), len in 0..6usize) {
        prop_assert_eq!(Template::from_iter(vec![Matcher::any(); len]).matches(&tuple), len == tuple.len());
    }

    #[test]
    fn type_is_strict(a in value(), b in value(), int in int()) {
        prop_assert_eq!(Matcher::from(a.kind()).matches(&b), a.kind() == b.kind());
        prop_assert!(a.kind() == b.kind() || !Matcher::from(&a).matches(&b));
        prop_assert!(!Matcher::from(int).matches(&(int as f64).into()));
        prop_assert_eq!(Matcher::from(i64::MIN..).matches(&a), a.kind() == Kind::Int);
        prop_assert!(!Matcher::from(f64::NEG_INFINITY..).matches(&int.into()));
    }

    #[test]
    fn ranges_agree_with_rust(ints in [int(), int(), int()], floats in [float(), float(), float()], form in 0..5) {
        let [n, a, b] = ints;
        prop_assert_eq!(range(a, b, form).matches(&n.into()), in_range(n, a, b, form));
        let [n, a, b] = floats;
        prop_assert_eq!(range(a, b, form).matches(&n.into()), in_range(n, a, b, form));
    }

    #[test]
    fn equal_values_hash_alike(value in value()) {
        let (twin, hasher) = (twin(&value), RandomState::new());
        prop_assert_eq!(&value, &twin);
        prop_assert_eq!(hasher.hash_one(&value), hasher.hash_one(&twin));
        prop_assert!(value.cmp(&twin).is_eq());
    }

    #[test]
    fn text_behaves_as_str(a in string(), b in string()) {
        let (text_a, text_b) = (Text::from(&a[..]), Text::from(&b[..]));
        prop_assert_eq!(text_a.as_str(), &a);
        prop_assert_eq!((text_a == text_b, text_a.cmp(&text_b)), (a == b, a.cmp(&b)));
    }

    #[test]
    fn tuples_round_trip_as_text_and_json(tuple in tuple()) {
        let (text, json) = (tuple.to_string(), tuple.to_json());
        for parsed in [text.parse::<Tuple>()?, Tuple::from_json(&json)?] {
            // Equality cannot see the sign of a zero, but the text can.
            prop_assert_eq!((&parsed, parsed.to_string()), (&tuple, text.clone()));
        }
        prop_assert!(serde_json::from_str::<serde_json::Value>(&json)?.is_array());
        prop_assert!(!text.contains(char::is_control) && !json.contains(char::is_control));
    }

    #[test]
    fn templates_round_trip_as_text_and_json(fields in vec(matcher(), 0..4)) {
        let template = Template::from_iter(fields);
        prop_assert_eq!(&template.to_string().parse::<Template>()?, &template);
        prop_assert_eq!(&Template::from_json(&template.to_json())?, &template);
        prop_assert!(serde_json::from_str::<serde_json::Value>(&template.to_json())?.is_array());
        prop_assert!(!template.to_string().contains(char::is_control));
    }

    #[test]
    fn damaged_text_is_read_or_refused_at_a_place_within_it(
        fields in vec(matcher(), 0..4), json: bool, at: Index, cut in 0..4usize, noise in "[\"-?x\\[-\\]{-}é\n]{0,3}",
    ) {
        let template = Template::from_iter(fields);
        let mut chars = Vec::from_iter(if json { template.to_json() } else { template.to_string() }.chars());
        let at = at.index(chars.len());
        chars.splice(at..chars.len().min(at + cut), noise.chars());
        let text = String::from_iter(&chars);
        let errors = [text.parse::<Template>().err(), Template::from_json(&text).err(), text.parse::<Tuple>().err()];
        for error in errors.into_iter().flatten() {
            let line = text.split('\n').nth(error.line() - 1);
            prop_assert!(line.is_some_and(|line| error.column() <= line.chars().count() + 1));
        }
    }
}
