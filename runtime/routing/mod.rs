//! From a statement to the shards that must run it, or to a refusal that names the construct.

mod bind;
mod checks;
mod colocation;
mod explain;
mod insert;
mod key_type;
mod locate;
mod mentions;
mod merge;
mod moves;
mod placed;
mod placements;
mod plan;
mod prune;
mod recorded;
mod rows;
mod rule;
mod targets;
mod tenancy;
mod validity;
mod waiting;

pub use key_type::{agreed_key_types, holds, key_types_in};
pub use merge::{Finish, Order, Sort};
pub use moves::Move;
pub use placed::Placed;
pub use placements::{OTHERS, Placements, record_name};
pub use plan::{Combine, Plan, Target};
pub use recorded::shard_is_needed;
pub use rows::{Destination, Receiver};
pub use rule::{Rule, name_in, order_of};
pub use tenancy::{Epoch, Freeze, Life, Tenancy};
pub use validity::{Validity, validity_column};

use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::shards::{Query, Shard, Shards, Table};
use crate::sql::{FunctionKind, Statement, Statements, TableName};
use crate::value::Param;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use targets::Shares;

/// Of the keys that are made for one table of one statement. A parameter can stand in many keys.
const MAX_KEY_BYTES: usize = 32 << 20;

pub struct Router {
    shards: Arc<Shards>,
    pub placements: Arc<Placements>,
    statements: Statements,
}

/// What a client sends beside a statement.
#[derive(Clone, Copy, Default)]
pub struct Given<'a> {
    pub params: &'a [Param],
    pub shard: Option<&'a str>,
    pub validity: Option<Validity>,
}

/// One statement with its parameters, and the placement of each of its relations.
struct Routed<'a> {
    statement: &'a Statement,
    params: &'a [Param],
    tables: Vec<Arc<Placed>>,
    /// The client named the shard.
    explicit: bool,
    validity: Option<Validity>,
    placements: &'a Placements,
    /// The types to spell out for some parameters on PostgreSQL, by their index.
    casts: BTreeMap<usize, String>,
}

/// One shard of a statement, with its table for each relation.
struct Stop {
    id: ShardId,
    shard: Arc<Shard>,
    tables: Vec<Arc<Table>>,
}

impl Stop {
    fn target(&self, query: Query) -> Target {
        Target { id: self.id.clone(), shard: self.shard.clone(), query, rows: Vec::new(), if_written: None }
    }
}

impl Router {
    pub fn new(shards: Arc<Shards>, placements: Arc<Placements>, max_sql_bytes: usize) -> Self {
        Self { shards, placements, statements: Statements::new(max_sql_bytes) }
    }

    pub async fn parse(&self, sql: &str) -> Result<Arc<Statement>> {
        self.statements.get(sql).await
    }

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
            (None, Some(select)) if stops.len() > 1 => Box::pin(self.plan_merge(&routed, select, &stops)).await?,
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

    async fn stop(&self, routed: &Routed<'_>, id: &ShardId, rows: &[usize], key_positions: &[usize]) -> Result<Stop> {
        let shard = self.database_of(&routed.tables, id)?.clone();
        shard.admit().await?;
        let mut tables = Vec::new();
        for (relation, placed) in routed.statement.relations.iter().zip(&routed.tables) {
            let table = checks::existing(&shard, &placed.name_on(id, &relation.name)).await?;
            self.check_key_columns(placed, &table).await?;
            tables.push(table);
        }
        routed.check_tables(&tables)?;
        for (key, position) in routed.tables.iter().take(1).flat_map(|table| table.key()).zip(key_positions) {
            routed.check_keys_fit(&tables[0], rows, key, *position)?;
        }
        Ok(Stop { id: id.clone(), shard, tables })
    }

    /// By the tables' recorded placements, which the config may no longer agree with.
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

    pub fn find(&self, name: &TableName) -> Result<Arc<Placed>> {
        let table = self.placements.find(name)?;
        table.check_ready().map(|()| table)
    }
}
