//! A plan is a tree. Each node says what to run where, how the shards' results become one, and which plans must run
//! first to give it its inputs.

use super::placements::Placed;
use super::ranges::Part;
use super::receiver::{Destination, Receiver};
use super::unique::{LookUp, UniqueIndex};
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::shards::{Change, Input, Outcome, Query, ResultColumn, Shape, Shard, Table};
use crate::value::{ColumnType, Value, exact_number};
use bigdecimal::RoundingMode;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub struct Plan {
    /// The targets, in the order of the shards' ids, or of an INSERT's rows where only that keeps their order. There are none only if there is nothing to run.
    pub targets: Vec<Target>,
    /// The statement writes, takes locks, or calls a function that might.
    pub may_write: bool,
    /// The statement behaves the same in a commit group as alone, unless one of its tables rules that out.
    pub can_share: bool,
    pub combine: Combine,
    /// The placements of the statement's tables. If it writes, the first is the one written.
    pub tables: Vec<Arc<Placed>>,
    /// These run first, in their order.
    pub feeds: Vec<Feed>,
    /// The result's columns as one database has them, if the statement has been rewritten.
    pub headings: Option<Vec<ResultColumn>>,
    pub key_check: Option<Box<KeyCheck>>,
    pub claims: Option<Box<Claims>>,
    /// The claims that have ruled shards out. They must be the same once the plan has run.
    pub look_ups: Vec<LookUp>,
    /// This is set only for EXPLAIN.
    pub reasons: Option<Box<Reasons>>,
}

/// A plan whose rows go to an input of the plans after it.
pub struct Feed {
    pub plan: Plan,
    /// `None` for a write that returns nothing.
    pub input: Option<Arc<Input>>,
    /// What the rows are, for messages.
    pub what: String,
}

/// Why each target was chosen, and why each other shard was not.
pub struct Reasons {
    pub chosen: Vec<String>,
    pub skipped: Vec<(ShardId, String)>,
}

/// A trigger may change the keys of the rows that are written. So each target returns them, after any other columns.
pub struct KeyCheck {
    pub receiver: Receiver,
    pub trigger: String,
}

/// The rows that a write stores must claim their values in these indexes, which are unique over all shards.
pub struct Claims {
    pub indexes: Vec<UniqueIndex>,
    /// The columns of the indexes and of the shard key.
    pub columns: Vec<String>,
    /// How many of those each target returns after the client's own. It is all of them or none.
    pub returned: usize,
    /// Where an UPDATE returns nothing, each target has a query that first locks its rows and gives their primary keys, and
    /// the table from which they are then read again.
    pub picks: Vec<(Query, Part)>,
}

impl Plan {
    /// Gives the plan of an operation that runs no statement.
    pub fn nothing() -> Self {
        let (targets, tables, feeds, headings, key_check, claims, look_ups, reasons) = Default::default();
        let combine = Combine::Concatenate;
        Self {
            targets,
            may_write: false,
            can_share: true,
            combine,
            tables,
            feeds,
            headings,
            key_check,
            claims,
            look_ups,
            reasons,
        }
    }

    /// Calls `visit` with this plan and with each under it.
    pub fn each_node<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.feeds.iter().for_each(|feed| feed.plan.each_node(visit));
    }

    /// Leaves it to the shards to refuse a function that turns out to write.
    pub fn forbid_writes(&mut self) {
        self.may_write = false;
        self.feeds.iter_mut().for_each(|feed| feed.plan.forbid_writes());
    }

    /// Says whether the plan looks for rows on several shards, and so needs a consistent snapshot or a watch for rows
    /// that move. A split INSERT does not.
    pub fn searches_several(&self) -> bool {
        self.targets.len() > 1 && self.targets[0].rows.is_empty() && !matches!(self.combine, Combine::Distribute(_))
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
    /// The rows that it has met so far, and the time that took. It stays `None` unless the plan is analysed.
    pub measured: Mutex<Option<(u64, Duration)>>,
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
    /// Each row of an input goes to the target that takes its key.
    Distribute(Box<Distribute>),
    /// Each target's LIMIT is its share of the rows that an input has picked.
    Limited(Box<Limited>),
    /// The only target writes one copy of a replicated table, and its rows are then stored in the others.
    Copy(Box<Copy>),
    /// The result is known without running anything.
    Ready(Outcome),
}

pub struct Distribute {
    pub receiver: Receiver,
    pub source: Arc<Input>,
    /// Every target reads this input, which is filled anew for each. It is `source`, unless values are supplied.
    pub sink: Arc<Input>,
    /// The table's column for each of the source's.
    pub columns: Vec<String>,
    /// Some rows may not be returned, so only a statement for each run of rows keeps the order of the others.
    pub in_runs: bool,
    /// Some of `rivals` are in an index that is unique over all shards.
    pub follows_claims: bool,
    /// Its transaction has changed the schema.
    pub follows_ddl: bool,
    pub rivals: Vec<Rivals>,
}

/// Looks for stored rows that a unique index would call equal to new ones, though their keys may lead to other shards.
pub struct Rivals {
    /// The index lacks the shard key, so a row that missed its rival would be stored on the wrong shard.
    pub is_claimed: bool,
    /// The positions of the index's columns among the new rows' values.
    pub positions: Vec<usize>,
    /// For each target, an input for those values and each row's number, and a query that gives the numbers of the rows
    /// that have a rival there.
    pub searches: Vec<(Arc<Input>, Query)>,
    /// A query for the first target, which gives each row's number with that of the first row that is equal to it.
    pub twins: Query,
}

pub struct Limited {
    pub receiver: Receiver,
    /// The keys of the rows that are to be written.
    pub picks: Arc<Input>,
    /// The number of the parameter that is the LIMIT.
    pub parameter: usize,
}

pub struct Copy {
    pub change: Change,
    /// An INSERT may have updated or replaced rows too.
    pub upserts: bool,
    pub replaces: bool,
    /// The target's own copy comes first.
    pub copies: Vec<Destination>,
    /// The columns that tell rows apart. An INSERT needs none.
    pub key: Vec<String>,
    /// The columns that the target returns after the client's own.
    pub columns: Vec<String>,
    /// Those among them that an update may have changed.
    pub changed: Vec<String>,
    /// Where an UPDATE returns nothing, this query first gives the keys of its rows to this input.
    pub picks: Option<(Query, Arc<Input>)>,
    /// A trigger that may give each copy another value.
    pub trigger: Option<String>,
    pub why: String,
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

/// Boxes the work on one level of a plan's tree, and gives it stack of its own where the thread's runs short.
pub fn nested<'a, T>(work: impl Future<Output = T> + Send + 'a) -> BoxFuture<'a, T> {
    let mut work = Box::pin(work);
    Box::pin(std::future::poll_fn(move |context| stacker::maybe_grow(1 << 20, 4 << 20, || work.as_mut().poll(context))))
}
