//! Telling a table's delimiter and titles from its first rows. Where they could be either way, it asks.

use super::Table;
use super::rows::{Row, Rows};
use crate::input::flaw::Flaw;

const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) const SKIPPING: &str =
    "--skip N leaves out the N lines above the table, and --skip 0 none";

/// The first rows as one delimiter splits them.
struct Reading {
    delimiter: u8,
    titles: usize,
    /// Those below the titles.
    rows: Vec<Row>,
}

impl Reading {
    fn is_wide(&self) -> bool {
        self.rows.first().is_some_and(|first| first.cells.len() > 1)
    }

    /// How many rows are as wide as the one at `index`.
    fn alike(&self, index: usize) -> usize {
        let width = self.rows.get(index).map(|row| row.cells.len());
        self.rows.iter().filter(|row| Some(row.cells.len()) == width).count()
    }

    /// Whether all rows but the first few have one width, which is more than theirs.
    fn widens(&self) -> bool {
        let start = self.rows.iter().position(|row| row.cells.len() > 1);
        start.is_some_and(|start| {
            self.alike(start) == self.rows.len() - start && self.alike(start) > start
        })
    }
}

impl Table {
    /// The delimiter, and how many rows are titles. `sample` starts at `line`.
    pub(super) fn layout(&self, sample: &[u8], line: usize) -> Result<(u8, usize), Flaw> {
        let read = |delimiter| {
            let mut rows =
                Vec::from_iter(Rows::new(sample, delimiter, line).take(50).map_while(Result::ok));
            let titles = if self.has_header && self.skip.is_none() { titles(&rows) } else { 0 };
            Reading { delimiter, titles, rows: rows.split_off(titles) }
        };
        let readings =
            self.delimiter.map_or_else(|| DELIMITERS.map(read).into(), |given| vec![read(given)]);
        let wide = || readings.iter().filter(|reading| reading.is_wide());
        let most = wide().map(|reading| reading.alike(0)).max();
        match Vec::from_iter(wide().filter(|reading| Some(reading.alike(0)) == most))[..] {
            [] => self.one_column(&readings).map(|()| (self.delimiter.unwrap_or(self.usual), 0)),
            [only] => Ok((only.delimiter, only.titles)),
            ref several
                if self.usual == b'\t'
                    && let Some(tabs) = several.iter().find(|tied| tied.delimiter == b'\t') =>
            {
                Ok((b'\t', tabs.titles))
            }
            [one, other, ..] => {
                let [one, other] = [one, other].map(|tied| char::from(tied.delimiter));
                Err(format!("its delimiter may be {one:?} or {other:?}; give --delimiter").into())
            }
        }
    }

    /// Refuses what may not be a single column, under a header if there is one.
    fn one_column(&self, readings: &[Reading]) -> Result<(), Flaw> {
        let [first, second, rest @ ..] = &readings[0].rows[..] else { return Ok(()) };
        let is_marked = first.cells[0].starts_with(['#', '`']);
        let stands_apart = second.line > first.next_line
            && rest.first().is_none_or(|third| third.line == second.next_line);
        if self.skip.is_none()
            && (readings.iter().any(Reading::widens)
                || self.has_header && (stands_apart || is_marked))
        {
            let flaw =
                Flaw::at(first.line, "it may be a title, or the start of a table with one column");
            return Err(flaw.or_hint(Some(SKIPPING)));
        }
        Ok(())
    }
}

/// How many of the first rows are comments, or have only a first cell and are set off from a wider table:
/// by a blank line, or by being padded to its width.
fn titles(rows: &[Row]) -> usize {
    let is_comment = |row: &Row| row.cells[0].starts_with("# ");
    let Some(count @ 1..) = rows.iter().position(|row| row.used() > 1 && !is_comment(row)) else {
        return 0;
    };
    let (last, header) = (&rows[count - 1], &rows[count]);
    // With two columns, a header that names only the first looks the same.
    let is_padded = count == 1 && header.used() > 2 && last.cells.len() == header.cells.len();
    let is_set_off = is_comment(last) || header.line > last.next_line || is_padded;
    if is_set_off && count <= 10 { count } else { 0 }
}
