//! A table that takes rows which are values already: those of an import, of a move, and a new version.

use super::defaults::{pass_given, supplied, values_for};
use super::placements::{Placed, Placements};
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::shards::{Column, Shard, Table};
use crate::sql::TableName;
use crate::value::{ColumnType, Key, KeyKind, Param, Value};
use std::sync::Arc;

/// A table that a request names outside SQL, mostly to put rows in it.
#[derive(Clone)]
pub struct Receiver {
    pub name: TableName,
    pub placed: Arc<Placed>,
    /// The table's description from one of its shards.
    pub table: Arc<Table>,
    pub(super) placements: Arc<Placements>,
}

/// A receiver's table on one shard.
pub struct Destination {
    pub shard: Arc<Shard>,
    pub name: TableName,
    pub table: Arc<Table>,
}

pub(super) fn key_of(value: &Value, kind: KeyKind) -> Result<Option<Key>> {
    match (value, kind) {
        (Value::Int(number), KeyKind::Number) if let Ok(number) = i64::try_from(*number) => {
            Ok(Some(Key::Integer(number)))
        }
        (Value::Text(text), KeyKind::Text) => Ok(Some(Key::Text(text.trim_end_matches(' ').into()))),
        _ => kind.key(&value.to_param()),
    }
}

impl Receiver {
    /// What to read a column's values as. A key that a shard keeps as text must have its one spelling.
    pub fn column_type(&self, name: &str) -> Option<ColumnType> {
        match (self.table.column(name)?.column_type, self.placed.key_kind(name)) {
            (ColumnType::Text(_), Some(kind)) if kind.has_canonical_text() => Some(kind.column_type()),
            (declared, _) => Some(declared),
        }
    }

    /// Gives a value that a database has computed as the key's column will hold it, or refuses one that it would round.
    pub fn held_key(&self, name: &str, value: &Value) -> Result<Value> {
        let (Some(column), Some(kind)) = (self.table.column(name), self.placed.key_kind(name)) else {
            return Ok(value.clone());
        };
        let param = match (kind, value) {
            (_, Value::Null) => return Err(Code::MissingShardKey.error("it is NULL")),
            (KeyKind::Bytes, Value::Text(text)) if column.sql_type != "bytea" => {
                Value::Bytes(text.clone().into()).to_param()
            }
            (KeyKind::Number, Value::Bytes(_) | Value::Bool(_)) | (KeyKind::Bytes, Value::Int(_) | Value::Text(_)) => {
                Param::Null
            }
            (KeyKind::Text, Value::Int(_) | Value::Uuid(_) | Value::Date(_)) => value.to_param(),
            (KeyKind::Text, _) => value.as_text().map_or(Param::Null, Param::text),
            _ => value.to_param(),
        };
        if param == Param::Null {
            let given = value.to_param();
            return Err(Code::Unsupported
                .error(format!("engines store {given} differently here; cast it to the column's type")));
        }
        let held = kind.column_type().coerce(&column.stored_key(&param).unwrap_or(param))?;
        let fitted = column.column_type.coerce(&held.canonical_text().map_or_else(|| held.to_param(), Param::text))?;
        Ok(if matches!(fitted, Value::Text(_)) { held } else { fitted })
    }

    /// Gives these columns, and after them those that [`Self::supply`] adds.
    pub fn with_supplied(&self, columns: &[String]) -> Vec<String> {
        let missing =
            supplied(&self.placed, &self.table).map(|column| &column.name).filter(|name| !columns.contains(name));
        columns.iter().chain(missing).cloned().collect()
    }

    /// Gives so many rows their ids, and their key if that has a default. `values` has one row after another.
    pub async fn supply(&self, columns: &mut Vec<String>, values: &mut Vec<Value>, count: usize) -> Result<()> {
        let (given, all) = (columns.len(), self.with_supplied(columns));
        if all.len() > given {
            let mut narrow = std::mem::replace(values, Vec::with_capacity(count * all.len())).into_iter();
            for _ in 0..count {
                values.extend(narrow.by_ref().take(given).chain(std::iter::repeat_n(Value::Null, all.len() - given)));
            }
        }
        *columns = all;
        for column in Vec::from_iter(supplied(&self.placed, &self.table)) {
            let Some(position) = columns.iter().position(|name| *name == column.name) else { continue };
            pass_given(&self.placements, &self.placed, column, values.iter().skip(position).step_by(columns.len()));
            let is_due =
                |value: &&mut Value| matches!(value, Value::Null) && (position >= given || column.counts_on_null);
            let due = Vec::from_iter(values.iter_mut().skip(position).step_by(columns.len()).filter(is_due));
            let drawn = values_for(&self.placements, &self.placed, column, due.len()).await?;
            for (cell, value) in due.into_iter().zip(drawn) {
                *cell = self.held_key(&column.name, &value)?;
            }
        }
        Ok(())
    }

    /// Refuses rows that have no shard key, and would get none.
    pub fn check_columns(&self, columns: &[String]) -> Result<()> {
        let is_supplied = |key: &String| supplied(&self.placed, &self.table).any(|column| column.name == *key);
        match self.placed.key().iter().find(|key| !columns.contains(key) && !is_supplied(key)) {
            Some(key) => {
                Err(Code::MissingShardKey.error(format!("rows for `{}` must have its shard key `{key}`", self.name)))
            }
            None => Ok(()),
        }
    }

    /// Refuses rows that would leave a copy of a replicated table to fill in a clock's or a counter's value.
    pub fn check_defaults(&self, copy: &Destination, columns: &[String], values: &[Value]) -> Result<()> {
        let is_defaulted = |column: &&Column| match columns.iter().position(|name| *name == column.name) {
            None => column.varying_default && !column.generated,
            Some(at) => column.counts_on_null && values.chunks(columns.len()).any(|row| matches!(row[at], Value::Null)),
        };
        match copy.table.columns.iter().filter(|_| self.placed.has_copies()).find(is_defaulted) {
            Some(Column { name, .. }) => Err(Code::Unsupported.error(format!(
                "the default of `{name}` could differ between the copies of `{}`; give it a value",
                self.name
            ))),
            None => Ok(()),
        }
    }

    /// The shard of each row, or `None` if all shards get all rows. `blame` says which row an error is about.
    pub async fn route(
        &self,
        columns: &[String],
        values: &[Value],
        blame: impl Fn(usize, Error) -> Error,
    ) -> Result<Option<Vec<ShardId>>> {
        let rows = || values.chunks(columns.len()).enumerate();
        let (Some(strategy), Some(types)) = (self.placed.rule(), self.placed.key_types()) else {
            return Ok(None);
        };
        if let Some(key) = self.placed.key().iter().find(|key| !columns.contains(key)) {
            return Err(
                Code::MissingShardKey.error(format!("rows for `{}` must have its shard key `{key}`", self.name))
            );
        }
        let position = |key| columns.iter().position(|column| column == key);
        let positions: Vec<_> = self.placed.key().iter().filter_map(position).collect();
        let mut keys = Vec::with_capacity(values.len() / columns.len());
        for (index, row) in rows() {
            let mut key = Vec::with_capacity(positions.len());
            for (position, key_type) in positions.iter().zip(types.iter()) {
                let (value, column) =
                    (&row[*position], self.table.column(&columns[*position]).filter(|column| column.may_change_keys()));
                let stored = column.and_then(|column| column.stored_key(&value.to_param()));
                let read = stored
                    .map_or_else(|| key_of(value, key_type.kind), |stored| key_type.kind.key(&stored))
                    .and_then(|key| key.ok_or_else(|| Code::MissingShardKey.error("it is NULL")));
                key.push(
                    read.map_err(|error| {
                        blame(index, error.context(format!("the shard key `{}`", columns[*position])))
                    })?,
                );
            }
            keys.push(key);
        }
        self.placements.note_keys(&self.placed, &keys).await?;
        let placed = |((index, row), shard): ((usize, &[Value]), Option<ShardId>)| {
            shard.ok_or_else(|| {
                blame(index, no_shard(&self.placed, &Vec::from_iter(positions.iter().map(|at| row[*at].to_param()))))
            })
        };
        rows().zip(strategy.route(keys).await?).map(placed).collect::<Result<_>>().map(Some)
    }
}

impl Destination {
    pub fn may_round(&self, column: &str, source: &Table) -> bool {
        use ColumnType::*;
        let [ours, theirs] = [&*self.table, source].map(|table| table.column(column).map(|column| column.column_type));
        ours != theirs && matches!(ours, Some(Int { .. } | Decimal(_) | Float { .. } | Date | Time(_) | Timestamp(..)))
    }

    /// Reads a value as this shard's column, which must hold it exactly.
    pub fn fitted(&self, column: &str, value: &Value) -> Result<Value> {
        let missing =
            || Code::DoesNotExist.error(format!("`{}` has no column `{column}`", self.name)).on(&self.shard.id);
        let param = value.canonical_text().map_or_else(|| value.to_param(), Param::text);
        let fitted = self.table.column(column).ok_or_else(missing)?.column_type.coerce(&param);
        fitted.map_err(|error| error.context(format!("column `{column}`")).on(&self.shard.id))
    }
}

pub fn no_shard(table: &Placed, key: &[Param]) -> Error {
    let values = key.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    let key = if key.len() == 1 { values } else { format!("({values})") };
    Code::NoShardForKey.error(format!("no shard of `{}` takes the key {key}", table.name))
}
