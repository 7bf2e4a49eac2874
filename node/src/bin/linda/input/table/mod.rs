//! CSV, as spreadsheets and other programs save it.

mod layout;
mod rows;

use std::collections::BTreeSet;
use std::io::{BufRead, Cursor, Read};

use tuplespace::{Map, Text, Tuple, Value, tuple};

use self::rows::{Row, Rows};
use super::Spool;
use super::flaw::Flaw;
use crate::output::say;

/// How much of a file's start its layout is told from.
const SAMPLE: u64 = 64 << 10;

/// What the user has said of a table.
pub struct Table {
    pub has_header: bool,
    /// How many lines stand above it.
    pub skip: Option<usize>,
    pub delimiter: Option<u8>,
    /// The delimiter that the file's name suggests.
    pub usual: u8,
}

impl Table {
    pub fn load(
        mut self,
        mut input: impl BufRead,
        tag: &str,
        spool: &mut Spool,
    ) -> Result<(), Flaw> {
        let mut line = 1;
        while line <= self.skip.unwrap_or(0) && input.skip_until(b'\n')? > 0 {
            line += 1;
        }
        let mut sample = Vec::new();
        input.by_ref().take(SAMPLE).read_to_end(&mut sample)?;
        // Excel's way to name the delimiter.
        if let [b's', b'e', b'p', b'=', delimiter, b'\n', ..] = sample[..] {
            self.delimiter.get_or_insert(delimiter);
            sample.drain(..6);
            line += 1;
        }
        let (delimiter, titles) = self.layout(&sample, line)?;
        let mut rows = Rows::new(Cursor::new(sample).chain(input), delimiter, line);
        let titles = rows.by_ref().take(titles).collect::<Result<Vec<_>, _>>()?;
        let Some(first) = rows.next().transpose()? else { return Ok(()) };
        for title in titles {
            if title.used() == first.used() {
                return Err(Flaw::at(title.line, "it may be a comment, or the header")
                    .or_hint(Some(layout::SKIPPING)));
            }
            say(format_args!(
                "linda: skipping line {}, which looks like a title: {}",
                title.line,
                Value::from(&title.cells[0])
            ));
        }
        let mut last = first.clone();
        let header = self.has_header.then(|| Header::of(&first)).transpose()?;
        for row in (!self.has_header).then(|| Ok(first.clone())).into_iter().chain(rows) {
            let row = row?;
            if self.has_header
                && self.skip.is_none()
                && first.used() == 1
                && first.cells.len() > 1
                && row.used() > 1
            {
                return Err(Flaw::at(first.line, "it may be a title, or the header")
                    .or_hint(Some(layout::SKIPPING)));
            }
            check_width(&row, &first, self.has_header)?;
            match &header {
                None => {
                    spool.put(row.line, &[tag].into_iter().chain(&row.cells).collect::<Tuple>())?
                }
                Some(_) if row.cells == first.cells => {
                    say(format_args!(
                        "linda: skipping line {}, which repeats the header",
                        row.line
                    ));
                }
                Some(header) => spool.put(row.line, &tuple![tag, header.name(&row)?])?,
            }
            last = row;
        }
        if self.has_header && (spool.len() == 0 || first.cells.iter().any(is_data)) {
            say(format_args!(
                "linda: warning: line {} is taken for the header; if it is a job, give --no-header",
                first.line
            ));
        }
        if last.line > first.line && is_total(&last) {
            say(format_args!(
                "linda: warning: line {} looks like a total, and is a job like the others",
                last.line
            ));
        }
        Ok(())
    }
}

/// Whether it is a number, an address or a path, and so hardly a column's name.
fn is_data(cell: &str) -> bool {
    cell.trim().parse::<f64>().is_ok()
        || cell.contains('@')
        || cell.starts_with(['/', '.'])
        || cell.contains("://")
}

fn is_total(row: &Row) -> bool {
    let first = row.cells.iter().map(str::trim).find(|cell| !cell.is_empty()).unwrap_or_default();
    ["total", "totals", "grand total", "sum"]
        .contains(&&first.trim_end_matches(':').to_lowercase()[..])
}

/// Under a header, empty cells at the end of a row do not count against it.
fn check_width(row: &Row, first: &Row, has_header: bool) -> Result<(), Flaw> {
    let (width, wanted) = (row.cells.len(), first.cells.len());
    if width == wanted
        || has_header && (row.used()..=width).contains(&wanted)
        || has_header && (first.used()..=wanted).contains(&width)
    {
        return Ok(());
    }
    let flaw = Flaw::at(
        row.line,
        format_args!("it has {width} cells, and line {} has {wanted}", first.line),
    );
    Err(flaw.or_hint(Some(if width > wanted {
        "--skip N leaves out the lines above the header; a cell that has the delimiter in it needs quotes"
    } else {
        "every row needs a cell for each column; remove any notes or totals"
    })))
}

struct Header {
    names: Vec<Text>,
    /// Whether a space follows each delimiter.
    is_spaced: bool,
}

impl Header {
    fn of(row: &Row) -> Result<Self, Flaw> {
        let (names, mut seen) =
            (Vec::from_iter(row.cells.iter().map(|name| Text::from(name.trim()))), BTreeSet::new());
        if let Some(twice) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            let flaw =
                Flaw::at(row.line, format_args!("the header has the column {twice:?} twice"));
            return Err(flaw.or_hint(Some("rename one, or give --no-header if this line is a job")));
        }
        let is_spaced =
            row.cells.len() > 1 && row.cells.iter().skip(1).all(|name| name.starts_with(' '));
        Ok(Self { names, is_spaced })
    }

    /// A column that has no name is left out where it is empty. One may have cells, as the row labels do.
    fn name(&self, row: &Row) -> Result<Map, Flaw> {
        let cells =
            row.cells.iter().enumerate().map(|(column, cell)| match cell.strip_prefix(' ') {
                Some(rest) if self.is_spaced && column > 0 => rest,
                _ => cell,
            });
        let named = self
            .names
            .iter()
            .cloned()
            .zip(cells)
            .filter(|(name, cell)| !name.is_empty() || !cell.is_empty());
        let (count, map) = (named.clone().count(), Map::from_iter(named));
        if map.len() == count {
            Ok(map)
        } else {
            Err(Flaw::at(row.line, "it has cells in several columns that have no name"))
        }
    }
}
