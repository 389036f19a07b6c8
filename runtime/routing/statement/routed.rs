//! A statement on its way to its shards.

use crate::error::{Code, Error};
use crate::ids::{self, ShardId};
use crate::routing::placements::{Placed, Placements};
use crate::routing::plan::Target;
use crate::shards::{Query, Shard, Table};
use crate::sql::Statement;
use crate::value::Param;
use chrono::NaiveDateTime;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The first and the last instant of a period.
#[derive(Clone, Copy)]
pub struct Validity {
    pub first: NaiveDateTime,
    pub last: NaiveDateTime,
}

/// What a client sends beside a statement.
#[derive(Clone, Copy, Default)]
pub struct Given<'a> {
    pub params: &'a [Param],
    pub shard: Option<&'a str>,
    pub validity: Option<Validity>,
}

/// One statement with its parameters, and the placement of each of its relations.
pub struct Routed<'a> {
    pub statement: &'a Statement,
    pub params: &'a [Param],
    pub tables: Vec<Arc<Placed>>,
    /// The client named the shard.
    pub explicit: bool,
    pub validity: Option<Validity>,
    pub placements: &'a Placements,
    /// The types to spell out for some parameters on PostgreSQL, by their index.
    pub casts: BTreeMap<usize, String>,
}

/// One shard of a statement, with its table for each relation.
pub struct Stop {
    pub id: ShardId,
    pub shard: Arc<Shard>,
    pub tables: Vec<Arc<Table>>,
}

impl Stop {
    pub fn target(&self, query: Query) -> Target {
        Target { id: self.id.clone(), shard: self.shard.clone(), query, rows: Vec::new(), if_written: None }
    }
}

pub struct Shares {
    /// Each shard, with its rows if the statement is an INSERT into a sharded table.
    pub rows: BTreeMap<ShardId, Vec<usize>>,
    /// The places of the key's columns in each of those rows.
    pub key_positions: Vec<usize>,
}

impl Shares {
    pub fn whole(shards: impl IntoIterator<Item = ShardId>) -> Self {
        Self { rows: shards.into_iter().map(|shard| (shard, Vec::new())).collect(), key_positions: Vec::new() }
    }
}

pub fn refuse<'a>(construct: impl std::fmt::Display, shards: impl IntoIterator<Item = &'a ShardId>) -> Error {
    Code::Unsupported.error(format!(
        "{construct} is not supported over several shards ({}); limit the statement to one by its shard key, or split it up",
        ids::list(shards)
    ))
}
