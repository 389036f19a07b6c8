//! Routes rows that are values already: those of an import, of a move, and a new version.

use super::insert::no_shard;
use super::{Placed, Router, Target, checks};
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::shards::{Column, Query, Shard, Table, TableKind};
use crate::sql::TableName;
use crate::value::{ColumnType, Key, KeyKind, Param, Value};
use std::sync::Arc;

/// A table that a request names outside SQL, mostly to put rows in it.
#[derive(Clone)]
pub struct Receiver {
    pub name: TableName,
    pub placed: Arc<Placed>,
    /// As one of its shards has it.
    pub table: Arc<Table>,
}

/// That table on one shard.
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

    pub fn check_columns(&self, columns: &[String]) -> Result<()> {
        match self.placed.key().iter().find(|key| !columns.contains(key)) {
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
        blame: impl Fn(usize, crate::error::Error) -> crate::error::Error,
    ) -> Result<Option<Vec<ShardId>>> {
        let rows = || values.chunks(columns.len()).enumerate();
        let (Some(strategy), Some(types)) = (self.placed.rule(), self.placed.key_types()) else {
            return Ok(None);
        };
        self.check_columns(columns)?;
        let position = |key| columns.iter().position(|column| column == key);
        let positions: Vec<_> = self.placed.key().iter().filter_map(position).collect();
        let mut keys = Vec::with_capacity(values.len() / columns.len());
        for (index, row) in rows() {
            let mut key = Vec::with_capacity(positions.len());
            for (position, key_type) in positions.iter().zip(types.iter()) {
                let read = key_of(&row[*position], key_type.kind)
                    .and_then(|key| key.ok_or_else(|| Code::MissingShardKey.error("it is NULL")));
                key.push(
                    read.map_err(|error| {
                        blame(index, error.context(format!("the shard key `{}`", columns[*position])))
                    })?,
                );
            }
            keys.push(key);
        }
        let placed = |((index, row), shard): ((usize, &[Value]), Option<ShardId>)| {
            shard.ok_or_else(|| {
                blame(index, no_shard(&self.placed, &Vec::from_iter(positions.iter().map(|at| row[*at].to_param()))))
            })
        };
        rows().zip(strategy.route(keys).await?).map(placed).collect::<Result<_>>().map(Some)
    }
}

impl Destination {
    fn may_round(&self, column: &str, source: &Table) -> bool {
        use ColumnType::*;
        let [ours, theirs] = [&*self.table, source].map(|table| table.column(column).map(|column| column.column_type));
        ours != theirs && matches!(ours, Some(Int { .. } | Decimal(_) | Float { .. } | Date | Time(_) | Timestamp(_)))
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

impl Router {
    /// A table that a request names, to be read.
    pub async fn describe(&self, name: &TableName) -> Result<Receiver> {
        name.0.iter().try_for_each(|(part, _)| crate::sql::check_name(part))?;
        let placed = self.find(name)?;
        checks::check_not_a_part(&placed, name, &self.placements)?;
        self.learn_key_types(&placed, name).await?;
        Ok(Receiver { name: name.clone(), table: self.describe_on_any(&placed, name).await?, placed })
    }

    pub async fn receiver(&self, name: &TableName) -> Result<Receiver> {
        let described = self.describe(name).await?;
        self.placements.note_write(name, &described.placed).await?;
        Ok(Receiver { placed: self.find(name)?, ..described })
    }

    pub(super) fn engines(&self, table: &Placed) -> Vec<Engine> {
        table.layout.databases().flat_map(|id| self.shards.get(id)).map(|shard| shard.engine).collect()
    }

    /// The table in a statement of our own making.
    pub fn sql_name(&self, Receiver { name, placed, .. }: &Receiver) -> String {
        name.quoted(if self.engines(placed).contains(&Engine::Postgres) { Engine::Postgres } else { Engine::Sqlite })
    }

    /// A select list whose values can be stored again as they are. Only as text does an array keep its first index.
    pub fn exact_list(
        &self,
        Receiver { placed, table, .. }: &Receiver,
        columns: &[String],
        arrays_as_text: bool,
    ) -> String {
        let is_postgres = self.engines(placed).iter().all(|engine| *engine == Engine::Postgres);
        let reading = |column: &Column| {
            let stays_array = !arrays_as_text && column.element.is_some_and(|element| element != ColumnType::Other);
            let cast = if is_postgres && !stays_array { column.exact_reading(Engine::Postgres) } else { "" };
            Engine::Postgres.quote(&column.spelling) + cast
        };
        columns.iter().filter_map(|name| table.column(name)).map(reading).collect::<Vec<_>>().join(", ")
    }

    pub async fn destination(&self, Receiver { name, placed, .. }: &Receiver, id: &ShardId) -> Result<Destination> {
        self.shards.check_writable(id, placed.is_sharded())?;
        let (shard, name) =
            (self.shards.get(placed.layout.database(id))?.clone(), placed.name_on(id, name).into_owned());
        shard.admit().await?;
        let table = checks::existing(&shard, &name).await?;
        checks::check_transactional(&table)?;
        if matches!(table.kind, TableKind::View(_)) && !placed.is_distributed() {
            return Err(Code::Unsupported.error(format!("`{name}` is a view or a partition; name its table")));
        }
        self.check_key_columns(placed, &table).await?;
        Ok(Destination { shard, name, table })
    }

    /// Call with a shard's rows locked, before copying them: a column that was added a moment ago would be left behind.
    pub async fn check_no_new_columns(&self, Receiver { name, placed, table }: &Receiver, id: &ShardId) -> Result<()> {
        let fresh = self.shards.get(placed.layout.database(id))?.table_now(&placed.name_on(id, name)).await?;
        let Some(new) =
            fresh.iter().flat_map(|fresh| &fresh.columns).find(|column| table.column(&column.name).is_none())
        else {
            return Ok(());
        };
        placed.layout.databases().flat_map(|id| self.shards.get(id)).for_each(|shard| shard.forget_tables());
        Err(Code::Conflict.error(format!("the column `{}` is new, or not on every shard", new.name)).on(id))
    }

    /// The INSERTs that put a row from one of `sources` where it belongs. `ending` gives a shard's RETURNING clause.
    pub async fn insert_row(
        &self,
        receiver: &Receiver,
        (columns, mut row): (&[String], Vec<Value>),
        sources: &[&Target],
        ending: impl Fn(&ShardId) -> Option<Query>,
    ) -> Result<Vec<(Arc<Shard>, Query)>> {
        let routed = receiver.route(columns, &row, |_, error| error).await?;
        let mut inserts = Vec::new();
        for id in routed.as_deref().unwrap_or(receiver.placed.layout.shards()) {
            let destination = self.destination(receiver, id).await?;
            for (column, value) in columns.iter().zip(&mut row) {
                if let Some(kind) = receiver.placed.key_kind(column) {
                    *value = destination.fitted(column, &kind.column_type().coerce(&value.to_param())?)?;
                } else if sources.iter().any(|source| destination.may_round(column, &source.query.tables[0])) {
                    *value = destination.fitted(column, value)?;
                }
            }
            receiver.check_defaults(&destination, columns, &row)?;
            let Destination { shard, name, table } = destination;
            let query = Query::insert_row(shard.engine, (&name, &table), columns, &row, ending(id))?;
            inserts.push((shard, query));
        }
        Ok(inserts)
    }
}
