//! A transaction that takes rows for one table, as many as there are, and opens each shard when its first row comes.

use crate::error::{Code, Result};
use crate::executor::{Needed, OpenBranch};
use crate::ids::ShardId;
use crate::log::Batch;
use crate::routing::{Destination, Receiver};
use crate::shards::Load;
use crate::transactions::{Abort, Committed, Context, Failure, Settings, Tasks, Transaction};
use crate::value::Value;
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// Rows that have the same columns.
#[derive(Clone, Default)]
pub struct Chunk {
    /// The column names, in lower case.
    pub columns: Vec<String>,
    /// The values of all rows, one row after another.
    pub values: Vec<Value>,
    /// Where each row is in its file.
    pub lines: Vec<u64>,
}

/// The rows of a chunk that go to each shard.
pub type Shares = BTreeMap<ShardId, Chunk>;

impl Chunk {
    pub async fn split(mut self, receiver: &Receiver) -> Result<Shares> {
        let blame = |row: usize, error: crate::error::Error| error.context(format!("line {}", self.lines[row]));
        // A blank among a file's keys is more likely a mistake than a wish for a new id.
        let is_counted = |name: &String| receiver.table.column(name).is_some_and(|column| column.counts_on_null);
        for (position, name) in self.columns.iter().enumerate() {
            let mut cells = self.values.iter().skip(position).step_by(self.columns.len());
            if receiver.placed.key().contains(name)
                && is_counted(name)
                && let Some(row) = cells.position(|cell| matches!(cell, Value::Null))
            {
                let problem = format!("the shard key `{name}` is empty; to have it generated, leave its column out");
                return Err(blame(row, Code::MissingShardKey.error(problem)));
            }
        }
        receiver.supply(&mut self.columns, &mut self.values, self.lines.len()).await?;
        let all = receiver.placed.layout.shards();
        let Some(shards) = receiver.route(&self.columns, &self.values, blame).await? else {
            return Ok(all.iter().map(|id| (id.clone(), self.clone())).collect());
        };
        let (mut shares, mut values) = (BTreeMap::new(), self.values.into_iter());
        let room = (values.len() * 9 / 8 / all.len()).min(values.len());
        for (id, line) in shards.into_iter().zip(self.lines) {
            let empty = || Self { columns: self.columns.clone(), values: Vec::with_capacity(room), lines: Vec::new() };
            let share = shares.entry(id).or_insert_with(empty);
            share.values.extend(values.by_ref().take(self.columns.len()));
            share.lines.push(line);
        }
        Ok(shares)
    }

    /// Reads the values anew where this shard's column is of another type than the one they were read for.
    fn fit(&mut self, receiver: &Receiver, destination: &Destination) -> Result<()> {
        for (position, name) in self.columns.iter().enumerate() {
            if destination.table.column(name).map(|column| column.column_type) != receiver.column_type(name) {
                for (value, line) in self.values.iter_mut().skip(position).step_by(self.columns.len()).zip(&self.lines)
                {
                    *value = destination.fitted(name, value).map_err(|error| error.context(format!("line {line}")))?;
                }
            }
        }
        Ok(())
    }
}

pub struct Loading<'a> {
    transaction: Transaction,
    receiver: &'a Receiver,
    timeout: Duration,
    deadline: Instant,
}

/// Ends a wait when the transaction's time is up, or at an operator's abort.
pub struct Limit {
    abort: Abort,
    tasks: Arc<Tasks>,
    deadline: Instant,
    timeout: Duration,
}

impl Limit {
    pub async fn bound<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            aborted = self.abort.wait() => Err(aborted),
            done = self.tasks.until(self.deadline, self.timeout, work) => done,
        }
    }
}

async fn load_on(open: &mut OpenBranch, shares: &[(Destination, String, Chunk)]) -> Result<()> {
    for (Destination { shard, name, table }, preamble, Chunk { columns, values, lines }) in shares {
        if shard.id == open.branch.shard.id {
            open.branch.load(&Load { name, table, columns, values, lines, is_move: false, preamble }).await?;
        }
    }
    Ok(())
}

impl<'a> Loading<'a> {
    /// The caller must hold the lock on the receiver's table. With `has_records`, the import's progress is logged.
    pub fn begin(context: &Arc<Context>, receiver: &'a Receiver, has_records: bool, timeout: Duration) -> Self {
        let settings = Settings { has_records, is_retried: false, ..Settings::own_work("import") };
        let mut transaction = Transaction::begin(context, settings);
        // An operator can see and abort it while it waits for its first rows.
        transaction.id();
        Self { transaction, receiver, timeout, deadline: Instant::now() + timeout }
    }

    pub fn limit(&self) -> Limit {
        let tasks = self.transaction.context().tasks.clone();
        Limit { abort: self.transaction.abort_signal(), tasks, deadline: self.deadline, timeout: self.timeout }
    }

    /// Loads chunks into their shards. After an error, the transaction can only end with that error.
    pub async fn add(&mut self, chunks: Vec<Shares>) -> Result<()> {
        let (receiver, router) = (self.receiver, self.transaction.context().router.clone());
        let (mut shares, mut claims, mut needed) = (Vec::new(), Vec::new(), Needed::default());
        for (id, mut share) in chunks.into_iter().flatten() {
            let destination = router.destination(receiver, &id).await;
            let destination = destination.map_err(|error| error.context(format!("line {}", share.lines[0])).on(&id))?;
            receiver.check_defaults(&destination, &share.columns, &share.values)?;
            share.fit(receiver, &destination)?;
            needed.add(&destination.shard, true);
            let indexes = router.indexes_for(receiver, &share.columns).await?;
            indexes.iter().for_each(|index| needed.add(&index.claims.shard, true));
            claims.push(indexes);
            let preamble = router.preamble(receiver, &destination).await?;
            shares.push((destination, preamble, share));
        }
        self.transaction.enlist(&needed).await?;
        let mut loads = Vec::new();
        for open in self.transaction.branches().values_mut() {
            loads.push(load_on(open, &shares));
        }
        join_all(loads).await.into_iter().collect::<Result<()>>()?;
        let executor = self.transaction.context().executor.clone();
        for (indexes, (.., Chunk { columns, values, .. })) in claims.iter().zip(&shares) {
            executor.claim_rows(indexes, (columns, values), self.transaction.branches()).await?;
        }
        receiver.placed.check_current()
    }

    /// Ends as [`Transaction::end`] does.
    pub async fn end(self, records: Result<Batch>) -> Result<Committed, Failure> {
        self.transaction.end(records, self.deadline).await
    }
}
