//! A rebalancing as an operator sees it.

use crate::error::Error;
use crate::ids::ShardId;
use crate::log::{Goal, RebalanceRecord};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RebalanceState {
    Running,
    /// The last batch has failed, and the rebalancing keeps trying.
    Failing,
    Paused,
    Done,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Rebalance")]
pub struct View {
    /// The first of `tables`.
    pub table: String,
    pub tables: Vec<String>,
    goal: Goal,
    pub state: RebalanceState,
    pub rows_moved: u64,
    /// The number of rows to move, as counted at the start. Writes made meanwhile can make `rows_moved` end above or
    /// below it.
    pub rows_to_move: u64,
    shards_done: Vec<ShardId>,
    rows_per_second: Option<u64>,
    pub started_at: DateTime<Utc>,
    finished_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    /// How many keys a cancel could not take back. They are pinned where they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys_left: Option<usize>,
}

impl From<RebalanceRecord> for View {
    fn from(record: RebalanceRecord) -> Self {
        let RebalanceRecord {
            tables,
            goal,
            paused,
            rows_per_second,
            rows_to_move,
            rows_moved,
            watermark,
            started_at,
            finished_at,
            error,
            ..
        } = record;
        let state = match (finished_at, paused, &error) {
            (Some(_), ..) => RebalanceState::Done,
            (_, true, _) => RebalanceState::Paused,
            (.., Some(_)) => RebalanceState::Failing,
            _ => RebalanceState::Running,
        };
        let table = tables.first().cloned().unwrap_or_default();
        Self {
            table,
            tables,
            goal,
            state,
            rows_moved,
            rows_to_move,
            shards_done: watermark.done,
            rows_per_second,
            started_at,
            finished_at,
            error,
            keys_left: None,
        }
    }
}
