//! Reads the cells of the runtime's own queries.

use crate::value::Value;

/// A cell of one of the runtime's own queries. NULL reads as empty.
pub fn text(row: &[Value], index: usize) -> &str {
    row.get(index).and_then(Value::as_text).unwrap_or_default()
}

pub fn number(row: &[Value], index: usize) -> i128 {
    row.get(index).and_then(Value::as_int).unwrap_or_default()
}
