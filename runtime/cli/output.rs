//! Text for a terminal.

use crate::error::printable;
use serde_json::Value;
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
        Value::Array(items) if items.iter().all(Value::is_string) => Vec::from_iter(items.iter().map(text)).join(", "),
        other => other.to_string(),
    }
}

pub fn items<'a>(reply: &'a Value, name: &str) -> &'a [Value] {
    reply[name].as_array().map_or(&[], Vec::as_slice)
}

/// A time in milliseconds, as people say it.
pub fn span(millis: &Value) -> String {
    match millis.as_f64() {
        None => String::new(),
        Some(millis) if millis < 1000.0 => format!("{millis:.1}ms"),
        Some(millis) if millis < 60_000.0 => format!("{:.3}s", millis / 1e3),
        Some(millis) => humantime::format_duration(std::time::Duration::from_secs((millis / 1e3) as u64)).to_string(),
    }
}

pub fn say_if_more(page: &Value) {
    page["next"].as_str().inspect(|next| say!("There are more: --after {next}"));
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
