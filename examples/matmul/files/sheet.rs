//! Finding the numbers in a table, below its titles and header and beside its rows' labels.
//!
//! Text is never data. Numbers are, unless the file marks them as a header or labels, or the user does.

use std::ops::Range;

use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

use super::numbers::{Decimal, looks_like_data, looks_like_label, mark_in, number};
use super::table::{self, BLANKS, Row, Table};
use super::{Hints, entries_in, quote};

/// The part of a table that may still be the matrix. It always has a row and a column.
struct Sheet<'a> {
    separator: u8,
    rows: &'a [Row],
    columns: Range<usize>,
    notes: &'a mut Vec<String>,
}

pub fn parse(text: &str, hints: Hints, notes: &mut Vec<String>) -> Result<Matrix, BoxError> {
    let Table { separator, rows } = table::parse(text, hints.decimal)?;
    let titles = rows.iter().take_while(|row| is_title(row, &rows, separator)).count();
    let (titles, rows) = rows.split_at(titles);
    // A sheet may have empty columns on either side.
    let filled = || rows.iter().flat_map(filled_columns);
    let (first, last) = filled().min().zip(filled().max()).ok_or("there are no numbers")?;
    notes.extend(titles.iter().map(|row| format!("row {} was skipped as a title", row.number)));

    let mut sheet = Sheet { separator, rows, columns: first..last + 1, notes };
    let above = titles.last().filter(|title| title.number + 1 == rows[0].number);
    let header = match above {
        Some(title) if filled_columns(title).count() + 1 >= sheet.columns.len().max(3) => above,
        _ => sheet.drop_header(hints.has_header, above).or(above),
    };
    let has_labels = sheet.drop_labels(hints.has_labels, header)?;
    if hints.has_header.is_none() && header.is_none_or(|row| !sheet.is_spanned_by(row)) {
        sheet.doubt_first_row()?;
    }
    if hints.has_labels.is_none() && !has_labels {
        sheet.doubt_first_column()?;
    }
    sheet.to_matrix(hints.decimal)
}

fn filled_columns(row: &Row) -> impl Iterator<Item = usize> {
    row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()).map(|(column, _)| column)
}

fn is_title(row: &Row, all: &[Row], separator: u8) -> bool {
    let numbers = row.cells.iter().filter(|cell| looks_like_data(cell)).count();
    // Blanks cut a title such as "Results for 2026" into cells, of which one is a number.
    let is_sentence = separator == BLANKS
        && 2 * numbers <= row.cells.len()
        && all.last().is_some_and(|last| last.cells.len() != row.cells.len());
    numbers == 0 || is_sentence
}

/// Whether the cells are `start`, `start + 1` and so on.
fn count_from<'a>(start: usize, cells: impl Iterator<Item = &'a str>) -> bool {
    (start..).zip(cells).all(|(count, cell)| cell == count.to_string())
}

fn at(row: &Row, column: usize, cause: &str) -> String {
    format!("row {}, column {}: {cause}", row.number, column + 1)
}

impl<'a> Sheet<'a> {
    fn cells(&self) -> impl Iterator<Item = (&'a Row, usize, &'a str)> + use<'a> {
        let columns = self.columns.clone();
        self.rows.iter().flat_map(move |row| columns.clone().map(move |at| (row, at, row.cell(at))))
    }

    fn first_column(&self) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
        let column = self.columns.start;
        self.rows.iter().map(move |row| row.cell(column))
    }

    fn is_spanned_by(&self, row: &Row) -> bool {
        filled_columns(row).count() >= self.columns.len()
    }

    /// Whether the row has cells above the last columns, and none above the first.
    fn has_empty_corner(&self, row: &Row) -> bool {
        // This is what pandas calls such a cell once it has read the file.
        let is_empty = |column| matches!(row.cell(column), "" | "Unnamed: 0");
        let mut named = self.columns.clone().skip_while(|column| is_empty(*column)).peekable();
        is_empty(self.columns.start)
            && named.peek().is_some()
            && named.all(|column| !is_empty(column))
    }

    fn is_one_short(&self, row: &Row) -> bool {
        row.cells.len() + 1 == self.columns.end && filled_columns(row).count() == row.cells.len()
    }

    /// Drops the first row if it is a header, although it has numbers in it.
    fn drop_header(&mut self, told: Option<bool>, above: Option<&Row>) -> Option<&'a Row> {
        let (first, rest) = self.rows.split_first().filter(|(_, rest)| !rest.is_empty())?;
        if above.is_some_and(|row| self.is_spanned_by(row) || self.has_empty_corner(row)) {
            return None;
        }
        let has_labels_below = rest.iter().all(|row| !row.cell(self.columns.start).is_empty());
        // As pandas prints a frame whose rows and columns have no names.
        let is_numbered = first.cells.len() > 1
            && count_from(0, first.cells.iter())
            && count_from(0, rest.iter().map(|row| row.cell(0)));
        let is_marked = self.has_empty_corner(first) && has_labels_below
            || self.is_one_short(first) && (first.starts_quoted || is_numbered);
        if !told.unwrap_or(is_marked) {
            return None;
        }
        self.notes.push(format!("row {} was skipped as a header", first.number));
        self.rows = rest;
        Some(first)
    }

    /// Drops the columns of labels, and returns whether there were any.
    fn drop_labels(&mut self, told: Option<bool>, header: Option<&Row>) -> Result<bool, String> {
        let start = self.columns.start;
        while self.columns.len() > 1 && told != Some(false) {
            let is_labels = self.columns.start == start && told == Some(true)
                || self.is_text()
                || header.is_some_and(|row| self.has_empty_corner(row))
                || self.columns.start == start && self.is_marked_as_r_does(header)?;
            if !is_labels {
                break;
            }
            self.columns.start += 1;
            self.notes.push(format!("column {} was dropped as labels", self.columns.start));
        }
        Ok(self.columns.start > start)
    }

    /// A code such as `NA` may be a label among others.
    fn is_text(&self) -> bool {
        let is_word = |cell: &str| cell.starts_with(char::is_alphabetic) || looks_like_label(cell);
        self.first_column().all(is_word) && self.first_column().any(looks_like_label)
    }

    /// R quotes the labels but not the numbers, and leaves the corner out of the header.
    fn is_marked_as_r_does(&self, header: Option<&Row>) -> Result<bool, String> {
        let is_quoted = self.rows.iter().all(|row| row.starts_quoted && !row.ends_quoted);
        let counts = [0, 1].iter().any(|start| count_from(*start, self.first_column()));
        let Some(header) = header.filter(|row| self.is_one_short(row)) else {
            return Ok(is_quoted && counts && self.rows.len() > 1);
        };
        // A title can be one short too: any over two columns, or a sentence that blanks have cut up.
        let has_names = header.cells.len() > 1 && !header.is_prose;
        if self.separator != BLANKS || is_quoted || has_names == counts {
            return Ok(is_quoted || has_names);
        }
        Err(format!(
            "row {} may be a title, or a header beside labels; say which with --labels=none or --labels",
            header.number
        ))
    }

    fn doubt_first_row(&mut self) -> Result<(), String> {
        let (row, number) = (self.columns.clone(), self.rows[0].number);
        let line = Vec::from_iter(row.map(|column| self.rows[0].cell(column)));
        let others = self.cells().skip(line.len()).map(|(.., cell)| cell);
        self.doubt(&format!("row {number}"), "a header", "--header", &line, others)
    }

    fn doubt_first_column(&mut self) -> Result<(), String> {
        let (line, first) = (Vec::from_iter(self.first_column()), self.columns.start);
        let others = self.cells().filter(move |cell| cell.1 != first).map(|(.., cell)| cell);
        self.doubt(&format!("column {}", first + 1), "labels", "--labels", &line, others)
    }

    /// pandas names rows and columns 0, 1, 2, which nothing marks if it saves only one of the two.
    /// Beside nothing but fractions that is too likely to let pass, and otherwise worth a note.
    fn doubt(
        &mut self,
        place: &str,
        what: &str,
        flag: &str,
        line: &[&str],
        mut others: impl Iterator<Item = &'a str>,
    ) -> Result<(), String> {
        let [from_zero, from_one] = [0, 1].map(|start| count_from(start, line.iter().copied()));
        let entries = self.rows.len() * self.columns.len();
        if !from_zero && !from_one || entries == line.len() {
            return Ok(());
        }
        let (is_long, are_fractions) =
            (line.len() > 1 && entries > 4, others.all(|cell| mark_in(cell).is_some()));
        if from_zero && is_long && are_fractions {
            return Err(format!(
                "{place} counts from 0, so it may be {what}; say so with {flag}, or {flag}=none if not"
            ));
        }
        if from_zero && (is_long || are_fractions) || is_long && are_fractions {
            self.notes.push(format!("{place} was read as numbers; if it is {what}, give {flag}"));
        }
        Ok(())
    }

    fn to_matrix(&self, decimal: Option<Decimal>) -> Result<Matrix, BoxError> {
        let (rows, cols) = (self.rows.len(), self.columns.len());
        entries_in(rows, cols)?;
        let decimal = decimal.map_or_else(|| self.decimal_mark(), Ok)?;
        let entry =
            |(row, column, cell)| number(cell, decimal).map_err(|cause| at(row, column, &cause));
        let entries = self.cells().map(entry).collect::<Result<Vec<_>, _>>()?;
        Ok(Matrix::from_slice(rows, cols, &entries)?)
    }

    /// The mark of the first number that shows it. `1,234` does not: that may be a thousands mark.
    fn decimal_mark(&self) -> Result<Decimal, String> {
        let mut doubtful = None;
        for (row, column, cell) in self.cells() {
            let Some((mark, may_group)) = mark_in(cell) else { continue };
            // Semicolons come from the countries that group thousands with a point.
            if !may_group || mark == Decimal::Point && self.separator != b';' {
                return Ok(mark);
            }
            doubtful = doubtful.or(Some((row, column, cell)));
        }
        let Some((row, column, cell)) = doubtful else { return Ok(Decimal::Point) };
        let fix = "say which with --decimal point or --decimal comma";
        let cause = format!("{} may have a decimal or a thousands mark; {fix}", quote(cell));
        Err(at(row, column, &cause))
    }
}
