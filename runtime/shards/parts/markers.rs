//! The table `shardwright_commits`. The `protocol` module says what its rows are for.
//!
//! Some statements here hold values in their text, to share a round trip with BEGIN. Those values
//! are of types that admit only letters, digits, `_` and `-`.

use crate::error::{Code, Result};
use crate::ids::{Digest, Serial, TransactionId};
use crate::shards::connections::{Access, Connections, INSERT_MARKER, Mode};
use crate::shards::data::{Query, text};
use crate::value::{ColumnType, Value};
use base64::{Engine, prelude::BASE64_STANDARD};
use std::sync::Arc;
use std::time::Duration;

/// MariaDB turns a longer IN list into a join.
const DELETE_BATCH: usize = 500;
const REPLAY_TIMEOUT: Duration = Duration::from_secs(600);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Marker {
    pub id: TransactionId,
    pub key: Option<Digest>,
    /// The marker belongs to a local commit, of which it may be the only record.
    pub local: bool,
}

impl Marker {
    pub fn scratch() -> Self {
        Self { id: TransactionId::new(None, chrono::Utc::now()), key: None, local: false }
    }

    fn kind(&self) -> &'static str {
        if self.local { "local" } else { "branch" }
    }

    /// An idempotency key takes the primary key's place, so that the database admits it only once.
    fn slot(&self) -> String {
        self.key.as_ref().map_or_else(|| self.id.serial().to_string(), Digest::to_string)
    }
}

/// One shard's markers.
pub struct Markers {
    connections: Arc<Connections>,
}

impl Markers {
    /// Markers read at once.
    pub const PAGE: usize = 5000;

    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections }
    }

    /// Spells the marker's row.
    pub fn values(&self, marker: &Marker) -> String {
        format!("('{}', '{}', '{}', '{}')", self.connections.log, marker.slot(), marker.id, marker.kind())
    }

    /// Gives the marker's INSERT with parameters. It fails if the marker's idempotency key is taken.
    pub fn insert(&self, marker: &Marker) -> Query {
        let values = [self.connections.log.as_ref(), &marker.slot(), marker.id.as_ref(), marker.kind()];
        Query { writes: true, ..Query::own(self.connections.engine, &format!("{INSERT_MARKER} (?, ?, ?, ?)"), &values) }
    }

    /// Stores the reply in the marker that holds the idempotency key.
    pub fn store_reply(&self, key: &Digest, reply: &[u8]) -> Query {
        let sql = "UPDATE shardwright_commits SET reply = ? WHERE log_id = ? AND slot = ?";
        let mut query = Query::own(
            self.connections.engine,
            sql,
            &[&BASE64_STANDARD.encode(reply), self.connections.log.as_ref(), key.as_ref()],
        );
        (query.arguments[0].column, query.writes) = (ColumnType::Bytes, true);
        query
    }

    pub fn select(&self, slot: &str) -> Query {
        let sql = "SELECT txn, reply FROM shardwright_commits WHERE log_id = ? AND slot = ?";
        Query::own(self.connections.engine, sql, &[self.connections.log.as_ref(), slot])
    }

    async fn row(&self, slot: &str) -> Result<Option<Vec<Value>>> {
        Ok(self.connections.look_up(&self.select(slot)).await?.pop())
    }

    pub async fn exists(&self, serial: &Serial) -> Result<bool> {
        Ok(self.row(serial.as_ref()).await?.is_some())
    }

    pub async fn kept_reply(&self, key: &Digest) -> Result<Option<Vec<u8>>> {
        Ok(match self.row(key.as_ref()).await?.and_then(|mut row| row.pop()) {
            Some(Value::Bytes(reply)) => Some(reply),
            _ => None,
        })
    }

    /// Reads a page of markers, in the order of their slots.
    async fn page(&self, after: Option<&Marker>) -> Result<Vec<Marker>> {
        let (after, limit) = (after.map(Marker::slot).unwrap_or_default(), Self::PAGE);
        let sql = format!(
            "SELECT slot, txn, kind FROM shardwright_commits WHERE log_id = ? AND slot > ? ORDER BY slot LIMIT {limit}"
        );
        let marker = |row: &Vec<Value>| {
            Ok(Marker { id: text(row, 1).parse()?, key: text(row, 0).parse().ok(), local: text(row, 2) == "local" })
        };
        self.connections
            .look_up(&Query::own(self.connections.engine, &sql, &[self.connections.log.as_ref(), &after]))
            .await?
            .iter()
            .map(marker)
            .collect()
    }

    /// Lists all the markers, in the order of their slots.
    pub async fn all(&self) -> Result<Vec<Marker>> {
        let mut all = Vec::new();
        loop {
            let page = self.page(all.last()).await?;
            let is_last = page.len() < Self::PAGE;
            all.extend(page);
            if is_last {
                return Ok(all);
            }
        }
    }

    /// The statement `also` commits with the first of them.
    pub async fn delete(&self, markers: &[&Marker], mut also: Option<String>) -> Result<()> {
        for batch in markers.chunks(DELETE_BATCH) {
            let slots: Vec<_> = batch.iter().map(|marker| format!("'{}'", marker.slot())).collect();
            let delete = (self.connections.engine.dialect().syntax.delete_by_key)("shardwright_commits");
            let sql = format!("{delete} WHERE log_id = '{}' AND slot IN ({})", self.connections.log, slots.join(", "));
            let sql = Vec::from_iter([sql].into_iter().chain(also.take())).join("; ");
            self.connections.upkeep(self.connections.commit_own(&sql)).await?;
        }
        Ok(())
    }

    /// Inserts a marker and takes it out again: a write that changes nothing.
    pub fn touch_sql(&self, marker: &Marker) -> String {
        let delete = (self.connections.engine.dialect().syntax.delete_by_key)("shardwright_commits");
        format!(
            "{INSERT_MARKER} {}; {delete} WHERE log_id = '{}' AND slot = '{}'",
            self.values(marker),
            self.connections.log,
            marker.slot()
        )
    }

    /// Makes all that is visible durable, on the synchronous standbys too. A process killed inside SQLite's commit leaves that commit
    /// visible but not synced.
    pub async fn sync(&self) -> Result<()> {
        self.connections.upkeep(self.connections.commit_own(&self.touch_sql(&Marker::scratch()))).await
    }

    /// Finds out whether a local commit happened. Looking for the marker is not enough, as the commit may still be on
    /// its way: inserting the same marker waits for it. And a SQLite commit whose sync failed lies unseen in the file,
    /// to appear after a crash, until another commit overwrites it.
    pub async fn probe(&self, marker: &Marker) -> Result<bool> {
        let touch = self.touch_sql(marker);
        let inserted = self.connections.within(PROBE_TIMEOUT, self.connections.commit_own(&touch));
        match inserted.await {
            Ok(()) => Ok(false),
            Err(error) if error.code == Code::ConstraintViolation => {
                Ok(self.row(&marker.slot()).await?.is_some_and(|row| text(&row, 0) == marker.id.as_ref()))
            }
            Err(error) => Err(error),
        }
    }

    /// Applies a branch's logged rows, unless its marker shows that they are there.
    pub async fn replay(&self, serial: &Serial, redo: &[u8]) -> Result<()> {
        self.connections
            .within(REPLAY_TIMEOUT, async {
                let mut session = self.connections.writers.dedicated(Access::Replay).await?;
                // Even if the marker is there, this must write: the commit that made it may not be synced.
                session.begin(&Mode::Local, None, &self.touch_sql(&Marker::scratch())).await?;
                if session.rows(&self.select(serial.as_ref())).await?.is_empty() {
                    session.replay(redo).await?;
                }
                let committed = session.commit().await;
                session.finish(committed.map_err(|error| Code::ShardUnavailable.error(error)))
            })
            .await
    }
}
