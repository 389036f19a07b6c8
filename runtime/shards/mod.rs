//! The databases. Each engine's quirks are in its own folder, behind [`session::Session`].

mod branch;
mod breaker;
mod catalog;
mod ddl;
mod documents;
mod enrolment;
mod gate;
mod lock_waits;
mod markers;
mod mysql;
mod occupancy;
mod pool;
mod postgres;
mod query;
mod session;
mod shard;
mod sqlite;

pub use branch::{Begun, Branch, Role};
pub use catalog::{Column, Table, TableKind};
pub use ddl::{Action, Applied, Change};
pub use documents::{Address, Document};
pub use enrolment::Enrolment;
pub use gate::Health;
pub use lock_waits::Blocker;
pub use markers::Marker;
pub use occupancy::{Claim, Claims, Rank};
pub use query::{Argument, Budget, Outcome, Query};
pub use session::Savepoint;
pub use shard::Shard;

use crate::config;
use crate::error::{Code, Result, excerpt};
use crate::ids::{self, LogId, ShardId};
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Shards(BTreeMap<ShardId, Arc<Shard>>);

impl Shards {
    /// Connects to nothing yet.
    pub fn new(configs: &[config::Shard], log: &LogId) -> Result<Self> {
        let shard = |config: &config::Shard| Ok((config.id.clone(), Arc::new(Shard::new(config, log)?)));
        configs.iter().map(shard).collect::<Result<_>>().map(Self)
    }

    pub fn get(&self, id: impl AsRef<str>) -> Result<&Arc<Shard>> {
        let id = id.as_ref();
        self.0.get(id).ok_or_else(|| {
            let known = ids::list(self.0.keys());
            Code::UnknownShard.error(format!("there is no shard `{}`; the shards are: {known}", excerpt(id)))
        })
    }

    /// In the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Shard>> {
        self.0.values()
    }
}
