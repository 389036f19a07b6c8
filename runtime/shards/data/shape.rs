//! Descriptions of a result, by which a merge gives rows from other shards their types and collations.

use crate::value::{ColumnType, Value};

/// What a final query calls the shards' rows. Their columns are `shardwright_0`, `shardwright_1`…
pub const ROWS: &str = "shardwright_rows";

pub fn slot(index: usize) -> String {
    format!("shardwright_{index}")
}

pub fn slots(count: usize) -> String {
    (0..count).map(slot).collect::<Vec<_>>().join(", ")
}

pub struct Description {
    pub headings: Vec<Heading>,
    /// The type of each argument, where the engine tells it.
    pub parameters: Vec<String>,
}

/// A column of a statement's result.
pub struct Heading {
    pub name: String,
    /// What its values are read as, where the engine's own type does not say.
    pub declared: ColumnType,
}

/// A column's type and collation, as its engine spells them.
#[derive(Clone, Default)]
pub struct Shape {
    pub sql_type: String,
    pub collation: String,
    /// It is MySQL's ENUM or SET.
    pub is_enumerated: bool,
    /// MySQL's digits after the point.
    pub scale: usize,
}

/// An array of arrays of strings, which each server can make a table of.
pub fn json_rows(rows: Vec<Vec<Value>>, cell: impl Fn(&Value) -> Option<String>) -> String {
    let row = |row: Vec<Value>| serde_json::Value::from_iter(row.iter().map(&cell)).to_string();
    format!("[{}]", rows.into_iter().map(row).collect::<Vec<_>>().join(","))
}
