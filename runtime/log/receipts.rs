//! What the log keeps to notice that a shard has lost commits. [`crate::protocol::loss`] explains it.

use super::records::{encode, wrap};
use super::store::Change;
use super::{Batch, Log, last_part, under};
use crate::error::Result;
use crate::ids::{Serial, ShardId};
use crate::protocol::loss::SyncPoint;
use std::collections::BTreeSet;

fn sync_point_key(shard: &ShardId, point: &SyncPoint) -> String {
    format!("sync-point/{shard}/{:020}", point.number)
}

impl Batch {
    /// Notes that the shard has acknowledged this commit, and so must have its marker.
    pub fn receipt(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Put(format!("receipt/{shard}/{serial}"), wrap(&[])));
    }

    pub fn drop_receipt(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Delete(format!("receipt/{shard}/{serial}")));
    }

    pub fn sync_point(&mut self, shard: &ShardId, point: &SyncPoint) {
        self.0.push(Change::Put(sync_point_key(shard, point), encode(point)));
    }

    pub fn drop_sync_point(&mut self, shard: &ShardId, point: &SyncPoint) {
        self.0.push(Change::Delete(sync_point_key(shard, point)));
    }
}

impl Log {
    pub async fn receipts(&self, shard: &ShardId) -> Result<BTreeSet<Serial>> {
        self.store.keys(under(&format!("receipt/{shard}"))).await?.iter().map(|key| last_part(key)).collect()
    }

    /// Lists a shard's latest sync points, oldest first.
    pub async fn sync_points(&self, shard: &ShardId) -> Result<Vec<SyncPoint>> {
        self.values(under(&format!("sync-point/{shard}"))).await
    }
}
