//! What to run where, and how the shards' results become one.

use super::{Finish, Move, Placed, Sort};
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::shards::{Outcome, Query, Shard};
use std::sync::Arc;

pub struct Plan {
    /// In the order of the shards' ids. Empty only if there is nothing to run.
    pub targets: Vec<Target>,
    /// It writes, takes locks, or calls a function that might.
    pub may_write: bool,
    /// Unless its tables say otherwise, it does the same in a transaction that others have used as in its own.
    pub can_share: bool,
    pub combine: Combine,
    /// For each relation.
    pub tables: Vec<Arc<Placed>>,
}

impl Plan {
    /// For an operation that runs no statement.
    pub fn nothing() -> Self {
        Self {
            targets: Vec::new(),
            may_write: false,
            can_share: true,
            combine: Combine::Concatenate,
            tables: Vec::new(),
        }
    }

    /// It looks for rows on several shards, and so needs a cut, or a watch for rows that move. A split INSERT does not.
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
    /// In table mode, this is not always the id of `shard`, and several targets may share that.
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
