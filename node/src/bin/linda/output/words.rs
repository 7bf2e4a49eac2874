//! Users' text and numbers within a message.

use std::fmt::Display;

use tuplespace::Tuple;
use tuplespace_core::Printable;

/// The start of its text.
pub fn brief(tuple: &Tuple) -> String {
    let mut text = tuple.to_string();
    text.truncate(text.floor_char_boundary(200));
    text
}

/// Such as `1 job` or `2 jobs`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// As one word for a shell.
pub fn quoted(word: impl Display) -> String {
    let word = Printable(&word.to_string()).to_string();
    if !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:,".contains(c)) {
        return word;
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
