//! From a statement to the shards that must run it, or to a refusal that names the construct.

mod bind;
mod checks;
mod insert;
mod key_type;
mod placements;
mod prune;
mod targets;

pub use key_type::key_type_in;
pub use placements::{Placed, Placements, record_name, wanted_layout};

use crate::error::{Code, Result};
use crate::ids::ShardId;
use crate::log::Layout;
use crate::shards::{Query, Shard, Shards};
use crate::sql::{FunctionKind, Statement, Statements, TableName};
use crate::value::{KeyKind, Param};
use std::collections::BTreeSet;
use std::sync::Arc;

pub struct Router {
    shards: Arc<Shards>,
    pub placements: Placements,
    statements: Statements,
}

pub struct Plan {
    /// In the order of the shards' ids. Never empty.
    pub targets: Vec<Target>,
    /// It writes, takes locks, or calls a function that might.
    pub may_write: bool,
    pub combine: Combine,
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

pub struct Route {
    pub shard: ShardId,
    /// The table does not exist yet, so the key's type was guessed from its value.
    pub guessed_type: Option<KeyKind>,
}

impl Router {
    pub fn new(shards: Arc<Shards>, placements: Placements, max_sql_bytes: usize) -> Self {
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
        let tables =
            statement.relations.iter().map(|relation| self.placements.find(&relation.name)).collect::<Result<_>>()?;
        let routed = Routed { statement, params, tables, explicit: shard.is_some() };
        routed.check_statement(&self.placements)?;
        for (relation, table) in statement.relations.iter().zip(&routed.tables) {
            self.learn_key_type(table, &relation.name).await?;
        }

        let may_write = statement.writes || statement.locks || statement.calls(FunctionKind::Unknown).is_some();
        let (shares, combine) = match shard {
            Some(shard) => (targets::Shares::whole([self.shards.get(shard)?.id.clone()]), Combine::Concatenate),
            None => self.choose(&routed, in_use, may_write).await?,
        };
        let mut targets = Vec::new();
        for (shard, rows) in &shares.rows {
            let shard = self.shards.get(shard)?.clone();
            let query =
                self.prepare(&routed, &shard, rows, shares.key_position).await.map_err(|error| error.on(&shard.id))?;
            targets.push(Target { shard, query, rows: rows.clone() });
        }
        if statement.writes {
            self.placements.note_write(&statement.relations[0].name).await;
        }
        Ok(Plan { targets, may_write, combine })
    }

    async fn prepare(
        &self,
        routed: &Routed<'_>,
        shard: &Shard,
        rows: &[usize],
        key_position: Option<usize>,
    ) -> Result<Query> {
        shard.gate.pass().await?;
        let mut described = Vec::new();
        for (relation, placed) in routed.statement.relations.iter().zip(&routed.tables) {
            let table = checks::existing(shard, &relation.name).await?;
            self.check_key_column(placed, &table).await?;
            described.push(table);
        }
        routed.check_tables(&described, &self.placements)?;
        if let Some(position) = key_position {
            routed.check_keys_fit(&described[0], rows, position)?;
        }
        routed.bind(shard.engine, described, rows)
    }

    /// The shard that holds a key's rows.
    pub async fn route(&self, name: &str, key: &Param) -> Result<Route> {
        let name = TableName::unquoted(name);
        let table = self.placements.find(&name)?;
        let Some(strategy) = &table.strategy else {
            return Err(match &table.layout {
                Layout::Single { shards: [home] } => Code::UnknownTable
                    .error(format!("`{name}` is not a sharded table; if it exists, it is on `{home}`")),
                _ => Code::InvalidRequest.error(format!("`{name}` is replicated, so each of its shards has every row")),
            });
        };
        let known = match self.learn_key_type(&table, &name).await {
            Err(error) if matches!(error.code, Code::UnknownTable | Code::ShardUnavailable) => None,
            learnt => learnt.map(|()| table.key_kind())?,
        };
        let route_as = async |kind: KeyKind| {
            let canonical = kind.key(key)?.ok_or_else(|| Code::MissingShardKey.error("the shard key is NULL"))?;
            let shard =
                strategy.route(&[canonical]).await?.pop().flatten().ok_or_else(|| insert::no_shard(&table, key))?;
            Ok(Route { shard, guessed_type: known.is_none().then_some(kind) })
        };
        let mut route = route_as(known.unwrap_or(match key {
            Param::Bool(_) => KeyKind::Boolean,
            Param::Number(_) => KeyKind::Number,
            _ => KeyKind::Text,
        }))
        .await;
        for kind in [KeyKind::Number, KeyKind::Timestamp] {
            let refused = route.as_ref().is_err_and(|error: &crate::error::Error| error.code == Code::PluginFailed);
            if known.is_none() && refused && kind.key(key).is_ok() {
                route = route_as(kind).await;
            }
        }
        route
    }
}
