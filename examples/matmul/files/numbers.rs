//! Numbers as people write them, and telling them from the text around them.

use super::quote;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Decimal {
    /// 1.5
    Point,
    /// 1,5
    Comma,
}

pub fn number(cell: &str, decimal: Decimal) -> Result<f64, String> {
    let (mark, other) = if decimal == Decimal::Point { ('.', ',') } else { (',', '.') };
    match cell.replace(mark, ".").replace('\u{2212}', "-").parse::<f64>() {
        _ if cell.is_empty() => Err("the cell is empty".into()),
        _ if cell.contains(other) && has_digit(cell) => Err(format!(
            "{} is not a number with the decimal mark {mark:?} and no thousands marks",
            quote(cell)
        )),
        Ok(number) if number.is_finite() => Ok(number),
        Ok(_) => Err(format!("{} is not a finite number", quote(cell))),
        Err(_) => Err(format!("{} is not a number", quote(cell))),
    }
}

/// The last mark in a number, and whether it may as well group thousands, as in `1,234`.
pub fn mark_in(cell: &str) -> Option<(Decimal, bool)> {
    let (whole, fraction) = cell.trim_start_matches(['-', '+']).rsplit_once(['.', ','])?;
    let is_point = cell[..cell.len() - fraction.len()].ends_with('.');
    let may_group = (1..=3).contains(&whole.len())
        && !whole.starts_with('0')
        && fraction.len() == 3
        && fraction.bytes().all(|byte| byte.is_ascii_digit());
    Some((if is_point { Decimal::Point } else { Decimal::Comma }, may_group))
}

fn has_digit(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
}

/// Also true of a mistyped number or a spreadsheet's error, which must not pass for a title.
pub fn looks_like_data(cell: &str) -> bool {
    let letters = cell.chars().filter(|c| c.is_alphabetic()).count();
    let is_phrase = letters > 0 && cell.contains(' ');
    let is_error = cell.starts_with('#') && letters > 0
        || cell.starts_with("Err:")
        || matches!(cell, "NA" | "N/A" | "-");
    let is_mistyped = has_digit(cell) && letters < 3 && !cell.starts_with(char::is_alphabetic);
    cell.parse::<f64>().is_ok() || !is_phrase && !is_r_index(cell) && (is_error || is_mistyped)
}

/// Whether a cell is a name or a date. `5 kg`, `$5` and `TRUE` are data that cannot be read.
pub fn looks_like_label(cell: &str) -> bool {
    let is_date = cell.starts_with(|c: char| c.is_ascii_digit())
        && ['-', '/', ':'].iter().any(|mark| cell.matches(*mark).count() >= 2);
    let is_flag = ["true", "false"].iter().any(|flag| cell.eq_ignore_ascii_case(flag));
    let is_name = cell.starts_with(|c: char| c.is_alphabetic() || c == '\u{fffd}');
    is_date || is_r_index(cell) || is_name && !is_flag && !looks_like_data(cell)
}

/// R prints `[,1]` above a matrix's first column, and `[1,]` beside its first row.
pub fn is_r_index(cell: &str) -> bool {
    cell.starts_with("[,") && cell.ends_with(']') || cell.starts_with('[') && cell.ends_with(",]")
}
