//! One tuple or template in an argument, as text or JSON.

use std::path::Path;

use tuplespace::{Template, Tuple};

use super::flaw::Flaw;
use crate::output::{Exit, Outcome};

const QUOTING: &str =
    "a shell removes quotes, so put single ones around it all, as in '(\"job\", 1)'";

pub fn tuple(argument: &str) -> Outcome<Tuple> {
    Tuple::from_typed(argument).map_err(|error| {
        let flaw = Flaw::parsing(argument, (1, 1), &error);
        let path = Path::new(argument);
        let hint = if !is_bracketed(argument)
            && (path.exists() || path.extension().is_some() || argument == "-")
        {
            Some("to load a file, give --file PATH")
        } else if !is_bracketed(argument) {
            Some("write a tuple as '(\"job\", 1)', or give --tag job and then its values")
        } else if flaw.found().starts_with(['?', '_', '*']) {
            Some("a tuple has only values; ? belongs in a template")
        } else {
            flaw.found().starts_with(char::is_alphabetic).then_some(QUOTING)
        };
        Exit::bad_input(format!("bad tuple: {}", flaw.or_hint(hint).explain("")))
    })
}

pub fn template(argument: &str) -> Outcome<Template> {
    Template::from_typed(argument).map_err(|error| {
        let flaw = Flaw::parsing(argument, (1, 1), &error);
        let word = flaw.found().split(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
        let hint = if !is_bracketed(argument) {
            Some("a template has a field for each of the tuple's, as in '(\"job\", ?)'; ?tuple matches all")
        } else if flaw.found().starts_with(['*', '%']) {
            Some("? matches any one field")
        } else if ["bool", "int", "float", "str", "bytes"].contains(&word) {
            Some("a type has a question mark before it, as in ?int")
        } else {
            flaw.found().starts_with(char::is_alphabetic).then_some(QUOTING)
        };
        Exit::bad_input(format!("bad template: {}", flaw.or_hint(hint).explain("")))
    })
}

pub(super) fn is_bracketed(text: &str) -> bool {
    text.trim_start().starts_with(['(', '['])
}
