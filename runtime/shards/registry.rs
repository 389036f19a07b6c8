//! All the shards of the config.

use super::connections::Confirm;
use super::shard::Shard;
use crate::config::{self, Config, Profile, Tier};
use crate::error::{Code, Result, excerpt};
use crate::ids::{self, LogId, ShardId};
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct Shards {
    databases: BTreeMap<ShardId, Arc<Shard>>,
    profiles: BTreeMap<ShardId, Profile>,
}

impl Shards {
    /// Connects to nothing yet.
    pub fn new(config: &Config, log: &LogId, node: Option<Confirm>) -> Result<Self> {
        let shard = |config: &config::Shard| Ok((config.id.clone(), Arc::new(Shard::new(config, log, node.clone())?)));
        let profiles = config.profiles.iter().map(|profile| (profile.id.clone(), profile.clone())).collect();
        Ok(Self { databases: config.shards.iter().map(shard).collect::<Result<_>>()?, profiles })
    }

    pub fn profile(&self, id: impl AsRef<str>) -> Result<&Profile> {
        let id = id.as_ref();
        self.profiles.get(id).ok_or_else(|| {
            let known = ids::list(self.profiles.keys());
            Code::UnknownShard.error(format!("there is no shard `{}`; the shards are: {known}", excerpt(id)))
        })
    }

    pub fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.profiles.values()
    }

    /// Gives the database that holds a shard. For a shard in table mode, that is another shard's database.
    pub fn get(&self, id: impl AsRef<str>) -> Result<&Arc<Shard>> {
        let database = &self.profile(id)?.database;
        self.databases.get(database).ok_or_else(|| Code::Internal.error("a shard has no database"))
    }

    /// Refuses a write to a shard's part of a sharded table, or, unless `is_part`, to a table that is whole in its
    /// database. In table mode, those belong to no one shard, and are read-only once all the shards there are.
    pub fn check_writable(&self, id: &ShardId, is_part: bool) -> Result<()> {
        let Some(shard) = self.profiles.get(id).filter(|shard| shard.read_only) else { return Ok(()) };
        let has_writable_neighbour = || self.profiles().any(|other| other.database == *id && !other.read_only);
        if !is_part && shard.pattern.is_some() && has_writable_neighbour() {
            return Ok(());
        }
        let what = if shard.tier == Tier::Archive { "an archive" } else { "read-only" };
        Err(Code::ShardReadOnly.error(format!("shard `{id}` is {what}, and takes no writes")).on(id))
    }

    /// Iterates over the shards that have a database of their own, in the order of their ids.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Shard>> {
        self.databases.values()
    }
}
