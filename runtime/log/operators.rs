//! What the log stores of operators' actions. These shapes are a released format: add optional fields only.

use super::records::{encode, wrap};
use super::store::{Change, Scan, Wait};
use super::{Batch, Log, last_part, under};
use crate::error::{Code, Result};
use crate::ids::{LogId, Serial, ShardId};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_AUDIT_ENTRIES: usize = 100_000;
/// Keys per read and per write.
const PAGE: usize = 500;

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AuditOutcome {
    Done,
    Failed,
    Unknown,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    pub id: Serial,
    pub at: DateTime<Utc>,
    /// The name of the token that made the request.
    pub token: String,
    pub action: String,
    pub request: String,
    pub reason: Option<String>,
    pub detail: Option<String>,
    pub outcome: AuditOutcome,
    pub error: Option<Code>,
}

/// The outcome that an operator has given an orphan.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Forced {
    Commit,
    Rollback,
}

impl Batch {
    pub fn audit(&mut self, entry: &AuditEntry) {
        self.0.push(Change::Put(format!("audit/{}", entry.id), encode(entry)));
    }

    pub fn set_drained(&mut self, shard: &ShardId, is_drained: bool) {
        let key = format!("drained/{shard}");
        self.0.push(if is_drained { Change::Put(key, wrap(&[])) } else { Change::Delete(key) });
    }

    /// A retired shard has nothing left, and may leave the config.
    pub fn set_retired(&mut self, shard: &ShardId, is_retired: bool) {
        let key = format!("retired/{shard}");
        self.0.push(if is_retired { Change::Put(key, wrap(&[])) } else { Change::Delete(key) });
    }

    /// Records a forced outcome. The record is kept for ever, since a restored database may show the branch again.
    pub fn force(&mut self, log: &LogId, serial: &Serial, outcome: Forced) {
        self.0.push(Change::Put(format!("forced/{log}/{serial}"), encode(&outcome)));
    }
}

impl Log {
    /// Lists the audit entries older than `before`, newest first.
    pub async fn audit_before(&self, before: Option<&Serial>) -> Result<Vec<AuditEntry>> {
        let mut scan = Scan { limit: PAGE, backwards: true, ..under("audit") };
        if let Some(serial) = before {
            scan.keys.end = format!("audit/{serial}");
        }
        self.values(scan).await
    }

    pub async fn trim_audit(&self, before: DateTime<Utc>) -> Result<()> {
        let (mut keys, mut room, oldest) =
            (under("audit").keys, MAX_AUDIT_ENTRIES, format!("audit/{}", Serial::floor(before)));
        loop {
            let mut page = self.store.keys(Scan { keys: keys.clone(), limit: PAGE, backwards: true }).await?;
            let Some(last) = page.last() else { return Ok(()) };
            keys.end.clone_from(last);
            let kept = page.iter().take(room).take_while(|key| **key >= oldest).count();
            room -= kept;
            if kept < page.len() {
                self.store.write(page.drain(kept..).map(Change::Delete).collect(), Wait::Visible).await;
            }
        }
    }

    pub async fn drained(&self) -> Result<Vec<ShardId>> {
        self.store.keys(under("drained")).await?.iter().map(|key| last_part(key)).collect()
    }

    pub async fn is_retired(&self, shard: &ShardId) -> Result<bool> {
        Ok(self.store.get(format!("retired/{shard}")).await?.is_some())
    }

    pub async fn forced(&self, log: &LogId, serial: &Serial) -> Result<Option<Forced>> {
        self.get(format!("forced/{log}/{serial}")).await
    }
}
