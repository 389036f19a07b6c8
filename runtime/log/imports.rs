//! How far each named import has come. The record is written with the decision of each of its transactions.

use super::records::{decode, encode};
use super::store::{Change, Scan, Wait};
use super::{Batch, Log, under};
use crate::error::Result;
use crate::ids::Digest;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// The least time for which the progress of an unfinished import is kept.
const RETENTION: Duration = Duration::from_hours(30 * 24);
const PAGE: usize = 500;

/// This is a released format, like the records in [`super::records`].
#[derive(Clone, Serialize, Deserialize)]
pub struct ImportProgress {
    /// The number of rows committed so far.
    pub rows: u64,
    /// The digest of the committed rows' columns and values.
    pub digest: Digest,
    pub finished: bool,
    pub at: DateTime<Utc>,
}

#[derive(Clone)]
pub struct ImportId(String);

impl ImportId {
    pub fn new(table: &str, name: &[u8]) -> Self {
        Self(format!("{}/{}", Digest::of(table), Digest::of(name)))
    }

    pub fn digest(&self) -> Digest {
        Digest::of(&self.0)
    }
}

impl Batch {
    pub fn import(&mut self, ImportId(name): &ImportId, progress: &ImportProgress) {
        self.0.push(Change::Put(format!("import/{name}"), encode(progress)));
    }
}

impl Log {
    /// Forgets the imports into a dropped table, because the rows that a resumed import would skip are gone.
    pub async fn forget_imports(&self, table: &str) -> Result<()> {
        let keys = self.store.keys(under(&format!("import/{}", Digest::of(table)))).await?;
        if !keys.is_empty() {
            self.store.write(keys.into_iter().map(Change::Delete).collect(), Wait::Durable).await;
        }
        Ok(())
    }

    pub async fn import(&self, ImportId(name): &ImportId) -> Result<Option<ImportProgress>> {
        self.get(format!("import/{name}")).await
    }

    pub(super) async fn trim_imports(&self, now: DateTime<Utc>, finished_retention: Duration) -> Result<()> {
        let mut keys = under("import").keys;
        loop {
            let page = self.store.scan(Scan { keys: keys.clone(), limit: PAGE, backwards: true }).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            keys.end.clone_from(last);
            let mut changes = Vec::new();
            for (key, stored) in page {
                let ImportProgress { finished, at, .. } = decode(&stored)?;
                let kept = if finished { finished_retention } else { RETENTION.max(finished_retention) };
                changes.extend((at + kept < now).then_some(Change::Delete(key)));
            }
            if !changes.is_empty() {
                self.store.write(changes, Wait::Visible).await;
            }
        }
    }
}
