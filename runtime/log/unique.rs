//! What the log stores of the indexes that are unique over all shards. These shapes are a released format: add optional
//! fields only.

use super::records::{decode, encode};
use super::store::Change;
use super::{Batch, Log, under};
use crate::error::{Error, Result};
use crate::ids::ShardId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum UniqueState {
    /// Some stored rows may have no claim yet, so a write asks every shard.
    Building,
    /// As `building`, and it stays so until the rows with equal values have been mended.
    HasDuplicates,
    Ready,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct UniqueRecord {
    pub columns: Vec<String>,
    /// The database that has the claims, and their table there.
    pub shard: ShardId,
    pub claims: String,
    /// The types and collations of the columns, when that table was made.
    pub types: String,
    pub state: UniqueState,
    /// The duplicates, or whatever else has stopped the build.
    pub error: Option<Error>,
}

impl Batch {
    pub fn unique(&mut self, table: &str, records: &[UniqueRecord]) {
        let key = format!("unique/{table}");
        self.0.push(if records.is_empty() { Change::Delete(key) } else { Change::Put(key, encode(&records)) });
    }
}

impl Log {
    pub async fn unique_indexes(&self) -> Result<BTreeMap<String, Vec<UniqueRecord>>> {
        let named = |(key, stored): &(String, Vec<u8>)| Ok((key["unique/".len()..].to_owned(), decode(stored)?));
        self.store.scan(under("unique")).await?.iter().map(named).collect()
    }
}
