//! Python's compiled regexes as matchers.
//!
//! The node runs them, in the syntax of the `regex` crate. This rewrites what the two spell differently, and
//! the crate refuses what it lacks, such as look-around.

use std::collections::BTreeMap;
use std::sync::Mutex;

use pyo3::prelude::*;
use tuplespace::Matcher;

use crate::errors::{invalid, raise, unfit};
use crate::lock;

/// The values of `re.IGNORECASE`, `re.MULTILINE`, `re.DOTALL`, `re.VERBOSE` and `re.ASCII`.
const FLAGS: [(u32, char); 4] = [(2, 'i'), (MULTILINE, 'm'), (16, 's'), (VERBOSE, 'x')];
const MULTILINE: u32 = 8;
const VERBOSE: u32 = 64;
const ASCII: u32 = 256;

const MAX_CACHED: usize = 256;

/// Compiling takes longer than a call. It is only locked with the GIL, and so never during a fork.
static CACHE: Mutex<BTreeMap<(String, u32), Matcher>> = Mutex::new(BTreeMap::new());

pub fn matcher(regex: &Bound<'_, PyAny>) -> PyResult<Matcher> {
    let not_text = |_| unfit(regex, "cannot be in a template: only a regex of text can");
    let key: (String, u32) = (
        regex.getattr("pattern")?.extract().map_err(not_text)?,
        regex.getattr("flags")?.extract()?,
    );
    if let Some(known) = lock(&CACHE).get(&key) {
        return Ok(known.clone());
    }
    let matcher = Matcher::regex(&translate(&key.0, key.1)?).map_err(raise)?;
    let mut cache = lock(&CACHE);
    if cache.len() >= MAX_CACHED {
        cache.clear();
    }
    Ok(cache.entry(key).or_insert(matcher).clone())
}

fn translate(pattern: &str, flags: u32) -> PyResult<String> {
    if flags & ASCII > 0 {
        return Err(invalid("regex: re.ASCII is not supported; write classes such as [0-9]"));
    }
    let letters =
        String::from_iter(FLAGS.iter().filter(|flag| flags & flag.0 > 0).map(|flag| flag.1));
    let mut source = if letters.is_empty() { letters } else { format!("(?{letters})") };
    let mut rest = pattern.chars().peekable();
    while let Some(next) = rest.next() {
        match next {
            '\\' => source.push_str(&escape(rest.next())),
            '[' => {
                source.push('[');
                source.extend(rest.next_if_eq(&'^'));
                source.extend(rest.next_if_eq(&']').map(|_| "\\]"));
                class(&mut rest, &mut source);
            }
            '#' if flags & VERBOSE > 0 => _ = rest.find(|next| *next == '\n'),
            // Python's also matches before a last line break.
            '$' if flags & MULTILINE == 0 && !pattern.contains("(?m") => {
                source.push_str("(?:\\n?$)")
            }
            // The crate would read this as one repetition inside another.
            '*' | '+' | '?' if rest.peek() == Some(&'+') => {
                return Err(invalid("regex: possessive quantifiers are not supported"));
            }
            other => source.push(other),
        }
    }
    Ok(source)
}

/// Copies the rest of a class, in which the crate gives more characters a meaning.
fn class(rest: &mut impl Iterator<Item = char>, source: &mut String) {
    while let Some(next) = rest.next() {
        match next {
            ']' => return source.push(next),
            '\\' => source.push_str(&escape(rest.next())),
            '[' | '&' | '~' | '#' | ' ' => source.extend(['\\', next]),
            other => source.push(other),
        }
    }
}

fn escape(escaped: Option<char>) -> String {
    match escaped {
        Some('Z') => "\\z".into(),
        Some(plain) if plain == '<' || plain == '>' || !plain.is_ascii() => plain.into(),
        other => String::from_iter(['\\'].into_iter().chain(other)),
    }
}
