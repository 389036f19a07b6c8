//! What the log stores of rebalancing. These shapes are a released format: add optional fields only.

use super::records::encode;
use super::store::Change;
use super::{Batch, Log, Watermark, under};
use crate::error::{Error, Result};
use crate::value::Param;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "RebalanceGoal")]
pub enum Goal {
    /// Apply a pending placement.
    Rebalance,
    /// Move the rows that the placement in force puts on other shards.
    Repair,
    /// Move the rows of a cancelled rebalancing back.
    Undo,
}

/// The record of a rebalancing. Each table's latest record is kept, under the name of the first of its tables.
#[derive(Clone, Serialize, Deserialize)]
pub struct RebalanceRecord {
    /// The tables that move together. The list is never empty.
    pub tables: Vec<String>,
    pub goal: Goal,
    pub paused: bool,
    pub rows_per_second: Option<u64>,
    /// The number of rows to move, as counted at the start.
    pub rows_to_move: u64,
    pub rows_moved: u64,
    #[serde(rename = "front")]
    pub watermark: Watermark,
    /// The rebalancing has been through all the shards once.
    pub has_passed_all: bool,
    pub started_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    /// Why its last batch has failed.
    pub error: Option<Error>,
    /// The only key whose rows move, if the shards can find those by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_key: Option<Vec<Param>>,
}

impl Batch {
    pub fn rebalance(&mut self, record: &RebalanceRecord) {
        self.0.extend(record.tables.first().map(|table| Change::Put(format!("rebalance/{table}"), encode(record))));
    }

    pub fn forget_rebalance(&mut self, record: &RebalanceRecord) {
        self.0.extend(record.tables.first().map(|table| Change::Delete(format!("rebalance/{table}"))));
    }
}

impl Log {
    pub async fn rebalances(&self) -> Result<Vec<RebalanceRecord>> {
        self.values(under("rebalance")).await
    }
}
