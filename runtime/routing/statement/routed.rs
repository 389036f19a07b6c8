//! A statement on its way to its shards.

use crate::error::{Code, Error};
use crate::ids::{self, ShardId};
use crate::routing::placements::{Placed, Placements};
use crate::routing::plan::Target;
use crate::shards::{Argument, Input, Query, Shard, Table};
use crate::sql::{FunctionKind, Statement};
use crate::value::{Param, Value};
use chrono::NaiveDateTime;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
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
    pub key: Option<&'a UnderKey>,
    pub validity: Option<Validity>,
    /// The transaction has neither changes nor a snapshot, so the latest claims of a unique index tell where its rows are.
    pub may_look_up: bool,
}

/// A key whose shard is to run a statement.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `table` and `value`")]
pub struct UnderKey {
    pub table: String,
    /// An array if the table's key has several columns.
    pub value: Param,
}

/// How the client's whole statement types its parameters, by their index. A part of it might type them in another way.
#[derive(Clone, Default)]
pub struct Typing {
    /// The types to spell out on PostgreSQL.
    pub casts: BTreeMap<usize, String>,
    /// How to bind a parameter that meets no column in the part.
    pub arguments: BTreeMap<usize, Argument>,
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
    /// The client named a key, and so vouches that a function needs no other shard's rows.
    pub is_under_key: bool,
    pub typing: &'a Typing,
    /// The inputs that the statement may name.
    pub inputs: &'a [Arc<Input>],
}

impl Routed<'_> {
    /// Says whether the statement writes, takes locks, or calls a function that might.
    pub fn may_write(&self) -> bool {
        self.statement.changes_rows() || self.statement.locks || self.statement.calls(FunctionKind::Unknown).is_some()
    }

    /// Says whether a relation's shards differ in engine, so that no one engine's reading of a literal can stand.
    pub fn is_mixed(&self, relation: usize) -> bool {
        let mut engines = self.tables[relation]
            .layout
            .databases()
            .flat_map(|id| self.placements.shards.get(id))
            .map(|shard| shard.engine);
        engines.next().is_some_and(|first| engines.any(|other| other != first))
    }

    /// Says whether a write must be taken apart even if its shards have all its rows. Writes within WITH run as statements
    /// of their own, unless each of the tables is whole in one database. And what a write to several copies reads is read once.
    pub fn must_cut_writes(&self) -> bool {
        let Statement { outline, relations, .. } = self.statement;
        (outline.inner_writes().next().is_some() && self.tables.iter().any(|table| table.is_distributed()))
            || (self.statement.writes
                && !self.explicit
                && self.tables[0].has_copies()
                && relations.iter().skip(1).any(|relation| !relation.is_input()))
    }

    pub fn input(&self, relation: usize) -> Option<&Arc<Input>> {
        let (name, _) = self.statement.relations[relation].name.0.first()?;
        self.inputs.iter().rfind(|input| input.table.name == *name)
    }
}

/// One shard of a statement, with its table for each relation.
pub struct Stop {
    pub id: ShardId,
    pub shard: Arc<Shard>,
    pub tables: Vec<Arc<Table>>,
}

impl Stop {
    pub fn target(&self, query: Query) -> Target {
        Target {
            id: self.id.clone(),
            shard: self.shard.clone(),
            query,
            rows: Vec::new(),
            if_written: None,
            measured: None.into(),
        }
    }
}

#[derive(Clone)]
pub struct Shares {
    /// Each shard, with its rows if the statement is an INSERT into a sharded table.
    pub rows: BTreeMap<ShardId, Vec<usize>>,
    /// The places of the key's columns in each of those rows, for the columns that all rows give.
    pub key_positions: Vec<Option<usize>>,
    pub supplied: Vec<Supplied>,
}

/// The values that Shardwright supplies for one column of an INSERT's rows.
#[derive(Clone)]
pub struct Supplied {
    pub column: String,
    /// Its place in each row, if the statement has the column.
    pub position: Option<usize>,
    /// `None` for a row that has its own value.
    pub values: Vec<Option<Value>>,
}

impl Shares {
    pub fn whole(shards: impl IntoIterator<Item = ShardId>) -> Self {
        let rows = shards.into_iter().map(|shard| (shard, Vec::new())).collect();
        Self { rows, key_positions: Vec::new(), supplied: Vec::new() }
    }
}

pub fn refuse<'a>(construct: impl std::fmt::Display, shards: impl IntoIterator<Item = &'a ShardId>) -> Error {
    Code::Unsupported.error(format!(
        "{construct} is not supported over several shards ({}); limit the statement to one by its shard key, or split it up",
        ids::list(shards)
    ))
}
