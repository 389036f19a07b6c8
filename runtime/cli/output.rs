//! Text for a terminal.

use crate::error::printable;
use serde_json::Value;
use std::io::{IsTerminal, Write};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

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

/// Sends our own events to standard error. The drivers' may quote connection options.
pub fn start_log(level: Level) {
    let own = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(lines.with_ansi(std::io::stderr().is_terminal())).with(own).init();
}

/// A path as it must be typed in a command that we suggest.
pub fn shell_word(path: &std::path::Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into() } else { format!("'{}'", printable(&text).replace('\'', r"'\''")) }
}

pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub fn cells(item: &Value, pointers: &[&str]) -> Vec<String> {
    pointers.iter().map(|pointer| item.pointer(pointer).map(text).unwrap_or_default()).collect()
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
