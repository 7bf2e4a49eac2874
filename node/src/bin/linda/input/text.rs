//! One tuple or template, as text or JSON.

use tuplespace::{ParseError, Template, Tuple};

use crate::output::{Exit, Outcome};

/// What starts with `[` is JSON if it can be, so that `--json` output reads back as it was.
fn text_or_json<T: std::str::FromStr<Err = ParseError>>(
    text: &str,
    from_json: fn(&str) -> Result<T, ParseError>,
) -> Result<T, ParseError> {
    if !text.trim_start().starts_with('[') {
        return text.parse();
    }
    from_json(text).or_else(|_| text.parse())
}

pub fn tuple(argument: &str) -> Outcome<Tuple> {
    text_or_json(argument, Tuple::from_json)
        .map_err(|error| Exit::bad_input(format!("bad tuple: {error}")))
}

pub fn template(argument: &str) -> Outcome<Template> {
    text_or_json(argument, Template::from_json)
        .map_err(|error| Exit::bad_input(format!("bad template: {error}")))
}

/// The tuple on one line of a file. `None` for a blank line or a comment.
pub fn line(line: &str) -> Result<Option<Tuple>, ParseError> {
    // A byte-order mark stands at the start of each file that was joined into this one.
    let line = line.trim_start_matches('\u{feff}');
    if line.trim_start().chars().next().is_none_or(|first| first == '#') {
        return Ok(None);
    }
    let error = match text_or_json(line, Tuple::from_json) {
        Ok(tuple) => return Ok(Some(tuple)),
        Err(error) => error,
    };
    // Only the parser knows whether a `#` is inside a string, and it stops at one that is not.
    match line.char_indices().nth(error.column() - 1) {
        Some((comment, '#')) => text_or_json(&line[..comment], Tuple::from_json).map(Some),
        _ => Err(error),
    }
}
