//! All that a statement is bound to: the client's values, and the inputs of the tree so far.

use super::Router;
use crate::error::Code;
use crate::error::Result;
use crate::ids::ShardId;
use crate::routing::placements::Placed;
use crate::routing::statement::{Given, Routed, Stop, Typing, checks};
use crate::routing::unique::LookUp;
use crate::shards::{Input, Shard};
use crate::sql::{Relation, Statement};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;

#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub given: Given<'a>,
    /// The table and the shard of the key that the client has named.
    pub pinned: Option<&'a (Arc<Placed>, ShardId)>,
    /// The shards that the transaction needs anyway.
    pub in_use: &'a BTreeSet<ShardId>,
    pub typing: &'a Typing,
    pub inputs: &'a [Arc<Input>],
    /// The shard for a part that names no table, if that is not the home shard.
    pub host: Option<&'a ShardId>,
    /// How far under the client's statement this one is.
    pub depth: usize,
    pub is_explained: bool,
    /// The claims that have ruled shards out so far, if any may.
    pub look_ups: Option<&'a Mutex<Vec<LookUp>>>,
}

impl Router {
    pub(super) async fn routed<'a>(&'a self, statement: &'a Statement, scope: Scope<'a>) -> Result<Routed<'a>> {
        let Scope { given: Given { params, shard, validity, .. }, typing, inputs, pinned, .. } = scope;
        let find = |relation: &Relation| {
            if relation.is_input() { Ok(self.everywhere.clone()) } else { self.find(&relation.name) }
        };
        let tables = statement.relations.iter().map(find).collect::<Result<_>>()?;
        let (explicit, is_under_key, placements) = (shard.is_some(), pinned.is_some(), &*self.placements);
        let routed = Routed { statement, params, tables, explicit, is_under_key, validity, placements, typing, inputs };
        routed.check_statement()?;
        for (relation, table) in statement.relations.iter().zip(&routed.tables) {
            self.learn_key_types(table, &relation.name).await?;
        }
        Ok(routed)
    }

    /// Describes a statement's tables on one shard.
    pub(super) async fn stop(&self, routed: &Routed<'_>, id: &ShardId) -> Result<Stop> {
        let shard = self.database_of(&routed.tables, id)?.clone();
        shard.admit().await?;
        let mut tables = Vec::new();
        for (index, (relation, placed)) in routed.statement.relations.iter().zip(&routed.tables).enumerate() {
            tables.push(match routed.input(index) {
                Some(input) => input.table.clone(),
                None => checks::existing(&shard, &placed.name_on(id, &relation.name)).await?,
            });
        }
        Ok(Stop { id: id.clone(), shard, tables })
    }

    /// Finds a shard's database by the tables' recorded placements, which the config may no longer agree with.
    pub(super) fn database_of(&self, tables: &[Arc<Placed>], id: &ShardId) -> Result<&Arc<Shard>> {
        let on_it = tables.iter().filter(|table| table.is_sharded() && table.layout.shards().contains(id));
        let mut databases = on_it.map(|table| table.layout.database(id));
        let first = databases.next().unwrap_or(id);
        if databases.any(|other| other != first) {
            return Err(Code::Unsupported.error(format!("these tables' rows of `{id}` are in different databases")));
        }
        self.shards.get(first)
    }

    /// Says whether a shard has a part or a copy of each of the tables.
    pub(super) fn has_all(&self, tables: &[Arc<Placed>], id: &ShardId) -> bool {
        self.database_of(tables, id).is_ok_and(|database| {
            tables
                .iter()
                .all(|table| table.layout.shards().contains(if table.is_sharded() { id } else { &database.id }))
        })
    }

    /// The placements of the tables that are no inputs.
    pub(super) fn real<'a>(&'a self, tables: &'a [Arc<Placed>]) -> impl Iterator<Item = &'a Arc<Placed>> + Clone {
        tables.iter().filter(|table| !Arc::ptr_eq(table, &self.everywhere))
    }

    pub(super) fn has_one_engine(&self, tables: &[Arc<Placed>]) -> bool {
        let engines = Vec::from_iter(self.real(tables).flat_map(|table| self.engines(table)));
        engines.iter().all(|engine| *engine == engines[0])
    }
}
