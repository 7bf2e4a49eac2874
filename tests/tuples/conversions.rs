//! Fields to and from Rust types.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use tuplespace::{
    Error, FromValue, IntoValue, Serde, Tuple, Value, template, try_template, try_tuple, tuple,
};

#[test]
fn fields_convert_to_owned_and_borrowed_types() -> Result<(), Error> {
    let tuple = Tuple::from(("a", 7u8, vec![1.5], (true, None::<i64>)));
    assert_eq!(tuple.unpack(), Ok(("a", 7usize, &[1.5][..], (true, None::<i64>))));
    let (name, count, floats, _): (String, Option<i32>, Vec<f64>, Value) = tuple.try_into()?;
    assert_eq!((&name[..], count, floats), ("a", Some(7), vec![1.5]));
    Ok(())
}

#[test]
fn a_failed_conversion_names_the_field_and_the_cause() {
    let tuple = tuple!["a", 300];
    let errors = [
        (tuple.get::<f64>(1).unwrap_err(), "field 1: expected float, found int"),
        (tuple.get::<u8>(1).unwrap_err(), "field 1: 300 does not fit in u8"),
        (tuple.get::<i64>(2).unwrap_err(), "no field 2 in a tuple of 2"),
        (tuple.unpack::<(String,)>().unwrap_err(), "expected 1 fields, found 2"),
        (u64::MAX.into_value().unwrap_err(), "18446744073709551615 does not fit in i64"),
        (Serde([u64::MAX]).into_value().unwrap_err(), "18446744073709551615 does not fit in i64"),
    ];
    for (error, cause) in errors {
        assert_eq!(error, Error::Convert(cause.into()));
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Dot,
    Circle(f32),
    Line(char, u128),
    Group { members: Vec<Shape>, name: Option<String> },
    Keyed(HashMap<(i8, bool), ()>, BTreeMap<String, Vec<(u8, u8)>>),
}

#[test]
fn serde_types_round_trip_also_through_text() -> Result<(), Error> {
    let keyed = Shape::Keyed(
        [((1, true), ()), ((-1, false), ())].into(),
        [("$pairs".into(), vec![(1, 2)])].into(),
    );
    let members = vec![Shape::Dot, Shape::Circle(f32::INFINITY), Shape::Line('é', 9), keyed];
    let shape = Shape::Group { members, name: None };
    let sent: Tuple = tuple![Serde(&shape).into_value()?].to_string().parse()?;
    assert_eq!(sent.get(0), Ok(Serde(shape)));
    assert_eq!(Serde(Shape::Circle(0.5)).into_value()?.to_string(), r#"{"Circle": 0.5}"#);
    assert!(matches!(Serde::<Shape>::from_value(&"Square".into()), Err(Error::Convert(_))));
    Ok(())
}

#[test]
fn fields_that_may_not_fit_go_through_the_try_macros() -> Result<(), Error> {
    let (id, len): (u64, usize) = (7, 2);
    let built = try_tuple!["job", id, len, Serde(Shape::Dot), 1.5, 1,]?;
    assert_eq!((&built, try_tuple![]?), (&tuple!["job", 7, 2, "Dot", 1.5, 1], tuple![]));
    let wanted = try_template!["job", id | 9 | ?str, ..=len, Serde(Shape::Dot), 1.0.., _]?;
    assert_eq!(wanted, template!["job", 7 | 9 | ?str, ..=2, "Dot", 1.0.., _]);
    assert_eq!(try_template![?, 1..3, template![_], id..]?, template![_, 1..3, template![_], 7..]);
    assert_eq!(try_template![]?, template![]);

    let too_large = Error::Convert("field 1: 18446744073709551615 does not fit in i64".into());
    assert_eq!(try_tuple!["job", u64::MAX], Err(too_large.clone()));
    assert_eq!(try_template!["job", 1 | u64::MAX], Err(too_large.clone()));
    assert_eq!(try_template!["job", id..u64::MAX], Err(too_large));
    Ok(())
}

#[test]
fn a_list_of_strings_is_a_nested_tuple() -> Result<(), Error> {
    let words = vec!["a".to_string(), "b".into()];
    let built = tuple![&words, &words[..], vec!["a", "b"], words.clone(), ("a", 1)];
    assert_eq!(built.fields()[..4], vec![Value::from(("a", "b")); 4]);
    assert_eq!((built.get::<Vec<String>>(0)?, built.get::<Vec<&str>>(1)?), (words, vec!["a", "b"]));
    let mixed = Error::Convert("field 4: field 1: expected str, found int".into());
    assert_eq!(built.get::<Vec<String>>(4), Err(mixed));
    Ok(())
}
