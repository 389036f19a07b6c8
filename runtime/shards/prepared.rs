//! The branches that a shard's database holds prepared, and whose each one is.

use super::session::branch_prefix;
use super::{Query, Shard};
use crate::engine::Engine;
use crate::error::Result;
use crate::ids::{LogId, Serial};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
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
    /// It is Shardwright's, and this shard's recovery leaves it alone.
    pub is_orphan: bool,
    pub since: DateTime<Utc>,
    /// When it was listed.
    pub age: Duration,
}

#[derive(Default)]
pub(super) struct Sightings {
    /// The prefixes of all the logs and shards that the database has served.
    pub tenants: BTreeSet<String>,
    last: Vec<Prepared>,
}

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

impl Shard {
    fn classify(&self, listed: Vec<(String, Option<Duration>)>) -> Vec<Prepared> {
        let (own, now, mut sightings) = (branch_prefix(&self.log, &self.id), Utc::now(), self.sightings.lock());
        let first_seen = BTreeMap::from_iter(sightings.last.iter().map(|branch| (&branch.name, branch.since)));
        let read = |(name, age): (String, Option<Duration>)| {
            let lineage = Lineage::parse(&name);
            let orphan = lineage.as_ref().filter(|lineage| lineage.prefix != own);
            // MySQL lists the branches of all its databases.
            if self.engine == Engine::MySql && orphan.is_some_and(|orphan| !sightings.tenants.contains(&orphan.prefix))
            {
                return None;
            }
            let owner = match &lineage {
                Some(lineage) if lineage.log == self.log => Owner::ThisLog,
                Some(_) => Owner::OtherLog,
                None => Owner::OtherProgram,
            };
            let begun = || lineage.as_ref()?.serial.time();
            let since = age.map(|age| now - age).or_else(begun).or(first_seen.get(&name).copied()).unwrap_or(now);
            let (age, is_orphan) = ((now - since).to_std().unwrap_or_default(), orphan.is_some());
            Some(Prepared { name, owner, lineage, is_orphan, since, age })
        };
        let branches = Vec::from_iter(listed.into_iter().filter_map(read));
        sightings.last.clone_from(&branches);
        branches
    }

    pub async fn all_prepared(&self) -> Result<Vec<Prepared>> {
        let listed = self.upkeep(async {
            let mut session = self.upkeep_readers.get().await?;
            session.end_abandoned().await?;
            let listed = session.prepared().await;
            session.finish(listed)
        });
        Ok(self.classify(listed.await?))
    }

    /// As of the last sweep, or later.
    pub fn last_prepared(&self) -> Vec<Prepared> {
        self.sightings.lock().last.clone()
    }

    /// Those that carry this log's and this shard's identity.
    pub async fn prepared(&self) -> Result<BTreeSet<Serial>> {
        let own = self.all_prepared().await?.into_iter().filter(|branch| !branch.is_orphan);
        Ok(own.filter_map(|branch| Some(branch.lineage?.serial)).collect())
    }

    async fn end_branch(&self, prefix: &str, serial: &Serial, commit: bool) -> Result<()> {
        self.upkeep(async {
            let mut session = self.upkeep_writers.get().await?;
            let resolved = session.resolve(prefix, serial, commit).await;
            session.finish(resolved)
        })
        .await
    }

    pub async fn resolve(&self, serial: &Serial, commit: bool) -> Result<()> {
        self.end_branch(&branch_prefix(&self.log, &self.id), serial, commit).await
    }

    pub async fn resolve_orphan(&self, orphan: &Lineage, commit: bool) -> Result<()> {
        self.end_branch(&orphan.prefix, &orphan.serial, commit).await
    }

    /// Whether a marker proves that the transaction has committed here.
    pub async fn has_marker_of(&self, Lineage { log, serial, .. }: &Lineage) -> Result<bool> {
        let sql = "SELECT 1 FROM shardwright_commits WHERE log_id = ? AND slot = ?";
        Ok(!self.look_up(&Query::own(self.engine, sql, &[log.as_ref(), serial.as_ref()])).await?.is_empty())
    }
}
