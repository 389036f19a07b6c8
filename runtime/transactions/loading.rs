//! A transaction that takes rows for one table, as many as there are, and opens each shard when its first row comes.

use super::Coordinator;
use super::commit::{Ending, Succeeded};
use super::in_flight::{Abort, Entry};
use super::open::{self, Branches, Needed, OpenBranch, Opener};
use super::request::{Failure, Reply};
use crate::error::Result;
use crate::ids::{ShardId, TransactionId};
use crate::log::Batch;
use crate::routing::{Destination, Receiver, TableLocks};
use crate::shards::{Load, Role};
use crate::value::Value;
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::Instant;

/// Rows that have the same columns.
#[derive(Clone, Default)]
pub struct Chunk {
    /// In lower case.
    pub columns: Vec<String>,
    /// Row after row.
    pub values: Vec<Value>,
    /// Where each row is in its file.
    pub lines: Vec<u64>,
}

/// The rows of a chunk that go to each shard.
pub type Shares = BTreeMap<ShardId, Chunk>;

impl Chunk {
    pub async fn split(self, receiver: &Receiver) -> Result<Shares> {
        let blame = |row: usize, error: crate::error::Error| error.context(format!("line {}", self.lines[row]));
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
    coordinator: &'a Coordinator,
    receiver: &'a Receiver,
    entry: Entry<'a>,
    opener: Opener,
    branches: Branches,
    /// It will commit together with a write to the log.
    is_logged: bool,
    timeout: Duration,
    deadline: Instant,
}

impl Coordinator {
    /// The caller must be a tenant of the receiver's table.
    pub fn loading<'a>(&'a self, receiver: &'a Receiver, is_logged: bool, timeout: Duration) -> Loading<'a> {
        let (opener, branches, deadline) = (Opener::new(None), Branches::new(), Instant::now() + timeout);
        let entry =
            self.in_flight.enter(TransactionId::new(Some("import"), chrono::Utc::now()), opener.rank, Abort::default());
        Loading { coordinator: self, receiver, entry, opener, branches, is_logged, timeout, deadline }
    }
}

async fn load_on(open: &mut OpenBranch, shares: &[(Destination, Chunk)]) -> Result<()> {
    for (Destination { shard, name, table }, Chunk { columns, values, lines }) in shares {
        if shard.id == open.branch.shard.id {
            open.branch.load(&Load { name, table, columns, values, lines, is_move: false }).await?;
        }
    }
    Ok(())
}

impl Loading<'_> {
    /// Waits for `work` within the transaction's time.
    pub async fn in_time<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            aborted = self.entry.abort.wait() => Err(aborted),
            done = self.coordinator.until(self.deadline, self.timeout, work) => done,
        }
    }

    /// After an error, it can only end with that error.
    pub async fn add(&mut self, chunks: Vec<Shares>) -> Result<()> {
        let (coordinator, receiver, deadline, timeout) = (self.coordinator, self.receiver, self.deadline, self.timeout);
        let add = async {
            let (mut shares, mut needed) = (Vec::new(), Needed::default());
            for (id, mut share) in chunks.into_iter().flatten() {
                let destination = coordinator.router.destination(receiver, &id).await;
                let destination =
                    destination.map_err(|error| error.context(format!("line {}", share.lines[0])).on(&id))?;
                receiver.check_defaults(&destination, &share.columns, &share.values)?;
                share.fit(receiver, &destination)?;
                if !self.branches.contains_key(&destination.shard.id) {
                    needed.add(&destination.shard, true);
                }
                shares.push((destination, share));
            }
            let role =
                if self.is_logged { Role::OneOfWriters(&self.entry.id) } else { Role::Undecided(&self.entry.id) };
            self.opener.begin(&needed, |_, _| role, &mut self.branches).await?;
            let mut loads = Vec::new();
            for open in self.branches.values_mut() {
                loads.push(load_on(open, &shares));
            }
            join_all(loads).await.into_iter().collect::<Result<()>>()?;
            receiver.placed.check_current()
        };
        tokio::select! {
            biased;
            aborted = self.entry.abort.wait() => Err(aborted),
            added = coordinator.until(deadline, timeout, add) => added,
        }
    }

    /// Commits, with the changes in the log if and only if it does. An error in their place rolls it back.
    /// It gives no reply if it had no rows. This must not be cancelled.
    pub async fn end(mut self, mut changes: Result<Option<Batch>>) -> Result<Option<Reply>, Failure> {
        let Self { coordinator, deadline, .. } = self;
        if self.branches.is_empty() {
            if let Some(changes) = self.entry.seal().and(changes)? {
                coordinator.log.write(crate::log::Wait::Durable, |batch| batch.append(changes)).await;
            }
            return Ok(None);
        }
        if changes.is_ok() && !self.is_logged {
            let decided = open::decide_roles(&mut self.branches, &self.entry.id, None);
            changes = coordinator.until(deadline, self.timeout, decided).await.and(changes);
        }
        let result = changes.map(|changes| Succeeded { results: Box::default(), kept: None, changes });
        let ending = Ending {
            entry: self.entry,
            branches: self.branches,
            released: Vec::new(),
            table_locks: TableLocks::default(),
            result,
            key: None,
            deadline,
        };
        coordinator.end(ending, |outcome| outcome.map(Some)).await
    }
}
