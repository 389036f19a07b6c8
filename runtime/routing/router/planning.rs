//! Makes the plan of one statement.

use super::Router;
use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::routing::merge::plan_merge;
use crate::routing::placements::Placed;
use crate::routing::plan::{Plan, Target};
use crate::routing::statement::{Given, Routed, Shares, Stop, checks};
use crate::shards::Shard;
use crate::sql::{FunctionKind, Statement};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

impl Router {
    /// `in_use` are the shards that the transaction needs anyway.
    pub async fn plan(&self, statement: &Statement, given: Given<'_>, in_use: &BTreeSet<ShardId>) -> Result<Plan> {
        let Given { params, shard, validity } = given;
        if params.len() != statement.parameter_count {
            let message =
                format!("the SQL takes {} parameters, and `params` has {}", statement.parameter_count, params.len());
            return Err(Code::ParameterCount.error(message));
        }
        let tables = statement.relations.iter().map(|relation| self.find(&relation.name)).collect::<Result<_>>()?;
        let (explicit, placements) = (shard.is_some(), &*self.placements);
        let routed = Routed { statement, params, tables, explicit, validity, placements, casts: BTreeMap::new() };
        routed.check_statement()?;
        for (relation, table) in statement.relations.iter().zip(&routed.tables) {
            self.learn_key_types(table, &relation.name).await?;
        }

        let may_write = statement.writes || statement.locks || statement.calls(FunctionKind::Unknown).is_some();
        let shares = match shard {
            Some(shard) => Shares::whole([self.shards.profile(shard)?.id.clone()]),
            None => self.choose(&routed, in_use, may_write).await?,
        };
        let mut stops = Vec::new();
        for (id, rows) in &shares.rows {
            stops.push(self.stop(&routed, id, rows, &shares.key_positions).await.map_err(|error| error.on(id))?);
        }
        let moved =
            if routed.changed_key().is_some() { Box::pin(self.plan_move(&routed, &stops)).await? } else { None };
        let (mut targets, combine) = match (moved, &statement.select) {
            (Some(moved), _) => moved,
            (None, Some(select)) if stops.len() > 1 => {
                Box::pin(plan_merge(&self.shards, &routed, select, &stops)).await?
            }
            (None, _) => routed.whole_on_each(&stops, &shares)?,
        };
        if statement.writes {
            self.guard_read_only(&routed, &mut targets)?;
        }
        let is_pure =
            statement.functions.iter().all(|(kind, _)| matches!(kind, FunctionKind::Pure | FunctionKind::Aggregate));
        let can_share = is_pure && !statement.sees_its_transaction;
        let mut plan = Plan { targets, may_write, can_share, combine, tables: Vec::new() };
        if statement.is_explained {
            return Ok(routed.explain(plan));
        }
        if statement.writes {
            self.placements.note_write(&statement.relations[0].name, &routed.tables[0]).await?;
        }
        plan.tables = routed.tables;
        Ok(plan)
    }

    pub(super) async fn stop(
        &self,
        routed: &Routed<'_>,
        id: &ShardId,
        rows: &[usize],
        key_positions: &[usize],
    ) -> Result<Stop> {
        let shard = self.database_of(&routed.tables, id)?.clone();
        shard.admit().await?;
        let mut tables = Vec::new();
        for (relation, placed) in routed.statement.relations.iter().zip(&routed.tables) {
            let table = checks::existing(&shard, &placed.name_on(id, &relation.name)).await?;
            self.check_key_columns(placed, &table).await?;
            tables.push(table);
        }
        routed.check_tables(&tables)?;
        if !routed.statement.functions.is_empty() {
            Box::pin(checks::check_functions(&shard, routed.statement)).await?;
        }
        for (key, position) in routed.tables.iter().take(1).flat_map(|table| table.key()).zip(key_positions) {
            routed.check_keys_fit(&tables[0], rows, key, *position)?;
        }
        Ok(Stop { id: id.clone(), shard, tables })
    }

    /// Finds a shard's database by the tables' recorded placements, which the config may no longer agree with.
    fn database_of(&self, tables: &[Arc<Placed>], id: &ShardId) -> Result<&Arc<Shard>> {
        let on_it = tables.iter().filter(|table| table.is_sharded() && table.layout.shards().contains(id));
        let mut databases = on_it.map(|table| table.layout.database(id));
        let first = databases.next().unwrap_or(id);
        if databases.any(|other| other != first) {
            return Err(Code::Unsupported.error(format!("these tables' rows of `{id}` are in different databases")));
        }
        self.shards.get(first)
    }

    /// An UPDATE or DELETE may reach a read-only shard as long as it meets no row there.
    fn guard_read_only(&self, routed: &Routed<'_>, targets: &mut [Target]) -> Result<()> {
        let is_part = routed.tables[0].is_sharded();
        if routed.explicit
            && let Some((_, owner)) = self.placements.find_whole(&routed.statement.relations[0].name)
        {
            return self.shards.check_writable(&owner, true);
        }
        for target in targets {
            match self.shards.check_writable(if is_part { &target.id } else { &target.shard.id }, is_part) {
                Err(refusal) if is_part && !routed.explicit && routed.statement.insert.is_none() => {
                    target.if_written = Some(refusal);
                }
                checked => checked?,
            }
        }
        Ok(())
    }
}
