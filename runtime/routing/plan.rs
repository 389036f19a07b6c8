//! What to run where, and how the shards' results become one.

use super::placements::Placed;
use super::receiver::Receiver;
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::shards::{Outcome, Query, ResultColumn, Shape, Shard, Table};
use crate::value::{ColumnType, Value, exact_number};
use bigdecimal::RoundingMode;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Plan {
    /// The targets, in the order of the shards' ids. There are none only if there is nothing to run.
    pub targets: Vec<Target>,
    /// The statement writes, takes locks, or calls a function that might.
    pub may_write: bool,
    /// The statement behaves the same in a commit group as alone, unless one of its tables rules that out.
    pub can_share: bool,
    pub combine: Combine,
    /// The placement of each of the statement's relations.
    pub tables: Vec<Arc<Placed>>,
}

impl Plan {
    /// Gives the plan of an operation that runs no statement.
    pub fn nothing() -> Self {
        Self {
            targets: Vec::new(),
            may_write: false,
            can_share: true,
            combine: Combine::Concatenate,
            tables: Vec::new(),
        }
    }

    /// Says whether the plan looks for rows on several shards, and so needs a consistent snapshot or a watch for rows
    /// that move. A split INSERT does not.
    pub fn searches_several(&self) -> bool {
        self.targets.len() > 1 && self.targets[0].rows.is_empty()
    }

    /// Call once the statement has run, when its locks hold off any DROP. A table that was dropped and
    /// created since the plan was made may place its rows in another way.
    pub fn check_current(&self) -> Result<()> {
        self.tables.iter().try_for_each(|table| table.check_current())
    }
}

pub struct Target {
    /// The logical shard. In table mode this is not always the id of `shard`, which several targets may share.
    pub id: ShardId,
    pub shard: Arc<Shard>,
    pub query: Query,
    /// Which rows of a split INSERT it has.
    pub rows: Vec<usize>,
    /// The error if the query meets any row.
    pub if_written: Option<Error>,
}

impl Target {
    pub fn check(&self, outcome: Outcome) -> Result<Outcome> {
        self.if_written.as_ref().filter(|_| outcome.count() > 0).map_or(Ok(outcome), |refusal| Err(refusal.clone()))
    }
}

pub enum Combine {
    /// Each shard has a part of the result.
    Concatenate,
    /// Each shard has the whole result. Engines count the rows of an upsert differently.
    Copies { counts_agree: bool },
    /// Each shard has a part of the result, in order.
    Sort(Box<Sort>),
    /// A database computes the result from the shards' rows.
    Finish(Box<Finish>),
    /// Each shard has some of the rows that an UPDATE gives another key.
    Move(Box<Move>),
    /// The result is known without running anything.
    Ready(Outcome),
}

pub struct Sort {
    pub keys: Vec<Order>,
    pub offset: u64,
    pub limit: Option<u64>,
    /// The names of the result's columns. The shards' rows may have further columns, which are only used for sorting.
    pub names: Vec<String>,
    pub merge_shard: Arc<Shard>,
    /// A query that takes each row's sort keys and a number, and gives the numbers in order. It is for values that only
    /// a database can compare.
    pub ranking: Query,
    pub shapes: Vec<Shape>,
}

pub struct Order {
    pub column: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Sort {
    pub fn description(&self) -> String {
        let mut description = match self.keys.len() {
            0 => "the rows are put end to end".into(),
            _ => format!("the sorted rows are interleaved, with text in the collation of `{}`", self.merge_shard.id),
        };
        description.extend((self.offset > 0).then(|| format!("; the offset is {}", self.offset)));
        description.extend(self.limit.map(|limit| format!("; the limit is {limit}")));
        description
    }
}

pub struct Finish {
    pub merge_shard: Arc<Shard>,
    pub query: Query,
    pub shapes: Vec<Shape>,
    /// The result's columns, as the statement has them on one database.
    pub columns: Vec<ResultColumn>,
    pub why: String,
}

pub struct Move {
    pub receiver: Receiver,
    /// The columns of the targets' results.
    pub columns: Vec<String>,
    /// One DELETE for each target.
    pub deletes: Vec<Query>,
    /// Every shard that a row may go to.
    pub destinations: Vec<(ShardId, Arc<Shard>)>,
    /// Each destination's RETURNING clause.
    pub endings: BTreeMap<ShardId, Query>,
    /// The columns of the RETURNING clause, if there is one.
    pub returned: Option<Vec<ResultColumn>>,
}

impl Move {
    /// Rounds a row's decimals as its old table would have on storing them.
    pub fn rounded(&self, source: &Table, mut row: Vec<Value>) -> Vec<Value> {
        for (name, value) in self.columns.iter().zip(&mut row) {
            if let (Some(ColumnType::Decimal(Some((_, scale)))), Value::Decimal(digits)) =
                (source.column(name).map(|column| column.column_type), value)
                && let Some(number) = exact_number(digits)
            {
                *digits = number.with_scale_round(scale, RoundingMode::HalfUp).to_plain_string();
            }
        }
        row
    }
}
