//! The user's own sample keys: a list, or a CSV file.

use super::samples::{kind_of, looks_like};
use crate::error::excerpt;
use crate::value::{Key, KeyKind, Param};
use anyhow::{Context, bail, ensure};
use std::path::Path;

const MAX_BYTES: u64 = 64 << 20;
const MAX_KEYS: usize = 1_000_000;
const MAX_COLUMNS: usize = 8;

pub struct KeyFile {
    pub kinds: Vec<KeyKind>,
    pub keys: Vec<Vec<Key>>,
    /// What was assumed, or looks like a mistake.
    pub notes: Vec<String>,
}

/// Reads a cell as a number if it is written as in JSON. With a leading zero it is more likely a code.
fn cell(text: &str) -> Param {
    serde_json::from_str(text)
        .ok()
        .filter(|value| matches!(value, Param::Number(_)))
        .unwrap_or_else(|| Param::text(text))
}

/// Each line that is not blank, with its number.
fn read_lines(text: &str) -> anyhow::Result<Vec<(u64, Vec<String>)>> {
    let first = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let unquoted: String = first.split('"').step_by(2).collect();
    let delimiter = [';', '\t', ','].into_iter().max_by_key(|delimiter| unquoted.matches(*delimiter).count());
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter.unwrap_or(',') as u8);
    let mut lines = Vec::new();
    for record in reader.from_reader(text.as_bytes()).records() {
        let record = record?;
        if record.iter().any(|cell| !cell.trim().is_empty()) {
            lines.push((record.position().map_or(0, csv::Position::line), record.iter().map(String::from).collect()));
        }
        ensure!(lines.len() <= MAX_KEYS, "it has more than {MAX_KEYS} keys");
    }
    Ok(lines)
}

/// Where a header has each of the `columns`.
fn find_columns(header: &[String], columns: &[String]) -> anyhow::Result<Vec<usize>> {
    let find = |column: &String| {
        let position = header.iter().position(|name| name.trim().to_lowercase() == column.to_lowercase());
        position.with_context(|| format!("its first line has no column `{column}`: {}", excerpt(&header.join(", "))))
    };
    columns.iter().map(find).collect()
}

impl KeyFile {
    /// The header must have the `named` columns, and may have the table's. `kinds` are guessed if empty.
    pub fn read(path: &Path, named: &[String], of_table: &[String], kinds: &[KeyKind]) -> anyhow::Result<Self> {
        let mut lines = read_lines(&crate::disk::read_text(path, MAX_BYTES)?)?;
        let first = lines.first().context("it has no keys")?.1.clone();
        if let Some((number, cells)) = lines.iter().find(|(_, cells)| cells.len() != first.len()) {
            bail!("line {number} has {} values, and the first line has {}", cells.len(), first.len());
        }
        let picked = match named {
            [] => find_columns(&first, of_table).ok().filter(|found| !found.is_empty()),
            named => Some(find_columns(&first, named)?),
        };
        let mut has_header = picked.is_some();
        let columns = picked.unwrap_or_else(|| (0..first.len()).collect());
        let wanted = [kinds.len(), of_table.len()].into_iter().find(|count| *count > 0);
        ensure!(
            wanted.map_or(columns.len() <= MAX_COLUMNS, |wanted| wanted == columns.len()),
            "it has {} columns, which is not how many the key has; name the key's with --columns",
            columns.len()
        );
        let mut rows: Vec<Vec<_>> =
            lines.iter().map(|(_, cells)| columns.iter().map(|at| cell(&cells[*at])).collect()).collect();
        let guess = |rows: &[Vec<Param>], column: usize| kind_of(rows.iter().map(|row| &row[column]));
        let is_title =
            |column| guess(&rows[..1], column) == KeyKind::Text && guess(&rows[1..], column) != KeyKind::Text;
        has_header |= rows.len() > 1
            && (0..columns.len()).any(|column| kinds.get(column) != Some(&KeyKind::Text) && is_title(column));
        let mut notes = Vec::new();
        if has_header {
            notes.push(format!("the first line is taken for a header: {}", excerpt(&lines.remove(0).1.join(", "))));
            rows.remove(0);
        }
        ensure!(!rows.is_empty(), "it has a header, but no keys");

        let is_guess = kinds.is_empty();
        let kinds =
            if is_guess { (0..columns.len()).map(|column| guess(&rows, column)).collect() } else { kinds.to_vec() };
        if !has_header && kinds.iter().all(|kind| *kind == KeyKind::Text) {
            notes.push(
                "the first line is taken for a key; if it is a header, name the key's columns with --columns".into(),
            );
        }
        if let Some((number, _)) = lines.iter().find(|(_, cells)| columns.iter().any(|at| cells[*at].starts_with(' ')))
        {
            notes.push(format!("a value on line {number} starts with a space, which is a part of a text key"));
        }
        let canonical = |(row, (number, _)): (&Vec<Param>, &(u64, _))| {
            let value = |(value, kind): (&Param, &KeyKind)| {
                ensure!(*value != Param::text(""), "a value is empty, and a key cannot be NULL");
                ensure!(
                    !is_guess || looks_like(*kind, value),
                    "{value} is no {kind}, as most are; mend it, or set --key-type"
                );
                kind.key(value)?.context("a key cannot be NULL")
            };
            row.iter().zip(&kinds).map(value).collect::<anyhow::Result<_>>().with_context(|| format!("line {number}"))
        };
        let keys = rows.iter().zip(&lines).map(canonical).collect::<anyhow::Result<_>>()?;
        Ok(Self { kinds, keys, notes })
    }
}
