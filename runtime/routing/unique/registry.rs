//! Which unique indexes each table has, and the making of their tables of claims.

use super::index::UniqueIndex;
use crate::error::{Code, Result};
use crate::ids::Digest;
use crate::log::{UniqueRecord, UniqueState, Wait};
use crate::routing::placements::{Placed, Placements, name_in};
use crate::shards::{Column, Query, Table, TableKind, is_lending, slot};
use crate::value::ColumnType;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Finds an index's columns in its table.
fn columns_in<'t>(table: &'t Table, columns: &[String]) -> Result<Vec<&'t Column>> {
    let missing = |name| {
        Code::PlacementConflict.error(format!("`{}` has no column `{name}`, which is in its `unique`", table.name))
    };
    columns.iter().map(|name| table.column(name).ok_or_else(|| missing(name))).collect()
}

impl Placements {
    /// The lists of columns that this node's config wants unique in a table.
    pub fn wanted_unique(&self, table: &Placed) -> Vec<Vec<String>> {
        self.wanted_unique.get().get(&table.name).filter(|_| table.is_sharded()).cloned().unwrap_or_default()
    }

    pub fn unique_records(&self) -> Arc<BTreeMap<String, Vec<UniqueRecord>>> {
        self.unique.get()
    }

    pub fn has_unique(&self, table: &Placed) -> bool {
        table.is_sharded()
            && (self.wanted_unique.get().contains_key(&table.name) || self.unique.get().contains_key(&table.name))
    }

    /// Spells all that decides which values of these columns are equal, on one of the table's databases.
    pub async fn types_of(
        &self,
        placed: &Placed,
        database: &crate::ids::ShardId,
        columns: &[String],
    ) -> Result<Option<String>> {
        let Some(id) = placed.layout.shards().iter().find(|id| placed.layout.database(id) == database) else {
            return Ok(None);
        };
        let (_, table) =
            self.shards.get(database)?.catalog.table_in_any_case(&name_in(&placed.layout, id, &placed.name)).await?;
        let spell = |column: &Column| {
            format!("{} {}", column.exact_type.as_ref().unwrap_or(&column.sql_type), column.collation)
        };
        let types = Vec::from_iter(columns_in(&table, columns)?.into_iter().map(spell)).join(", ");
        Ok(Some(Digest::of(types).as_ref()[..16].into()))
    }

    /// Fails unless the shards that answer agree on which texts are equal, as one claim must stand for them all.
    pub async fn check_collations(&self, placed: &Placed, columns: &[String]) -> Result<()> {
        let mut rules = BTreeMap::new();
        for id in placed.layout.shards() {
            let Some(shard) = self.shards.get(placed.layout.database(id)).ok().filter(|shard| shard.is_served()) else {
                continue;
            };
            let (_, table) = shard.catalog.table_in_any_case(&name_in(&placed.layout, id, &placed.name)).await?;
            for column in columns_in(&table, columns)? {
                let is_exact = !column.case_blind && !shard.engine.dialect().semantics.pads_text;
                let is_exact = is_exact || !matches!(column.column_type, ColumnType::Text(_));
                let rule = (!is_exact).then(|| (shard.engine, column.collation.clone()));
                let (first, known) = rules.entry(column.name.clone()).or_insert((id, rule.clone()));
                if *known != rule {
                    return Err(Code::PlacementConflict.error(format!(
                        "`{first}` and `{id}` have other collations for `{}`, so each write and look-up must ask every shard",
                        column.name
                    )));
                }
            }
        }
        Ok(())
    }

    /// Makes an empty table of claims on one of the table's shards, and gives the record that would put it to use.
    pub async fn create_claims(&self, placed: &Placed, columns: &[String]) -> Result<UniqueRecord> {
        // A shard that the rows are leaving would soon have to give the claims up again.
        let layout =
            placed.moving.as_ref().filter(|moving| moving.back.is_none()).map_or(&placed.recorded, |moving| &moving.to);
        let writable = layout.shards().iter().filter(|id| self.shards.check_writable(id, true).is_ok());
        let candidates = writable.flat_map(|id| Some((id, self.shards.get(placed.layout.database(id)).ok()?)));
        let (id, shard) = candidates
            .min_by_key(|(_, shard)| (shard.engine as u8, !shard.is_served()))
            .ok_or_else(|| Code::ShardReadOnly.error(format!("every shard of `{}` is read-only", placed.name)))?;
        shard.admit().await?;
        let (engine, types) = (shard.engine, self.types_of(placed, &shard.id, columns).await?.unwrap_or_default());
        let (name, table) = shard.catalog.table_in_any_case(&name_in(&placed.layout, id, &placed.name)).await?;
        let own = columns_in(&table, columns)?;
        let is_inexact = own.iter().any(|column| matches!(column.column_type, ColumnType::Float { .. }));
        if is_inexact || matches!(table.kind, TableKind::View(_)) {
            let problem = "`unique` takes no floating-point column, no view and no partition";
            return Err(
                Code::PlacementConflict.error(format!("{problem}; take it out of the section of `{}`", placed.name))
            );
        }
        let list =
            own.iter().enumerate().map(|(at, column)| format!("{} AS {}", engine.quote(&column.spelling), slot(at)));
        let select = format!("SELECT {} FROM {} WHERE 1 = 0", Vec::from_iter(list).join(", "), name.quoted(engine));
        let (claims, values) =
            (format!("shardwright_unique_{:016x}", rand::random::<u64>()), Vec::from_iter((0..own.len()).map(slot)));
        let sql = match engine.dialect().tables.create_claims {
            Some(spell) => spell(&claims, &values.join(", "), &select),
            None => {
                let shapes = shard
                    .merges
                    .shapes(&Query { sql: select, tables: vec![table.clone()], ..Query::default() }, own.len())
                    .await?;
                let declare = |(name, shape): (&String, &crate::shards::Shape)| {
                    format!("{name} {} COLLATE {}", shape.sql_type, shape.collation)
                };
                format!(
                    "CREATE TABLE {claims} ({}, owner TEXT NOT NULL, claims BIGINT NOT NULL DEFAULT 0, \
                     handovers BIGINT NOT NULL DEFAULT 0, UNIQUE ({}))",
                    Vec::from_iter(values.iter().zip(shapes.iter()).map(declare)).join(", "),
                    values.join(", ")
                )
            }
        };
        shard
            .connections
            .change_schema(&sql)
            .await
            .map_err(|error| error.context("cannot make the table of a unique index"))?;
        shard.schema_changed();
        shard.sync_points.owe();
        Ok(UniqueRecord {
            columns: columns.into(),
            shard: shard.id.clone(),
            claims,
            types,
            state: UniqueState::Building,
            error: None,
        })
    }

    /// Changes a table's records. Unless the table is frozen, only those changes are safe that ask no more of a write than
    /// before, and the adding of an index that is not built yet.
    pub async fn change_unique(&self, table: &str, change: impl FnOnce(&mut Vec<UniqueRecord>)) -> Result<()> {
        let _changing = self.begin_change().await?;
        let mut records = self.log.unique_indexes().await?.remove(table).unwrap_or_default();
        change(&mut records);
        self.log.write(Wait::Durable, |batch| batch.unique(table, &records)).await;
        self.read_log().await
    }

    /// Records the indexes that the config wants of a table, unless the log has them.
    pub async fn declare_unique(&self, placed: &Placed) -> Result<()> {
        let lacks =
            |records: &[UniqueRecord], columns: &Vec<String>| records.iter().all(|record| record.columns != *columns);
        for columns in self.wanted_unique(placed) {
            if lacks(self.unique.get().get(&placed.name).map_or(&[], Vec::as_slice), &columns) {
                let _alone = self.log.lock("unique").await?;
                if lacks(&self.log.unique_indexes().await?.remove(&placed.name).unwrap_or_default(), &columns) {
                    let record = self.create_claims(placed, &columns).await?;
                    self.change_unique(&placed.name, |records| records.push(record)).await?;
                } else {
                    self.refresh().await?;
                }
            }
        }
        Ok(())
    }

    /// Gives the indexes in which a write must claim, if it sets any of their columns that `is_set` names.
    pub async fn unique_indexes(
        &self,
        placed: &Arc<Placed>,
        is_set: impl Fn(&String) -> bool,
    ) -> Result<Vec<UniqueIndex>> {
        if !self.has_unique(placed) {
            return Ok(Vec::new());
        }
        // No other connection could make a table of claims for a table that is not committed yet. Its rows get theirs later.
        if !is_lending() {
            Box::pin(self.declare_unique(placed)).await?;
        }
        let mut indexes = Vec::new();
        for record in self.unique.get().get(&placed.name).into_iter().flatten() {
            if record.columns.iter().chain(placed.key()).any(&is_set) {
                indexes.push(UniqueIndex::open(&self.shards, placed, record.clone()).await?);
            }
        }
        Ok(indexes)
    }

    /// Has a table's rows given their claims once more, since another program may have stored some.
    pub async fn rebuild_unique(&self, table: &str) -> Result<()> {
        if !self.unique.get().contains_key(table) {
            return Ok(());
        }
        let begin_anew = |records: &mut Vec<UniqueRecord>| {
            for record in records.iter_mut().filter(|record| record.state == UniqueState::Ready) {
                record.state = UniqueState::Building;
            }
        };
        self.change_unique(table, begin_anew).await
    }

    pub fn is_building_unique(&self, table: &str) -> bool {
        let is_building = |record: &UniqueRecord| record.state == UniqueState::Building && record.error.is_none();
        self.unique.get().get(table).is_some_and(|records| records.iter().any(is_building))
    }
}
