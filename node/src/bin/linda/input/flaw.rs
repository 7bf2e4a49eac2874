//! What is wrong with some input, and how that is shown.

use std::fmt::Write;
use std::io;

use ratatui::text::Span;
use tuplespace::ParseError;
use tuplespace_core::Printable;

/// How many characters are shown on each side of a flaw.
const CONTEXT: usize = 36;

#[derive(Debug)]
pub struct Flaw {
    pub cause: String,
    /// The line's text before the flaw and from it on, cut short.
    pub excerpt: Option<(String, String)>,
    pub hint: Option<&'static str>,
}

impl Flaw {
    pub fn at(line: usize, cause: impl std::fmt::Display) -> Self {
        format!("line {line}: {cause}").into()
    }

    pub fn too_long(line: usize, bytes: usize) -> Self {
        Self::at(
            line,
            format_args!("what starts here is longer than the limit of {} MiB", bytes >> 20),
        )
    }

    /// `text`, which gave the error, starts at this line and column of its file.
    pub fn parsing(text: &str, (line, column): (usize, usize), error: &ParseError) -> Self {
        let own_line = text.split('\n').nth(error.line() - 1).unwrap_or_default();
        let place = own_line.char_indices().nth(error.column() - 1);
        let (before, after) = own_line.split_at(place.map_or(own_line.len(), |(at, _)| at));
        let before = match before.char_indices().nth_back(CONTEXT) {
            Some((at, _)) => format!("…{}", &before[at..]),
            None => before.into(),
        };
        let after = match after.char_indices().nth(CONTEXT) {
            Some((at, _)) => format!("{}…", &after[..at]),
            None => after.into(),
        };
        let column = error.column() + if error.line() == 1 { column - 1 } else { 0 };
        Self {
            cause: format!(
                "line {}, column {column}: expected {}",
                line + error.line() - 1,
                error.expected()
            ),
            hint: after
                .starts_with(['“', '”', '„', '‘', '’', '«'])
                .then_some("use straight quotes, as in \"job\""),
            excerpt: Some((before, after)),
        }
    }

    pub fn or_hint(self, hint: Option<&'static str>) -> Self {
        Self { hint: self.hint.or(hint), ..self }
    }

    /// The text from the flaw on.
    pub fn found(&self) -> &str {
        self.excerpt.as_ref().map_or("", |(_, after)| after)
    }

    /// The cause and then `consequence`, the line with a caret, and the hint.
    pub fn explain(&self, consequence: &str) -> String {
        let mut text = format!("{}{consequence}", self.cause);
        if let Some((before, after)) = &self.excerpt {
            let before = Printable(before).to_string();
            let indent = Span::raw(&before).width();
            _ = write!(text, "\n  {before}{}\n  {:indent$}^", Printable(after), "");
        }
        if let Some(hint) = self.hint {
            _ = write!(text, "\nhint: {hint}");
        }
        text
    }
}

impl From<String> for Flaw {
    fn from(cause: String) -> Self {
        Self { cause, excerpt: None, hint: None }
    }
}

impl From<io::Error> for Flaw {
    fn from(error: io::Error) -> Self {
        error.to_string().into()
    }
}
