//! Regexes as template fields.

use std::fmt::Write;
use std::hash::{Hash, Hasher};

use super::print::is_unprintable;
use crate::limits::{MAX_REGEX_COMPILED, MAX_REGEX_SOURCE};
use crate::{Error, Limit, Result};

/// Most regexes compile to less than this, and need no larger cache to run at full speed.
const SMALL_BYTES: usize = 64 << 10;

/// A compiled regex, identified by a source that can be printed between slashes as it is.
#[derive(Clone)]
pub(crate) struct Regex {
    compiled: regex::Regex,
    is_large: bool,
}

impl Regex {
    pub(crate) fn new(source: &str, size_limit: usize) -> Result<Self> {
        check_length(source)?;
        let syntax = regex_syntax::parse(source).map_err(invalid)?;
        // Under `(?x)` a line break is layout, which escaping would turn into a literal.
        let source = if source.contains(is_unprintable) {
            escape(&syntax.to_string())
        } else {
            escape(source)
        };
        check_length(&source)?;
        // The crate does not tell how much memory a regex takes, only whether it fits a limit.
        let compile = |limit, is_large| {
            let mut builder = regex::RegexBuilder::new(&source);
            builder.size_limit(limit).dfa_size_limit(limit.min(MAX_REGEX_COMPILED));
            builder.build().map(|compiled| Self { compiled, is_large })
        };
        let compiled = compile(SMALL_BYTES, false).or_else(|_| compile(size_limit, true));
        compiled.map_err(|error| match error {
            regex::Error::CompiledTooBig(_) => Limit::RegexSize.into(),
            _ => Error::Invalid("the regex does not compile".into()),
        })
    }

    pub(crate) fn source(&self) -> &str {
        self.compiled.as_str()
    }

    pub(super) fn is_large(&self) -> bool {
        self.is_large
    }

    /// About the most that it takes: an automaton and a cache for each direction, and what compiling
    /// leaves scattered.
    pub(crate) fn footprint(&self) -> u64 {
        6 * if self.is_large { MAX_REGEX_COMPILED } else { SMALL_BYTES } as u64
    }

    pub(super) fn is_match(&self, text: &str) -> bool {
        self.compiled.is_match(text)
    }
}

fn check_length(source: &str) -> Result<(), Limit> {
    (source.len() <= MAX_REGEX_SOURCE).then_some(()).ok_or(Limit::RegexSize)
}

/// Keeps the cause and drops the crate's echo of the source, which may hold control characters.
fn invalid(error: regex_syntax::Error) -> Error {
    Error::Invalid(match error {
        regex_syntax::Error::Parse(error) => format!("regex: {}", error.kind()),
        regex_syntax::Error::Translate(error) => format!("regex: {}", error.kind()),
        _ => "regex: bad syntax".into(),
    })
}

fn escape(source: &str) -> String {
    let mut escaped = String::with_capacity(source.len());
    let mut after_backslash = false;
    for c in source.chars() {
        match c {
            '/' if !after_backslash => escaped.push_str("\\/"),
            c if is_unprintable(c) => _ = write!(escaped, "\\x{{{:x}}}", u32::from(c)),
            c => escaped.push(c),
        }
        after_backslash = c == '\\' && !after_backslash;
    }
    escaped
}

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.source() == other.source()
    }
}

impl Eq for Regex {}

impl Hash for Regex {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.source().hash(state);
    }
}
