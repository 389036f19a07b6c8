//! From a statement to the shards that must run it, or to a refusal that names the construct.

mod bind;
mod checks;
mod insert;
mod key_type;
mod locate;
mod placed;
mod placements;
mod prune;
mod targets;
mod waiting;

pub use key_type::{agreed_key_types, key_types_in};
pub use placed::Placed;
pub use placements::{Placements, record_name};

use crate::error::{Code, Result};
use crate::ids::ShardId;

use crate::shards::{Query, Shard, Shards};
use crate::sql::{FunctionKind, Statement, Statements, TableName};
use crate::value::Param;
use std::collections::BTreeSet;
use std::sync::Arc;

/// Of the keys that are made for one table of one statement. A parameter can stand in many keys.
const MAX_KEY_BYTES: usize = 32 << 20;

pub struct Router {
    shards: Arc<Shards>,
    pub placements: Arc<Placements>,
    statements: Statements,
}

pub struct Plan {
    /// In the order of the shards' ids. Never empty.
    pub targets: Vec<Target>,
    /// It writes, takes locks, or calls a function that might.
    pub may_write: bool,
    /// It calls only functions that depend on their arguments alone.
    pub is_pure: bool,
    pub combine: Combine,
    tables: Vec<Arc<Placed>>,
}

impl Plan {
    /// Call once the statement has run, when its locks hold off any DROP. A table that was dropped and
    /// created since the plan was made may place its rows in another way.
    pub fn check_current(&self) -> Result<()> {
        self.tables.iter().try_for_each(|table| table.check_current())
    }
}

pub struct Target {
    pub shard: Arc<Shard>,
    pub query: Query,
    /// Which rows of a split INSERT it has.
    pub rows: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Combine {
    /// Each shard has a part of the result.
    Concatenate,
    /// Each shard has the whole result. Engines count the rows of an upsert differently.
    Copies { counts_agree: bool },
}

/// One statement with its parameters, and the placement of each of its relations.
struct Routed<'a> {
    statement: &'a Statement,
    params: &'a [Param],
    tables: Vec<Arc<Placed>>,
    /// The client named the shard.
    explicit: bool,
}

impl Router {
    pub fn new(shards: Arc<Shards>, placements: Arc<Placements>, max_sql_bytes: usize) -> Self {
        Self { shards, placements, statements: Statements::new(max_sql_bytes) }
    }

    pub async fn parse(&self, sql: &str) -> Result<Arc<Statement>> {
        self.statements.get(sql).await
    }

    /// `in_use` are the shards that the transaction needs anyway.
    pub async fn plan(
        &self,
        statement: &Statement,
        params: &[Param],
        shard: Option<&str>,
        in_use: &BTreeSet<ShardId>,
    ) -> Result<Plan> {
        if params.len() != statement.parameter_count {
            let message =
                format!("the SQL takes {} parameters, and `params` has {}", statement.parameter_count, params.len());
            return Err(Code::ParameterCount.error(message));
        }
        let tables = statement.relations.iter().map(|relation| self.find(&relation.name)).collect::<Result<_>>()?;
        let routed = Routed { statement, params, tables, explicit: shard.is_some() };
        routed.check_statement(&self.placements)?;
        for (relation, table) in statement.relations.iter().zip(&routed.tables) {
            self.learn_key_types(table, &relation.name).await?;
        }

        let may_write = statement.writes || statement.locks || statement.calls(FunctionKind::Unknown).is_some();
        let (shares, combine) = match shard {
            Some(shard) => (targets::Shares::whole([self.shards.get(shard)?.id.clone()]), Combine::Concatenate),
            None => self.choose(&routed, in_use, may_write).await?,
        };
        let mut targets = Vec::new();
        for (shard, rows) in &shares.rows {
            let shard = self.shards.get(shard)?.clone();
            let query = self
                .prepare(&routed, &shard, rows, &shares.key_positions)
                .await
                .map_err(|error| error.on(&shard.id))?;
            targets.push(Target { shard, query, rows: rows.clone() });
        }
        if statement.writes {
            self.placements.note_write(&statement.relations[0].name).await;
        }
        let is_pure =
            statement.functions.iter().all(|(kind, _)| matches!(kind, FunctionKind::Pure | FunctionKind::Aggregate));
        Ok(Plan { targets, may_write, is_pure, combine, tables: routed.tables })
    }

    async fn prepare(
        &self,
        routed: &Routed<'_>,
        shard: &Shard,
        rows: &[usize],
        key_positions: &[usize],
    ) -> Result<Query> {
        shard.admit().await?;
        let mut described = Vec::new();
        for (relation, placed) in routed.statement.relations.iter().zip(&routed.tables) {
            let table = checks::existing(shard, &relation.name).await?;
            self.check_key_columns(placed, &table).await?;
            described.push(table);
        }
        routed.check_tables(&described, &self.placements)?;
        for (key, position) in routed.tables.iter().take(1).flat_map(|table| table.key()).zip(key_positions) {
            routed.check_keys_fit(&described[0], rows, key, *position)?;
        }
        routed.bind(shard.engine, described, rows)
    }

    fn find(&self, name: &TableName) -> Result<Arc<Placed>> {
        let table = self.placements.find(name)?;
        table.check_ready().map(|()| table)
    }
}
