//! The text and JSON forms, and matching, case by case.

use serde::Deserialize;
use tuplespace::{Map, Matcher, Template, Tuple, Value, template, tuple};

#[derive(Deserialize)]
struct Case {
    tuple: String,
    template: String,
    matches: bool,
}

/// Generated pairs, each answered by Ruby's Rinda 0.1.1.
#[test]
fn matching_agrees_with_rinda() {
    let lines = include_str!("matching-cases.jsonl").lines();
    let cases: Vec<Case> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(cases.len(), 300);
    for Case { tuple, template, matches } in cases {
        let found = template.parse::<Template>().unwrap().matches(&tuple.parse().unwrap());
        assert_eq!(found, matches, "{template} against {tuple}");
    }
}

#[test]
fn every_type_has_its_text_and_json() {
    let map = Map::from_iter([("k", 1), ("$bytes", 2)]);
    let tuple = tuple![
        Value::Null,
        true,
        -7,
        1e3,
        f64::NAN,
        "a\n\u{1b}",
        vec![0u8, 255],
        tuple![1],
        map,
        vec![1.0, -f64::INFINITY]
    ];
    let text = r#"(null, true, -7, 1000.0, nan, "a\n\u001b", x"00ff", (1), {"$bytes": 2, "k": 1}, f64[1.0, -inf])"#;
    let json = concat!(
        r#"[null,true,-7,1000.0,{"$float":"nan"},"a\n\u001b",{"$bytes":"00ff"},[1],"#,
        r#"{"$$bytes":2,"k":1},{"$floats":[1.0,{"$float":"-inf"}]}]"#
    );
    assert_eq!((tuple.to_string(), tuple.to_json()), (text.into(), json.into()));
}

#[test]
fn other_spellings_are_read() {
    for (text, expected) in [
        (r#"[1, "a"]"#, tuple![1, "a"]),
        ("(1e3, 1E-1, 1,)", tuple![1000.0, 0.1, 1]),
        (" (\n[ ] ,x\"AB\", f64[1, 2.5] ) ", tuple![tuple![], vec![0xabu8], vec![1.0, 2.5]]),
        (r#"("\ud83d\ude42\/")"#, tuple!["🙂/"]),
        ("(-9223372036854775808)", tuple![i64::MIN]),
    ] {
        assert_eq!(text.parse(), Ok(expected));
    }
}

#[test]
fn the_macro_and_the_text_make_the_same_templates() {
    let (low, name) = (-3, String::from("n"));
    let regex = Matcher::regex("^a/b").unwrap();
    let built = template![_, ?, ?bool, ?f64, ?bytes, -1 | 2, low..0 | 7.., ..=0.5, &name, regex, (1 | 2), template![?i64]];
    let text =
        r#"(?, ?, ?bool, ?float, ?bytes, -1 | 2, -3..0 | 7.., ..=0.5, "n", /^a\/b/, 3, (?int))"#;
    assert_eq!((built.to_string(), text.parse()), (text.into(), Ok(built)));
    assert_eq!((template![].to_string(), "?tuple".parse()), ("()".into(), Ok(Template::any())));
    assert_eq!(Template::from_json(&Template::any().to_json()), Ok(Template::any()));
}

#[test]
fn a_regex_with_line_breaks_keeps_its_meaning() {
    let spaced = Matcher::regex("(?x) a # first\n b").unwrap();
    assert!(spaced.matches(&"ab".into()) && !spaced.matches(&"a\nb".into()));
}

#[test]
fn an_error_gives_line_column_and_what_was_expected() {
    for (text, line, column, expected) in [
        ("", 1, 1, "a tuple"),
        ("job", 1, 1, "a tuple"),
        ("{}", 1, 1, "a tuple"),
        ("(1,\n  \"é\" 2)", 2, 7, "`,` or `)`"),
        ("(1]", 1, 3, "`,` or `)`"),
        ("(job)", 1, 2, "a value (a string needs double quotes)"),
        ("(9223372036854775808)", 1, 2, "an integer that fits"),
        ("(1e999)", 1, 2, "a float that fits"),
        ("(1.)", 1, 4, "a digit"),
        ("(\"a", 1, 4, "a closing `\"`"),
        (r#"("a\q")"#, 1, 5, "a JSON escape"),
        (r#"(x"abc")"#, 1, 7, "a second hex digit"),
        (r#"({"k": 1, "k": 2})"#, 1, 11, "a key not yet in this map"),
        ("(?int)", 1, 2, "a value"),
        ("() ()", 1, 4, "the end of the input"),
    ] {
        let error = text.parse::<Tuple>().unwrap_err();
        assert_eq!((error.line(), error.column()), (line, column), "{text}: {error}");
        assert!(error.expected().starts_with(expected), "{text}: {error}");
    }
    let error = |text: &str| text.parse::<Template>().unwrap_err().to_string();
    assert!(error("(1..2.0)").starts_with("line 1, column 2: expected a range"));
    assert!(error("(?integer)").contains("?bool, ?int"));
    assert_eq!(error("(/(/)"), "line 1, column 2: expected a valid regex: unclosed group");
    assert!(Tuple::from_json("[18446744073709551615]").is_err());
}

#[test]
fn text_past_a_limit_is_refused_by_name() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(nested(64).parse::<Tuple>().is_ok());
    for depth in [65, 1_000_000] {
        assert!(Tuple::from_json(&nested(depth)).unwrap_err().expected().contains("nesting"));
    }
    let regexes = [
        r"(/\w{9999}/)".into(),
        format!("(/{}/)", "a".repeat(5000)),
        format!("({})", "/a/,".repeat(65)),
    ];
    for text in regexes {
        assert!(text.parse::<Template>().unwrap_err().expected().contains("regex size"));
    }
}
