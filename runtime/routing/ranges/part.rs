//! One table on one shard, and selections of its rows by key.

use crate::error::{Code, Result};
use crate::shards::{Column, Shard, Table};
use crate::sql::TableName;
use crate::value::{ColumnType, Param, Value};
use std::sync::Arc;

/// The most key values in one statement. SQLite takes 500 terms in a UNION.
pub const MAX_VALUES: usize = 256;

/// A range of keys that includes its start and excludes its end.
#[derive(Clone, Copy, Default)]
pub struct KeyRange<'a> {
    pub from: Option<&'a [Param]>,
    pub before: Option<&'a [Param]>,
}

/// Some rows of a table. The default is all of them.
#[derive(Clone, Copy, Default)]
pub struct Selection<'a> {
    pub range: KeyRange<'a>,
    /// If set, only these keys are selected. They are given as the table holds them.
    pub keys: Option<&'a [Vec<Value>]>,
}

impl<'a> Selection<'a> {
    /// Splits keys into selections that each fit one statement.
    pub fn of_keys(range: KeyRange<'a>, keys: &'a [Vec<Value>]) -> impl Iterator<Item = Self> {
        let width = keys.first().map_or(1, Vec::len);
        keys.chunks(MAX_VALUES / width.next_power_of_two()).map(move |keys| Self { range, keys: Some(keys) })
    }
}

/// One table in one database.
pub struct Part {
    pub shard: Arc<Shard>,
    /// The table's name as the database spells it.
    pub name: TableName,
    pub table: Arc<Table>,
    /// The columns by which the table is scanned, in lower case.
    pub order: Vec<String>,
}

impl Part {
    pub fn columns(&self, names: &[String]) -> Result<Vec<&Column>> {
        let missing =
            |name| Code::PlacementConflict.error(format!("`{}` has no column `{name}`", self.name)).on(&self.shard.id);
        names.iter().map(|name| self.table.column(name).ok_or_else(|| missing(name))).collect()
    }

    /// A key as the column compares it.
    pub(super) fn read(&self, column: &Column, param: &Param) -> Result<Value> {
        match (column.column_type, param) {
            (ColumnType::Int { .. }, Param::Number(digits)) if let Ok(number) = digits.parse() => {
                Ok(Value::Int(number))
            }
            (ColumnType::Int { .. } | ColumnType::Decimal(_), _) => ColumnType::Decimal(None).coerce(param),
            (ColumnType::Bytes, _) => ColumnType::Bytes.coerce(param),
            (_, Param::Text(text)) if self.shard.engine.dialect().semantics.is_dynamically_typed => {
                Ok(Value::Text(text.to_string()))
            }
            (other, _) => other.widened().coerce(param),
        }
    }
}
