//! The branches that a shard's database holds prepared, and whose each one is.

use crate::error::Result;
use crate::ids::NodeId;
use crate::ids::{LogId, Serial};
use crate::shards::connections::{Connections, FencingLock, branch_prefix};
use crate::shards::data::Query;
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Owner {
    ThisLog,
    OtherLog,
    OtherProgram,
}

/// What the name of one of Shardwright's branches says. Each part is safe in SQL.
#[derive(Clone)]
pub struct Lineage {
    pub log: LogId,
    pub serial: Serial,
    prefix: String,
}

#[derive(Clone)]
pub struct Prepared {
    pub name: String,
    pub owner: Owner,
    pub lineage: Option<Lineage>,
    /// The branch is Shardwright's, but this shard's recovery leaves it alone.
    pub is_orphan: bool,
    pub since: DateTime<Utc>,
    /// The branch's age when it was listed.
    pub age: Duration,
}

const POLL: Duration = Duration::from_millis(10);

impl Lineage {
    /// PostgreSQL has the serial after the prefix. MySQL has it before, and a connection's token after.
    fn parse(name: &str) -> Option<Self> {
        let is_hex = |text: &str| text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let (before, rest) = name.split_once("sw1:")?;
        let [log, shard, after] = Vec::from_iter(rest.splitn(3, ':'))[..] else { return None };
        let serial = if before.is_empty() { after } else { is_hex(after).then_some(before)? };
        let prefix = is_hex(shard).then(|| format!("sw1:{log}:{shard}:"))?;
        Some(Self { log: log.parse().ok()?, serial: serial.parse().ok()?, prefix })
    }
}

/// Lists and ends the prepared branches in one shard's database.
pub struct PreparedBranches {
    connections: Arc<Connections>,
    last: Mutex<Vec<Prepared>>,
}

impl PreparedBranches {
    pub fn new(connections: Arc<Connections>) -> Self {
        Self { connections, last: Default::default() }
    }

    fn classify(&self, listed: Vec<(String, Option<Duration>)>) -> Vec<Prepared> {
        let (own, now, mut last) =
            (branch_prefix(&self.connections.log, &self.connections.id), Utc::now(), self.last.lock());
        let served = self.connections.served_prefixes.lock();
        let first_seen = BTreeMap::from_iter(last.iter().map(|branch| (&branch.name, branch.since)));
        let read = |(name, age): (String, Option<Duration>)| {
            let lineage = Lineage::parse(&name);
            let orphan = lineage.as_ref().filter(|lineage| lineage.prefix != own);
            if self.connections.engine.dialect().transactions.lists_all_databases_branches
                && orphan.is_some_and(|orphan| !served.contains(&orphan.prefix))
            {
                return None;
            }
            let owner = match &lineage {
                Some(lineage) if lineage.log == self.connections.log => Owner::ThisLog,
                Some(_) => Owner::OtherLog,
                None => Owner::OtherProgram,
            };
            let begun = || lineage.as_ref()?.serial.time();
            let since = age.map(|age| now - age).or_else(begun).or(first_seen.get(&name).copied()).unwrap_or(now);
            let (age, is_orphan) = ((now - since).to_std().unwrap_or_default(), orphan.is_some());
            Some(Prepared { name, owner, lineage, is_orphan, since, age })
        };
        let branches = Vec::from_iter(listed.into_iter().filter_map(read));
        last.clone_from(&branches);
        branches
    }

    pub async fn all(&self) -> Result<Vec<Prepared>> {
        let listed = self.connections.upkeep(async {
            let mut session = self.connections.upkeep_readers.get().await?;
            session.end_abandoned().await?;
            let listed = session.prepared().await;
            session.finish(listed)
        });
        Ok(self.classify(listed.await?))
    }

    /// Gives the prepared branches as of the last sweep, or a later listing.
    pub fn last_seen(&self) -> Vec<Prepared> {
        self.last.lock().clone()
    }

    /// Lists the prepared branches that carry this log's and this shard's identity.
    pub async fn own(&self) -> Result<BTreeSet<Serial>> {
        let own = self.all().await?.into_iter().filter(|branch| !branch.is_orphan);
        Ok(own.filter_map(|branch| Some(branch.lineage?.serial)).collect())
    }

    async fn end_branch(&self, prefix: &str, serial: &Serial, commit: bool) -> Result<()> {
        self.connections
            .upkeep(async {
                let mut session = self.connections.upkeep_writers.get().await?;
                let resolved = session.resolve(prefix, serial, commit).await;
                session.finish(resolved)
            })
            .await
    }

    pub async fn resolve(&self, serial: &Serial, commit: bool) -> Result<()> {
        self.end_branch(&branch_prefix(&self.connections.log, &self.connections.id), serial, commit).await
    }

    pub async fn resolve_orphan(&self, orphan: &Lineage, commit: bool) -> Result<()> {
        self.end_branch(&orphan.prefix, &orphan.serial, commit).await
    }

    /// Whether a marker proves that the transaction has committed here.
    pub async fn has_marker_of(&self, Lineage { log, serial, .. }: &Lineage) -> Result<bool> {
        let sql = "SELECT 1 FROM shardwright_commits WHERE log_id = ? AND slot = ?";
        Ok(!self
            .connections
            .look_up(&Query::own(self.connections.engine, sql, &[log.as_ref(), serial.as_ref()]))
            .await?
            .is_empty())
    }

    /// Returns once the node has no connection here, and so no open branch and no commit on its way.
    pub async fn fence(&self, departed: NodeId) -> Result<()> {
        let fenced = self.connections.upkeep(async {
            let mut session = self.connections.upkeep_readers.get().await?;
            while session.end_lock_holders(FencingLock::of(&self.connections.log, departed)).await? > 0 {
                tokio::time::sleep(POLL).await;
            }
            session.finish(Ok(()))
        });
        fenced.await.map_err(|error| error.context(format!("cannot end the connections of node {departed}")))
    }
}
