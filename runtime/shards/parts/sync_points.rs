//! The table `shardwright_sync_points`, which has one row for each log. [`crate::protocol::loss`] says what it is for.

use crate::error::{Class, Code, Result};
use crate::ids::{ShardId, TransactionId};
use crate::protocol::loss::Missing;
use crate::servers::Epoch;
use crate::shards::connections::{Connections, Mode};
use crate::shards::data::{Query, number};
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Clone, Serialize, JsonSchema)]
pub struct LostTransaction {
    pub id: TransactionId,
    /// The other shards that it has written. If there are any, it is half applied.
    pub other_shards: Vec<ShardId>,
}

/// The commits that a shard had acknowledged, and no longer has.
#[derive(Clone, Serialize, JsonSchema)]
pub struct Loss {
    pub summary: String,
    /// If this is set, the database has gone back to about this time, and the log may not name all that it has lost.
    pub since: Option<DateTime<Utc>>,
    /// How many transactions are known to be lost.
    pub count: usize,
    /// How many of those have written other shards too.
    pub half_applied: usize,
    /// Up to 1,000 of them, the half-applied ones first.
    pub transactions: Vec<LostTransaction>,
}

pub struct SyncPoints {
    connections: Arc<Connections>,
    /// What the last look has missed, and what that means.
    pub loss: Mutex<Option<(Missing, Loss)>>,
    is_owed: AtomicBool,
}

impl SyncPoints {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, loss: None.into(), is_owed: false.into() }
    }

    /// Call this after a commit that has no marker, such as a change of the schema, so that a sync point covers it soon.
    pub fn owe(&self) {
        self.is_owed.store(true, SeqCst);
    }

    pub fn take_debt(&self) -> bool {
        self.is_owed.swap(false, SeqCst)
    }

    fn select(&self, columns: &str) -> Query {
        let sql = format!("SELECT {columns} FROM shardwright_sync_points WHERE log_id = ?");
        Query::own(self.connections.engine, &sql, &[self.connections.log.as_ref()])
    }

    /// Gives the last sync point, and the last that was known to be in the log. `None` if the row is missing.
    pub async fn read(&self) -> Result<Option<(u64, u64)>> {
        match self.connections.look_up(&self.select("latest, logged")).await {
            Err(error) if error.code == Code::DoesNotExist => Ok(None),
            rows => Ok(rows?.first().map(|row| (number(row, 0) as u64, number(row, 1) as u64))),
        }
    }

    /// Creates the table and the row unless they are there, or the user may not. A row that `is_first` starts at the
    /// present time. Any other takes the place of one that was lost, and must not hide that.
    pub async fn provide(&self, is_first: bool) -> Result<()> {
        if self.read().await?.is_some() {
            return Ok(());
        }
        let create = async {
            let mut session = self.connections.upkeep_writers.get().await?;
            let options = self.connections.engine.dialect().tables.options;
            let columns = "log_id VARCHAR(16) NOT NULL PRIMARY KEY, latest BIGINT NOT NULL, previous BIGINT NOT NULL, \
                logged BIGINT NOT NULL";
            let created = session
                .script(&format!("CREATE TABLE IF NOT EXISTS shardwright_sync_points ({columns}) {options}"))
                .await;
            session.finish(created)?;
            let latest = if is_first { Utc::now().timestamp_millis() } else { 0 };
            let row =
                format!("INSERT INTO shardwright_sync_points VALUES ('{}', {latest}, 0, 0)", self.connections.log);
            self.connections.commit_own(&row).await
        };
        match self.connections.upkeep(create).await {
            Err(problem) if problem.code.class() == Class::Unavailable => return Err(problem),
            Err(problem) if problem.code != Code::ReadOnly && self.loss.lock().is_none() => {
                tracing::warn!("an older copy of the shard may go unnoticed until the next start: {problem}")
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes a sync point above `floor`, and gives its number and the one before it. It fails outside `epoch`, or if
    /// the row has gone back from `seen`, because a loss would be covered up.
    ///
    /// The number is the time in milliseconds where it can be. It then tells when the commits of a loss began, and a
    /// primary that was replaced cannot have reached it.
    pub async fn advance(&self, epoch: Epoch, seen: u64, floor: u64) -> Result<(u64, u64)> {
        let least = (floor + 1).max(Utc::now().timestamp_millis().unsigned_abs());
        let update = format!(
            "UPDATE shardwright_sync_points SET previous = latest, \
                latest = CASE WHEN latest < {least} THEN {least} ELSE latest + 1 END WHERE log_id = '{}'",
            self.connections.log
        );
        let advance = async {
            let (mut session, updated) = self.connections.upkeep_writers.open(Some(&Mode::Upkeep), &update).await?;
            updated.and(self.connections.primary().check(epoch))?;
            let row = session.rows(&self.select("latest, previous")).await?.concat();
            let (latest, previous) = (number(&row, 0) as u64, number(&row, 1) as u64);
            if row.is_empty() || previous < seen {
                return Err(Code::ShardUnavailable.error("the database has just been replaced by an older copy"));
            }
            session.commit().await.map_err(|error| Code::ShardUnavailable.error(error))?;
            session.finish(Ok((latest, previous)))
        };
        self.connections.upkeep(advance).await
    }

    /// The statement that notes that this sync point is durable in the log.
    pub fn logged_sql(&self, number: u64) -> String {
        let log = &self.connections.log;
        format!("UPDATE shardwright_sync_points SET logged = {number} WHERE log_id = '{log}' AND logged < {number}")
    }
}
