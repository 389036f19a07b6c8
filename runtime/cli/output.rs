//! Text for a terminal.

use std::io::Write;

/// Prints a line. A reader that has gone away, as `head` does, is no error.
macro_rules! say {
    ($($format:tt)*) => { $crate::cli::output::line(&format!($($format)*)) };
}
pub(super) use say;

pub fn line(text: &str) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}")
        && error.kind() != std::io::ErrorKind::BrokenPipe
    {
        eprintln!("error: cannot write the output: {error}");
        std::process::exit(1);
    }
}

/// Stored text must not move the cursor or recolour the terminal.
pub fn printable(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}

pub fn table(header: &[impl AsRef<str>], rows: impl IntoIterator<Item = Vec<String>>) {
    let header = header.iter().map(|name| name.as_ref().to_owned()).collect();
    let clean = |row: Vec<String>| row.iter().map(|cell| printable(cell)).collect::<Vec<_>>();
    let mut rows: Vec<_> = std::iter::once(header).chain(rows).map(clean).collect();
    let width = |column| {
        rows.iter().flat_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max().unwrap_or(0).min(60)
    };
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    rows.insert(1, widths.iter().map(|width| "-".repeat(*width)).collect());
    for row in rows {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end());
    }
}
