//! Descriptions of a result, by which a merge gives rows from other shards their types and collations.

use crate::value::{ColumnType, TypeName, Value};

/// What a final query calls the shards' rows. Their columns are `shardwright_0`, `shardwright_1`…
pub const ROWS: &str = "shardwright_rows";

pub fn slot(index: usize) -> String {
    format!("shardwright_{index}")
}

pub fn slots(count: usize) -> String {
    (0..count).map(slot).collect::<Vec<_>>().join(", ")
}

pub struct Description {
    pub headings: Vec<ResultColumn>,
    /// The type of each argument, where the engine tells it.
    pub parameters: Vec<String>,
}

/// A column of a statement's result.
#[derive(Clone, Debug)]
pub struct ResultColumn {
    pub name: String,
    /// What its values are read as, where the engine's own type does not say.
    pub declared: ColumnType,
    /// `None` if the engine gives no type, as SQLite does for an expression.
    pub type_name: Option<TypeName>,
}

impl ResultColumn {
    pub fn text(name: &str) -> Self {
        Self { name: name.into(), declared: ColumnType::Other, type_name: Some(TypeName::TEXT) }
    }
}

pub fn column_names(columns: &[ResultColumn]) -> Vec<String> {
    columns.iter().map(|column| column.name.clone()).collect()
}

/// Gives each column for which the engine has no type the type of its values, if it has any.
pub fn typed_by_rows(columns: &[ResultColumn], rows: &[Vec<Value>]) -> Vec<ResultColumn> {
    let of_rows = |at| rows.iter().filter_map(|row: &Vec<_>| TypeName::of_value(row.get(at)?)).reduce(TypeName::widest);
    let typed = |(at, column): (usize, &ResultColumn)| ResultColumn {
        type_name: column.type_name.clone().or_else(|| of_rows(at)),
        ..column.clone()
    };
    columns.iter().enumerate().map(typed).collect()
}

/// Takes in the same columns as another shard describes them.
pub fn widen_columns(ours: &mut [ResultColumn], theirs: &[ResultColumn]) {
    for (ours, theirs) in ours.iter_mut().zip(theirs) {
        ours.type_name = ours.type_name.take().into_iter().chain(theirs.type_name.clone()).reduce(TypeName::widest);
    }
}

/// A column with neither a type nor a value is `text`, as a bare NULL is on PostgreSQL.
pub fn column_types(columns: &[ResultColumn], rows: &[Vec<Value>]) -> Vec<TypeName> {
    typed_by_rows(columns, rows).into_iter().map(|column| column.type_name.unwrap_or(TypeName::TEXT)).collect()
}

/// A column's type and collation, as its engine spells them.
#[derive(Clone, Default)]
pub struct Shape {
    pub sql_type: String,
    pub collation: String,
    /// The type is MySQL's ENUM or SET.
    pub is_enumerated: bool,
    /// MySQL's digits after the point.
    pub scale: usize,
}

impl Shape {
    /// Says whether a value can be given back to its engine. One of a row without a type's name cannot.
    pub fn can_travel(&self) -> bool {
        !["record", "record[]", "void"].contains(&&*self.sql_type)
    }
}

/// An array of arrays of strings, which each server can make a table of.
pub fn json_rows(rows: &[Vec<Value>], cell: impl Fn(&Value) -> Option<String>) -> String {
    let row = |row: &Vec<Value>| serde_json::Value::from_iter(row.iter().map(&cell)).to_string();
    format!("[{}]", rows.iter().map(row).collect::<Vec<_>>().join(","))
}
