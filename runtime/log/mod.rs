//! The runtime's own durable state: decisions, outcomes, idempotency keys, placements, sagas, imports, subscriptions
//! and what operators have done.

#[cfg(test)]
mod conformance;
mod counters;
#[cfg(test)]
mod fuzzing;
mod imports;
mod local;
mod locks;
mod opening;
mod operators;
mod pins;
mod postgres;
mod rebalances;
mod receipts;
mod records;
mod replies;
mod retention;
mod sagas;
mod shared_state;
mod stall;
mod store;
mod subscriptions;
#[cfg(test)]
mod tests;
mod unique;

pub use counters::CounterRecord;
pub use imports::{ImportId, ImportProgress};
pub use local::Snapshot;
pub use locks::Lock;
pub use operators::{AuditEntry, AuditOutcome, Forced};
pub use pins::{Pin, Pins};
pub use postgres::{Card, Roster, SharedLog, Version, move_log};
pub use rebalances::{Goal, RebalanceRecord};
pub use records::{Decision, Doubt, History, KeptReply, KeyType, Layout, Moment, Moving, Phase, Placement, Watermark};
pub use sagas::{ActionRecord, Attempt, Condition, SagaError, SagaRecord, StepRecord, StoredSaga};
pub use shared_state::{SharedPlugin, plugins_in_log};
pub use store::Wait;
pub use subscriptions::{BackfillRecord, DeadLetter, FeedId, LetterId, Progress, SubscriptionRecord};
pub use unique::{UniqueRecord, UniqueState};

use crate::error::{Error, Result};
use crate::ids::{Digest, LogId, Serial, ShardId};
use records::{decode, encode};
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use store::{Change, Scan, Store};

pub struct Log {
    id: LogId,
    store: Arc<dyn Store>,
    /// The store is one of these two.
    own: Option<Arc<local::LocalStore>>,
    shared: Option<Arc<SharedLog>>,
    locks: locks::Locks,
    writers: stall::Writers,
    /// A node's hold on its data folder.
    _folder_lock: Option<std::fs::File>,
}

/// Changes that reach the log together or not at all.
#[derive(Default)]
pub struct Batch(Vec<Change>);

impl Batch {
    pub fn append(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// One shard's part of a commit decision, with the rows to replay if the engine needs them.
    pub fn decide(&mut self, shard: &ShardId, serial: &Serial, redo: &[u8]) {
        self.0.push(Change::Put(format!("decision/{shard}/{serial}"), Decision::encode(redo)));
    }

    pub fn forget(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Delete(format!("decision/{shard}/{serial}")));
    }

    pub fn record(&mut self, history: &History) {
        self.0.push(Change::Put(format!("history/{}", history.id.serial()), encode(history)));
    }

    pub fn doubt(&mut self, shard: &ShardId, doubt: &Doubt) {
        self.0.push(Change::Put(format!("doubt/{shard}/{}", doubt.id.serial()), encode(doubt)));
    }

    pub fn settle_doubt(&mut self, shard: &ShardId, serial: &Serial) {
        self.0.push(Change::Delete(format!("doubt/{shard}/{serial}")));
    }

    pub fn place(&mut self, table: &str, placement: Option<&Placement>) {
        let key = format!("placement/{table}");
        self.0.push(match placement {
            Some(placement) => Change::Put(key, encode(placement)),
            None => Change::Delete(key),
        });
    }

    /// Notes that the shard's database holds this log's identity row, and how many starts have reached it.
    pub fn enrol(&mut self, shard: &ShardId, starts: u64) {
        self.0.push(Change::Put(format!("shard/{shard}"), encode(&starts)));
    }
}

/// Every key that starts with `folder/`.
fn under(folder: &str) -> Scan {
    Scan { keys: format!("{folder}/")..format!("{folder}0"), limit: usize::MAX, backwards: false }
}

fn last_part<T: std::str::FromStr<Err = Error>>(key: &str) -> Result<T> {
    key.rsplit('/').next().unwrap_or_default().parse()
}

fn shard_and_serial(key: &str) -> Result<(ShardId, Serial)> {
    Ok((key.split('/').nth(1).unwrap_or_default().parse()?, last_part(key)?))
}

fn placements_in(records: Vec<(String, Vec<u8>)>) -> Result<BTreeMap<String, Placement>> {
    records.iter().map(|(key, stored)| Ok((key["placement/".len()..].to_owned(), decode(stored)?))).collect()
}

impl Log {
    /// Gives the shared log, or `None` for a lone server.
    pub fn shared(&self) -> Option<&Arc<SharedLog>> {
        self.shared.as_ref()
    }

    /// Fixes the present state of a lone server's log, for a copy that is made while writes go on.
    pub fn snapshot(&self) -> Option<Result<Snapshot>> {
        self.own.as_ref().map(|own| own.snapshot())
    }

    /// Ends once a shared log has been out of reach for so long that those who wait for it should be told.
    pub async fn given_up(&self) -> Error {
        match &self.shared {
            Some(shared) => Box::pin(shared.given_up()).await,
            None => std::future::pending().await,
        }
    }

    pub fn id(&self) -> &LogId {
        &self.id
    }

    pub async fn write(&self, wait: Wait, fill: impl FnOnce(&mut Batch)) {
        let mut batch = Batch::default();
        fill(&mut batch);
        let writer = self.writers.enter();
        self.store.write(batch.0, wait).await;
        writer.succeed();
    }

    /// For how long writes have waited without any of them ending.
    pub fn stall(&self) -> std::time::Duration {
        self.writers.stall()
    }

    async fn get<T: DeserializeOwned>(&self, key: String) -> Result<Option<T>> {
        self.store.get(key).await?.as_deref().map(decode).transpose()
    }

    async fn values<T: DeserializeOwned>(&self, scan: Scan) -> Result<Vec<T>> {
        self.store.scan(scan).await?.iter().map(|(_, stored)| decode(stored)).collect()
    }

    /// Gives the first keys of a range, and moves the range's start past them, because a store may be slow to skip keys
    /// that were just removed.
    async fn take_keys(&self, keys: &mut Range<String>, limit: usize) -> Result<Vec<String>> {
        let page = self.store.keys(Scan { keys: keys.clone(), limit, backwards: false }).await?;
        if let Some(last) = page.last() {
            keys.start = format!("{last}\x01");
        }
        Ok(page)
    }

    /// The decisions that await a shard.
    pub async fn decisions(&self, shard: &ShardId) -> Result<BTreeSet<Serial>> {
        self.store.keys(under(&format!("decision/{shard}"))).await?.iter().map(|key| last_part(key)).collect()
    }

    pub async fn decision(&self, shard: &ShardId, serial: &Serial) -> Result<Option<Decision>> {
        self.store.get(format!("decision/{shard}/{serial}")).await?.as_deref().map(Decision::decode).transpose()
    }

    /// Every decision and doubt, with the shard that it awaits.
    pub async fn unfinished(&self) -> Result<Vec<(ShardId, Serial)>> {
        let mut keys = self.store.keys(under("decision")).await?;
        keys.extend(self.store.keys(under("doubt")).await?);
        keys.iter().map(|key| shard_and_serial(key)).collect()
    }

    pub async fn doubts(&self, shard: &ShardId) -> Result<Vec<Doubt>> {
        self.values(under(&format!("doubt/{shard}"))).await
    }

    /// The shard on which a commit with this idempotency key is in doubt.
    pub async fn doubted_on(&self, key: &Digest) -> Result<Option<ShardId>> {
        for (place, stored) in self.store.scan(under("doubt")).await? {
            if decode::<Doubt>(&stored)?.key.as_ref() == Some(key) {
                return Ok(Some(shard_and_serial(&place)?.0));
            }
        }
        Ok(None)
    }

    pub async fn history(&self, serial: &Serial) -> Result<Option<History>> {
        self.get(format!("history/{serial}")).await
    }

    pub async fn histories(&self, serials: Vec<Serial>) -> Result<Vec<Option<History>>> {
        let stored = self.store.get_each(serials.iter().map(|serial| format!("history/{serial}")).collect()).await?;
        stored.iter().map(|stored| stored.as_deref().map(decode).transpose()).collect()
    }

    /// Lists the transactions older than `before`, newest first.
    pub async fn history_before(&self, before: Option<&Serial>, limit: usize) -> Result<Vec<History>> {
        let mut scan = Scan { limit, backwards: true, ..under("history") };
        if let Some(serial) = before {
            scan.keys.end = format!("history/{serial}");
        }
        self.values(scan).await
    }

    pub async fn placements(&self) -> Result<BTreeMap<String, Placement>> {
        placements_in(self.store.scan(under("placement")).await?)
    }

    pub async fn enrolled(&self) -> Result<Vec<ShardId>> {
        self.store.keys(under("shard")).await?.iter().map(|key| last_part(key)).collect()
    }

    /// Gives the number of starts recorded for a shard, or `None` if the shard is not enrolled.
    pub async fn starts(&self, shard: &ShardId) -> Result<Option<u64>> {
        self.get(format!("shard/{shard}")).await
    }
}
