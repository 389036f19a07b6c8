//! Finds the shards and the INSERTs for the rows of a [`Receiver`].

use super::Router;
use crate::engine::Engine;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::placements::Placed;
use crate::routing::plan::Target;
use crate::routing::receiver::{Destination, Receiver};
use crate::routing::statement::{Routed, checks};
use crate::shards::{Change, Column, Query, Shard, Table, TableKind};
use crate::sql::TableName;
use crate::value::{ColumnType, Value};
use std::sync::Arc;

impl Router {
    /// A table that a request names, to be read.
    pub async fn describe(&self, name: &TableName) -> Result<Receiver> {
        name.0.iter().try_for_each(|(part, _)| crate::sql::check_name(part))?;
        let placed = self.find(name)?;
        checks::check_not_a_part(&placed, name, &self.placements)?;
        self.learn_key_types(&placed, name).await?;
        let table = self.describe_on_any(&placed, name).await?;
        Ok(Receiver { name: name.clone(), table, placed, placements: self.placements.clone() })
    }

    /// The table that a statement writes.
    pub(super) fn receiver_of(&self, routed: &Routed<'_>, table: Arc<Table>) -> Receiver {
        let (name, placed) = (routed.statement.relations[0].name.clone(), routed.tables[0].clone());
        Receiver { name, placed, table, placements: self.placements.clone() }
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
        // If any shard reads the name in lower case, the quotes must keep that reading.
        let folding = self.engines(placed).into_iter().max_by_key(|engine| engine.dialect().syntax.folds_names);
        name.quoted(folding.unwrap_or(Engine::STANDARD))
    }

    /// A select list whose values can be stored again as they are. Only as text does an array keep its first index.
    pub fn exact_list(
        &self,
        Receiver { placed, table, .. }: &Receiver,
        columns: &[String],
        arrays_as_text: bool,
    ) -> String {
        let takes_casts = self.engines(placed).iter().all(|engine| *engine == Engine::STANDARD);
        let reading = |column: &Column| {
            let stays_array = !arrays_as_text && column.element.is_some_and(|element| element != ColumnType::Other);
            let cast = if takes_casts && !stays_array { column.exact_reading(Engine::STANDARD) } else { "" };
            Engine::STANDARD.quote(&column.spelling) + cast
        };
        columns.iter().filter_map(|name| table.column(name)).map(reading).collect::<Vec<_>>().join(", ")
    }

    pub async fn destination(&self, Receiver { name, placed, .. }: &Receiver, id: &ShardId) -> Result<Destination> {
        self.shards.check_writable(id, placed.is_sharded())?;
        let (written, (shard, name)) =
            (name, (self.shards.get(placed.layout.database(id))?.clone(), placed.name_on(id, name).into_owned()));
        shard.admit().await?;
        let table = checks::existing(&shard, &name).await?;
        checks::check_transactional(&table, &[Change::Insert])?;
        if matches!(table.kind, TableKind::View(_)) && !placed.is_distributed() {
            return Err(Code::Unsupported.error(format!("`{name}` is a view or a partition; name its table")));
        }
        self.check_key_columns(placed, written, &table).await?;
        Ok(Destination { shard, name, table })
    }

    /// Call with a shard's rows locked, before copying them: a column that was added a moment ago would be left behind.
    pub async fn check_no_new_columns(
        &self,
        Receiver { name, placed, table, .. }: &Receiver,
        id: &ShardId,
    ) -> Result<()> {
        let fresh = self.shards.get(placed.layout.database(id))?.catalog.table_now(&placed.name_on(id, name)).await?;
        let Some(new) =
            fresh.iter().flat_map(|fresh| &fresh.columns).find(|column| table.column(&column.name).is_none())
        else {
            return Ok(());
        };
        placed.layout.databases().flat_map(|id| self.shards.get(id)).for_each(|shard| shard.catalog.clear());
        Err(Code::Conflict.error(format!("the column `{}` is new, or not on every shard", new.name)).on(id))
    }

    /// The INSERTs that put a row from one of `sources` where it belongs. It must have had its values supplied. `ending` gives a shard's RETURNING clause.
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
            let preamble = self.preamble(receiver, &destination).await?;
            let Destination { shard, name, table } = destination;
            let mut query = Query::insert_row(shard.engine, (&name, &table), columns, &row, ending(id))?;
            query.sql.insert_str(0, &preamble);
            inserts.push((shard, query));
        }
        Ok(inserts)
    }
}
