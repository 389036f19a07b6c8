//! Finds a CSV file's delimiter and header, by the names of the table's columns.

use super::spreadsheet::unguarded;
use crate::error::{Code, Result, excerpt, shorten};
use crate::shards::{Column, Table};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far down the header may be.
const MAX_RECORDS_ABOVE: usize = 50;

pub struct Header {
    pub delimiter: u8,
    /// The records before it, such as a title.
    pub above: usize,
}

fn letters(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// `Unit Price` is `unit_price`, unless that could be two columns.
pub fn column_named<'a>(table: &'a Table, name: &str) -> Option<&'a Column> {
    let name = unguarded(name).trim();
    let exact = table.columns.iter().find(|column| column.spelling == name);
    exact.or_else(|| table.column(&name.to_lowercase())).or_else(|| {
        let wanted = Some(letters(name)).filter(|letters| !letters.is_empty())?;
        let mut alike = table.columns.iter().filter(|column| letters(&column.name) == wanted);
        alike.next().filter(|_| alike.next().is_none())
    })
}

pub fn unknown_column(table: &Table, name: &str) -> crate::error::Error {
    let known = table.columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ");
    Code::InvalidValue.error(format!("`{}` is not a column; the columns are: {}", excerpt(name), shorten(&known, 400)))
}

/// The record among the first that names the most columns.
pub fn find(start: &[u8], table: &Table, delimiter: Option<u8>) -> Result<Header> {
    let mut best = None;
    for delimiter in delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
        let mut reader =
            csv::ReaderBuilder::new().delimiter(*delimiter).has_headers(false).flexible(true).from_reader(start);
        for (above, record) in reader.records().take(MAX_RECORDS_ABOVE + 1).map_while(|record| record.ok()).enumerate()
        {
            let names = record.iter().filter(|cell| !cell.trim().is_empty());
            let mut known: Vec<_> = names.clone().filter_map(|name| Some(&column_named(table, name)?.name)).collect();
            known.sort();
            known.dedup();
            // A whole line that spells a name only without its delimiters is no header.
            let score = (known.len(), names.count() == known.len());
            if !known.is_empty() && best.as_ref().is_none_or(|(most, _)| score > *most) {
                best = Some((score, Header { delimiter: *delimiter, above }));
            }
        }
    }
    best.map(|(_, header)| header).ok_or_else(|| {
        let first = String::from_utf8_lossy(
            start.trim_ascii_start().split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default(),
        );
        unknown_column(table, &first).context("the file needs a header that names the columns, and has none")
    })
}
