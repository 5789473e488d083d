//! Numbers and tables for a terminal or a spreadsheet.

use std::ops::RangeInclusive;

use anyhow::Result;
use serde::Serialize;

/// Six decimals, or enough to show two digits after a run of nines.
pub(super) fn availability(value: f64) -> String {
    let nines = -(1.0 - value).log10() + 1e-6;
    if nines >= 12.0 {
        return ">0.999999999999".into();
    }
    let decimals = (nines as usize + 2).max(6);
    format!("{value:.decimals$}")
}

/// Four significant digits.
pub(super) fn load(value: f64) -> String {
    let decimals = (3.0 - (value.log10() + 1e-6).floor()).clamp(4.0, 12.0) as usize;
    format!("{value:.decimals$}")
}

pub(super) fn sizes(range: RangeInclusive<usize>) -> String {
    match range.into_inner() {
        (least, most) if least == most => least.to_string(),
        (least, most) => format!("{least}-{most}"),
    }
}

/// `1 arc`, `2 arcs`.
pub(super) fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Pads the cells into columns.
pub(super) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        cells.map(|cell| cell.chars().count()).fold(0, usize::max)
    };
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let mut line = String::new();
        for (cell, width) in row.iter().zip(&widths) {
            line += cell;
            line += &" ".repeat(width + 2 - cell.chars().count());
        }
        line.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub(super) fn csv(rows: impl IntoIterator<Item = impl Serialize>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| writer.serialize(row))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A table row from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(super) use row;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn availability_is_never_rounded_up_to_certainty() {
        assert_eq!(availability(0.0), "0.000000");
        assert_eq!(availability(0.999_740_6), "0.999741");
        assert_eq!(availability(1.0 - 2.5e-9), "0.9999999975");
        assert_eq!(availability(1.0), ">0.999999999999");
    }
}
