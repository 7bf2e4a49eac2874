//! Cutting text into rows and cells.

use csv::{ReaderBuilder, StringRecord, Trim};

use super::numbers::{Decimal, is_r_index};

/// Stands for any run of spaces and tabs.
pub const BLANKS: u8 = b' ';

pub struct Table {
    pub separator: u8,
    /// Those that are neither blank nor comments.
    pub rows: Vec<Row>,
}

pub struct Row {
    /// Counted from 1, as an editor shows it.
    pub number: usize,
    pub cells: StringRecord,
    pub starts_quoted: bool,
    pub ends_quoted: bool,
    /// Whether a space follows its separators, as in a sentence.
    pub is_prose: bool,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default()
    }
}

pub fn parse(text: &str, decimal: Option<Decimal>) -> Result<Table, csv::Error> {
    let lines = Vec::from_iter(text.lines().map(|line| if is_comment(line) { "" } else { line }));
    let separator = separator(&lines, decimal);
    let text = if separator == BLANKS {
        Vec::from_iter(lines.iter().map(|line| words(line).join(" "))).join("\n")
    } else {
        lines.join("\n")
    };
    Ok(Table { separator, rows: rows(&text, separator)? })
}

/// A row that starts with a spreadsheet's `#N/A` or `###` is data, and must not vanish.
fn is_comment(line: &str) -> bool {
    let line = line.trim_start();
    let first = line.split([',', ';', '|', '\t', ' ']).next().unwrap_or_default();
    let is_error = first.strip_prefix('#').is_some_and(|name| {
        name.len() > 1 && name.chars().all(|c| c.is_uppercase() || "/0!?¡¿".contains(c))
    });
    let is_overflow = line.trim_start_matches('#').starts_with([',', ';']);
    line.starts_with('%') || line.starts_with('#') && !is_error && !is_overflow
}

/// What stands between blanks that are outside quotes.
fn words(line: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let is_gap = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && matches!(c, ' ' | '\t')
    };
    line.split(is_gap).filter(|word| !word.is_empty()).collect()
}

/// The one that most lines of numbers have. A title may hold any punctuation.
fn separator(lines: &[&str], decimal: Option<Decimal>) -> u8 {
    let is_number = |cell: &str| cell.trim().parse::<f64>().is_ok();
    let unquoted = |line: &str| line.split('"').step_by(2).collect::<String>();
    let has_number = |line: &&&str| line.split([',', ';', '|', '\t', '"']).any(is_number);
    let of_numbers = Vec::from_iter(lines.iter().filter(has_number).map(|line| unquoted(line)));
    let between_cells = |separator: &u8| {
        let has_it = |line: &&String| line.trim().contains(char::from(*separator));
        let count = of_numbers.iter().filter(has_it).count();
        count > 0 && 2 * count >= of_numbers.len()
    };
    if let Some(separator) = [b';', b'|', b'\t'].into_iter().find(between_cells) {
        return separator;
    }
    // The last line is no title, and one with digits is hardly a footer.
    let last = lines.iter().rfind(|line| line.contains(|c: char| c.is_ascii_digit()));
    let last = words(last.unwrap_or(&""));
    let has_comma = |word: &&str| !is_r_index(word) && unquoted(word).contains(',');
    let is_comma_a_mark = decimal == Some(Decimal::Comma);
    if last.len() > 1 && (is_comma_a_mark || !last.iter().any(has_comma)) {
        BLANKS
    } else if is_comma_a_mark && !lines.iter().any(|line| line.contains('"')) {
        b';'
    } else {
        b','
    }
}

fn rows(text: &str, separator: u8) -> Result<Vec<Row>, csv::Error> {
    let mut reader = ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true).trim(Trim::All);
    let pause = format!("{} ", char::from(separator));
    let (mut rows, mut number, mut counted) = (Vec::new(), 1, 0);
    for cells in reader.from_reader(text.as_bytes()).records() {
        let cells = cells?;
        // The reader's position is that of the empty lines before the record.
        let position = cells.position().map_or(0, |at| at.byte() as usize);
        let rest = text.get(position..).unwrap_or_default().trim_start_matches('\n');
        let start = text.len() - rest.len();
        number += text.get(counted..start).unwrap_or_default().matches('\n').count();
        counted = start;
        let line = rest.lines().next().unwrap_or_default();
        if cells.iter().any(|cell| !cell.is_empty()) {
            let (starts_quoted, ends_quoted) = (line.starts_with('"'), line.ends_with('"'));
            let is_prose = line.contains(&pause);
            rows.push(Row { number, cells, starts_quoted, ends_quoted, is_prose });
        }
    }
    Ok(rows)
}
