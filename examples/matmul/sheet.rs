//! Matrices in CSV files, as spreadsheets save them.

use std::fs;
use std::path::Path;

use csv::{ReaderBuilder, StringRecord, Trim};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use tuplespace::BoxError;
use tuplespace::patterns::matmul::Matrix;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    /// 1.5
    Point,
    /// 1,5
    Comma,
}

struct Row {
    /// Counted from 1, as an editor shows it.
    number: usize,
    cells: StringRecord,
}

pub fn read(path: &Path, decimal: Option<Decimal>) -> Result<Matrix, BoxError> {
    let bytes = fs::read(path).map_err(|error| format!("cannot read {path:?}: {error}"))?;
    let (matrix, titles) = parse(&bytes, decimal).map_err(|error| format!("{path:?}: {error}"))?;
    titles.iter().for_each(|row| eprintln!("note: {path:?}: row {row} was skipped as a title"));
    Ok(matrix)
}

pub fn write(path: &Path, matrix: &Matrix) -> Result<(), BoxError> {
    let write = || -> Result<(), BoxError> {
        let mut writer = csv::Writer::from_path(path)?;
        matrix.to_vec().chunks(matrix.cols()).try_for_each(|row| writer.serialize(row))?;
        Ok(writer.flush()?)
    };
    write().map_err(|error| format!("cannot write {path:?}: {error}").into())
}

/// The matrix, and the numbers of the title rows above it.
fn parse(bytes: &[u8], decimal: Option<Decimal>) -> Result<(Matrix, Vec<usize>), BoxError> {
    let text = decode(bytes)?;
    let separator = separator(&text, decimal);
    let mut rows = rows(&text, separator)?;
    let titles = rows.iter().take_while(|row| !row.cells.iter().any(looks_like_data)).count();
    let titles = rows.drain(..titles).map(|row| row.number).collect();
    let decimal = decimal.map_or_else(|| decimal_mark(&rows, separator), Ok)?;

    // A sheet may have empty columns on either side.
    let filled = || cells(&rows).filter(|(.., cell)| !cell.is_empty()).map(|(_, column, _)| column);
    let (first, last) = filled().min().zip(filled().max()).ok_or("there are no numbers")?;
    let mut entries = Vec::new();
    for row in &rows {
        for column in first..=last {
            let entry = number(row.cells.get(column).unwrap_or_default(), decimal);
            entries.push(entry.map_err(|cause| at(row, column, &cause))?);
        }
    }
    Ok((Matrix::from_slice(rows.len(), last + 1 - first, &entries)?, titles))
}

fn at(row: &Row, column: usize, cause: &str) -> String {
    format!("row {}, column {}: {cause}", row.number, column + 1)
}

fn cells(rows: &[Row]) -> impl Iterator<Item = (&Row, usize, &str)> {
    rows.iter().flat_map(|row| row.cells.iter().enumerate().map(move |(at, cell)| (row, at, cell)))
}

/// Numbers are ASCII, so a legacy code page can only garble a title.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    let unless_marked = match bytes {
        [0, 1..=u8::MAX, ..] => UTF_16BE,
        [1..=u8::MAX, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = unless_marked.decode(bytes).0;
    if text.contains('\0') {
        return Err("this is not text in UTF-8 or UTF-16; save it as CSV");
    }
    // Old DOS programs end a file with Ctrl-Z.
    Ok(text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The one that most lines of numbers have. A title may hold any punctuation.
fn separator(text: &str, decimal: Option<Decimal>) -> u8 {
    let unquoted = |line: &str| line.split('"').step_by(2).collect::<String>();
    let is_numbers = |line: &&str| {
        line.split([',', ';', '|', '\t', '"']).any(|cell| cell.trim().parse::<f64>().is_ok())
    };
    let lines: Vec<_> = text.lines().filter(is_numbers).map(unquoted).collect();
    let between_cells = |separator: &u8| {
        let with_it =
            lines.iter().filter(|line| line.trim().contains(char::from(*separator))).count();
        with_it > 0 && 2 * with_it >= lines.len()
    };
    let otherwise = match decimal {
        Some(Decimal::Comma) if !text.contains('"') => b';',
        _ => b',',
    };
    [b';', b'|', b'\t'].into_iter().find(between_cells).unwrap_or(otherwise)
}

/// The rows that are not blank.
fn rows(text: &str, separator: u8) -> Result<Vec<Row>, csv::Error> {
    let mut reader = ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true).trim(Trim::All);
    let (mut rows, mut number, mut counted) = (Vec::new(), 1, 0);
    for cells in reader.from_reader(text.as_bytes()).records() {
        let cells = cells?;
        // The reader's position is that of the empty lines before the record.
        let rest = &text.as_bytes()[cells.position().map_or(0, |at| at.byte() as usize)..];
        let start =
            text.len() - rest.len() + rest.iter().take_while(|byte| **byte == b'\n').count();
        number += text.as_bytes()[counted..start].iter().filter(|byte| **byte == b'\n').count();
        counted = start;
        if cells.iter().any(|cell| !cell.is_empty()) {
            rows.push(Row { number, cells });
        }
    }
    Ok(rows)
}

/// Also true of a mistyped number or a spreadsheet's error, which must not pass for a title.
fn looks_like_data(cell: &str) -> bool {
    let letters = cell.chars().filter(|c| c.is_alphabetic()).count();
    let is_phrase = letters > 0 && cell.contains(' ');
    let is_error = cell.starts_with('#') && letters > 0
        || cell.starts_with("Err:")
        || matches!(cell, "NA" | "N/A" | "-");
    let is_mistyped = cell.contains(|c: char| c.is_ascii_digit())
        && letters < 3
        && !cell.starts_with(char::is_alphabetic);
    cell.parse::<f64>().is_ok() || !is_phrase && (is_error || is_mistyped)
}

/// The mark of the first number that shows it. `1,234` does not: that may be a thousands mark.
fn decimal_mark(rows: &[Row], separator: u8) -> Result<Decimal, String> {
    let mut doubtful = None;
    for (row, column, cell) in cells(rows) {
        let Some((whole, fraction)) = cell.trim_start_matches(['-', '+']).rsplit_once(['.', ','])
        else {
            continue;
        };
        let mark = if cell[..cell.len() - fraction.len()].ends_with('.') {
            Decimal::Point
        } else {
            Decimal::Comma
        };
        let may_group = (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && fraction.len() == 3
            && fraction.bytes().all(|byte| byte.is_ascii_digit());
        // Semicolons come from the countries that group thousands with a point.
        if !may_group || mark == Decimal::Point && separator != b';' {
            return Ok(mark);
        }
        doubtful = doubtful.or(Some((row, column, cell)));
    }
    doubtful.map_or(Ok(Decimal::Point), |(row, column, cell)| {
        let fix = "say which with --decimal point or --decimal comma";
        Err(at(
            row,
            column,
            &format!("{} may have a decimal or a thousands mark; {fix}", quote(cell)),
        ))
    })
}

fn number(cell: &str, decimal: Decimal) -> Result<f64, String> {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    match cell.replace(mark, ".").replace('\u{2212}', "-").parse::<f64>() {
        _ if cell.is_empty() => Err("the cell is empty".into()),
        _ if cell.contains(other) && cell.contains(|c: char| c.is_ascii_digit()) => Err(format!(
            "{} is not a number with the decimal mark {mark:?} and no thousands marks",
            quote(cell)
        )),
        Ok(number) if number.is_finite() => Ok(number),
        Ok(_) => Err(format!("{} is not a finite number", quote(cell))),
        Err(_) => Err(format!("{} is not a number", quote(cell))),
    }
}

fn quote(cell: &str) -> String {
    format!("{:?}", &cell[..cell.floor_char_boundary(40)])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> String {
        parse(text.as_bytes(), None).unwrap_err().to_string()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_matrix() {
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        let files: [Vec<u8>; _] = [
            "1.5,-2\n3e2,4".into(),
            "\u{feff}1.5,-2\r\n300,4\r\n".into(),
            "1.5,-2\r300,4\r\x1a".into(),
            "2026 Q1\n1,5;-2\n300;4\n".into(),
            "sep=;\n1.5;\u{2212}2\n300;4\n".into(),
            "\"1,5\",\"-2\"\n\"300\",\"4\"\n".into(),
            "\n,,,\n, 1.5 , -2,\n\n,300,4,\n,,,\n".into(),
            "2026 results; by x, y\n\nx1\tx2\n1.5\t-2\n300\t4\n".into(),
            b"Gr\xf6\xdfe;H\xf6he\n1,5;-2\n300;4\n".into(),
            utf16("\u{feff}1.5\t-2\r\n300\t4\r\n", u16::to_le_bytes),
            utf16("\u{feff}1.5,-2\n300,4", u16::to_be_bytes),
            utf16("1.5,-2\n300,4", u16::to_le_bytes),
        ];
        let expected = Matrix::from_slice(2, 2, &[1.5, -2.0, 300.0, 4.0]).unwrap();
        for file in files {
            let parsed =
                parse(&file, None).map(|parsed| parsed.0).map_err(|error| error.to_string());
            assert_eq!(parsed, Ok(expected.clone()), "{:?}", String::from_utf8_lossy(&file));
        }
    }

    #[test]
    fn an_error_names_row_column_and_cause() {
        assert_eq!(error("Title\r\n\r\n1,2\r\n3,x\r\n"), r#"row 4, column 2: "x" is not a number"#);
        assert_eq!(error("1;2\n3\n"), "row 2, column 2: the cell is empty");
        assert_eq!(error("1;2\nSaved 2026\n"), r#"row 2, column 1: "Saved 2026" is not a number"#);
        assert_eq!(error("1,,3\n"), "row 1, column 2: the cell is empty");
        assert_eq!(error("1,1e999\n"), r#"row 1, column 2: "1e999" is not a finite number"#);
        assert_eq!(error("1,\x1b[2J\n"), r#"row 1, column 2: "\u{1b}[2J" is not a number"#);
        assert!(error("1,5;2.5\n").starts_with(r#"row 1, column 2: "2.5" is not a number with"#));
        assert_eq!(error("only a title\n"), "there are no numbers");
        assert!(error("PK\x03\x04\0\0").contains("save it as CSV"));
    }

    #[test]
    fn a_bad_first_row_is_not_taken_for_a_title() {
        assert_eq!(error("#N/A,#N/A\n1,2\n"), r##"row 1, column 1: "#N/A" is not a number"##);
        for first_row in ["#NV,#NV", "Err:502,Err:502", "-,-"] {
            assert!(error(&format!("{first_row}\n1,2\n")).starts_with("row 1, column 1"));
        }
        assert_eq!(error("1O\n2\n"), r#"row 1, column 1: "1O" is not a number"#);
    }

    #[test]
    fn a_doubtful_mark_is_asked_about_and_not_guessed() {
        assert!(error("1;1,234\n").starts_with(r#"row 1, column 2: "1,234" may have a decimal"#));
        assert!(error("1;1.234\n").contains("--decimal"));
        let told = |text: &str, decimal| parse(text.as_bytes(), Some(decimal)).unwrap().0.to_vec();
        assert_eq!(told("1;1,234\n", Decimal::Comma), [1.0, 1.234]);
        assert_eq!(told("1,5\n2,5\n", Decimal::Comma), [1.5, 2.5]);
    }
}
