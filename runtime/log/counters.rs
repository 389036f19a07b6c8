//! What the log stores of the counters that number rows. These shapes are a released format: add optional fields only.

use super::records::{decode, encode};
use super::store::Change;
use super::{Batch, Log, under};
use crate::error::Result;
use crate::ids::ShardId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

/// A counter that runs downwards is stored with its sign turned, so that every counter rises.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct CounterRecord {
    /// No node has reserved this value, or any above it.
    pub next: i128,
    /// The distance between two values, without stripes.
    pub step: i128,
    /// A random number, by which a node knows that the last write was its own.
    pub token: u64,
    /// The tables that it has numbered.
    pub tables: BTreeSet<String>,
    /// The shards whose stored values it has been above.
    pub seen: BTreeSet<ShardId>,
    /// The databases that draw values themselves, each from its own stripe.
    pub stripes: BTreeSet<ShardId>,
}

impl Batch {
    pub fn counter(&mut self, name: &str, record: Option<&CounterRecord>) {
        let key = format!("counter/{name}");
        self.0.push(match record {
            Some(record) => Change::Put(key, encode(record)),
            None => Change::Delete(key),
        });
    }
}

impl Log {
    pub async fn counter(&self, name: &str) -> Result<Option<CounterRecord>> {
        self.get(format!("counter/{name}")).await
    }

    pub async fn counters(&self) -> Result<Vec<(String, CounterRecord)>> {
        let named = |(key, stored): &(String, Vec<u8>)| Ok((key["counter/".len()..].to_owned(), decode(stored)?));
        self.store.scan(under("counter")).await?.iter().map(named).collect()
    }
}
