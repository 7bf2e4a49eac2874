//! Reading the formats that say how many numbers follow, whatever lines those are on.

use super::numbers::{Decimal, number};
use super::quote;

/// The words outside comments, each with the number of its line.
pub struct Words<'a>(Box<dyn Iterator<Item = (usize, &'a str)> + 'a>);

impl<'a> Words<'a> {
    pub fn new(text: &'a str) -> Self {
        let lines = (1..).zip(text.lines());
        let lines = lines.filter(|(_, line)| !line.trim_start().starts_with(['%', '#']));
        let words =
            lines.flat_map(|(at, line)| line.split_whitespace().map(move |word| (at, word)));
        Self(Box::new(words))
    }

    fn next<T>(&mut self, read: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        let (line, word) = self.0.next().ok_or("it has fewer numbers than it says")?;
        read(word).map_err(|cause| format!("line {line}: {cause}"))
    }

    pub fn number(&mut self) -> Result<f64, String> {
        self.next(|word| number(word, Decimal::Point))
    }

    pub fn count(&mut self) -> Result<usize, String> {
        self.next(|word| word.parse().map_err(|_| format!("{} is not a count", quote(word))))
    }

    /// Reads a position from 1 to `len`, and counts it from 0.
    pub fn index(&mut self, len: usize) -> Result<usize, String> {
        self.next(|word| match word.parse::<usize>() {
            Ok(index) if (1..=len).contains(&index) => Ok(index - 1),
            _ => Err(format!("{} is not a position from 1 to {len}", quote(word))),
        })
    }

    pub fn end(mut self) -> Result<(), String> {
        match self.0.next() {
            Some((line, _)) => Err(format!("line {line}: there are more numbers than it says")),
            None => Ok(()),
        }
    }
}
