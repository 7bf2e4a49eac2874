//! Tuples and templates as people type them and save them.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tuplespace::{ParseError, Template, Tuple};

use crate::exit::{Exit, Outcome};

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

/// Reads UTF-8 or UTF-16, with or without a mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=u8::MAX, ..] => (UTF_16BE, 0),
        [1..=u8::MAX, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (mut decoder, bytes) = (encoding.new_decoder_without_bom_handling(), &bytes[mark_len..]);
    let room =
        decoder.max_utf8_buffer_length_without_replacement(bytes.len()).ok_or("it is too large")?;
    let mut text = String::with_capacity(room);
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if result != DecoderResult::InputEmpty {
        let (line, column) = (
            text.split('\n').count(),
            text.rsplit('\n').next().map_or(0, |it| it.chars().count()) + 1,
        );
        return Err(format!(
            "line {line}, column {column}: this is not {}; save the file as UTF-8",
            encoding.name()
        ));
    }
    // Old DOS programs end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    Ok(text)
}
