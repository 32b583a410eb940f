//! Text for a terminal.

use serde::Serialize;

/// A table of things that `tierline NOUN create` makes, which says so if there are none.
pub fn listing(heads: &[&str], rows: impl Iterator<Item = Vec<String>>, noun: &str) -> String {
    let mut rows = rows.peekable();
    if rows.peek().is_some() {
        table(heads, rows)
    } else {
        format!("No {noun}s. `tierline {noun} create` makes one.\n")
    }
}

pub fn table(heads: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let heads = heads.iter().map(ToString::to_string).collect();
    let rows: Vec<Vec<String>> =
        [heads].into_iter().chain(rows.map(|row| row.iter().map(|cell| printable(cell)).collect())).collect();
    let widths: Vec<_> = (0..rows[0].len())
        .map(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0))
        .collect();
    let is_figure = |cell: &String| {
        cell.starts_with(|first: char| first.is_ascii_digit()) && !cell.contains([':', '/', '-'])
    };
    // The first column has names.
    let has_figures = |column: usize| {
        let mut cells =
            rows[1..].iter().map(|row| &row[column]).filter(|cell| !["", "-"].contains(&&***cell));
        column > 0 && cells.next().is_some_and(is_figure) && cells.all(is_figure)
    };
    let columns: Vec<_> = widths.into_iter().zip((0..).map(has_figures)).collect();
    let line = |row: &Vec<String>| {
        let pad = |(cell, &(width, is_right)): (&String, _)| {
            if is_right { format!("{cell:>width$}  ") } else { format!("{cell:width$}  ") }
        };
        row.iter().zip(&columns).map(pad).collect::<String>()
    };
    rows.iter().map(|row| format!("{}\n", line(row).trim_end())).collect()
}

/// The name that a choice has in the API.
pub fn word(choice: &impl Serialize) -> String {
    serde_json::to_value(choice).ok().and_then(|word| word.as_str().map(String::from)).unwrap_or_default()
}

/// Keeps text from a device or a user from steering the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() })
        .collect()
}
