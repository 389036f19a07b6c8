//! Prepared branches, and the outcomes that an operator forces on those which nobody else will finish.

use super::{Admin, millis};
use crate::error::{Code, Error, Result, excerpt, shorten};
use crate::ids::{self, LogId, Serial, ShardId};
use crate::log::{Forced, Wait};
use crate::protocol::{Durability, State};
use crate::shards::{Lineage, Owner, Prepared, Shard};
use chrono::{DateTime, Utc};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PreparedBranch")]
pub struct BranchView {
    pub shard: ShardId,
    name: String,
    pub owner: Owner,
    orphan: Option<String>,
    prepared_at: DateTime<Utc>,
    age_ms: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct Orphan {
    pub id: String,
    log_id: LogId,
    serial: Serial,
    shards: Vec<ShardId>,
    age_ms: u64,
    committed_on: Vec<ShardId>,
    /// The only outcome that may be forced, if there is evidence for one.
    outcome: Option<Forced>,
}

#[derive(Serialize, JsonSchema)]
pub struct Resolved {
    id: String,
    outcome: Forced,
    pub shards: Vec<ShardId>,
}

type Branches = Vec<(Arc<Shard>, Prepared)>;

pub(super) fn orphan_id(branch: &Prepared) -> Option<String> {
    branch.lineage.as_ref().filter(|_| branch.is_orphan).map(|lineage| format!("{}:{}", lineage.log, lineage.serial))
}

fn by_orphan(branches: Branches) -> BTreeMap<String, Vec<(Arc<Shard>, Lineage, u64)>> {
    let mut orphans = BTreeMap::<_, Vec<_>>::new();
    for (shard, branch) in branches {
        if let Some((id, lineage)) = orphan_id(&branch).zip(branch.lineage) {
            orphans.entry(id).or_default().push((shard, lineage, millis(branch.age)));
        }
    }
    orphans
}

impl Admin {
    /// Lists each shard's prepared branches, and gives the errors of the shards that did not answer.
    async fn ask_shards(&self) -> (Branches, Vec<Error>) {
        let ask = async |shard: &Arc<Shard>| match shard.breaker.refusal() {
            Some(refusal) => Err(refusal),
            None => shard.prepared.all().await,
        };
        let (shards, mut branches, mut errors) = (&self.coordinator.shards, Branches::new(), Vec::new());
        let mut questions = Vec::new();
        for shard in shards.iter() {
            questions.push(ask(shard));
        }
        for (shard, answer) in shards.iter().zip(join_all(questions).await) {
            match answer {
                Ok(listed) => branches.extend(listed.into_iter().map(|branch| (shard.clone(), branch))),
                Err(error) => errors.push(error.on(&shard.id)),
            }
        }
        (branches, errors)
    }

    /// Gives the prepared branches, oldest first, and the shards that did not answer.
    pub async fn branches(&self) -> (Vec<BranchView>, Vec<ShardId>) {
        let (mut branches, errors) = self.ask_shards().await;
        branches.sort_by_key(|(_, branch)| branch.since);
        let view = |(shard, branch): (Arc<Shard>, Prepared)| BranchView {
            shard: shard.id.clone(),
            name: shorten(&branch.name, 200),
            owner: branch.owner,
            orphan: orphan_id(&branch),
            prepared_at: branch.since,
            age_ms: millis(branch.age),
        };
        (branches.into_iter().map(view).collect(), errors.into_iter().filter_map(|error| error.shard).collect())
    }

    /// Gives the outcome that the transaction is known to have, with the evidence for it.
    async fn known_outcome(
        &self,
        Lineage { log, serial, .. }: &Lineage,
        committed_on: &[ShardId],
    ) -> Result<Option<(Forced, String)>> {
        let ours = &self.coordinator.log;
        if let Some(forced) = ours.forced(log, serial).await? {
            return Ok(Some((forced, "an operator has chosen that before".into())));
        }
        if log == ours.id()
            && let Some(history) = ours.history(serial).await?
        {
            let outcome = if history.state == State::Committed { Forced::Commit } else { Forced::Rollback };
            return Ok(Some((outcome, "this server's log says so".into())));
        }
        Ok((!committed_on.is_empty())
            .then(|| (Forced::Commit, format!("it has committed on {}", ids::list(committed_on)))))
    }

    async fn committed_on(&self, lineage: &Lineage, skipped: &[ShardId]) -> Result<Vec<ShardId>> {
        let mut shards = Vec::new();
        for shard in self.coordinator.shards.iter() {
            if !skipped.contains(&shard.id) && shard.prepared.has_marker_of(lineage).await? {
                shards.push(shard.id.clone());
            }
        }
        Ok(shards)
    }

    /// Gives up to `limit` orphans whose ids follow `after`, and the shards that did not answer.
    pub async fn orphans(&self, after: &str, limit: usize) -> Result<(Vec<Orphan>, Vec<ShardId>)> {
        let (branches, errors) = self.ask_shards().await;
        let (unreachable, mut orphans) =
            (Vec::from_iter(errors.into_iter().filter_map(|error| error.shard)), Vec::new());
        for (id, parts) in by_orphan(branches).split_off(&format!("{after}\0")).into_iter().take(limit) {
            let lineage = &parts[0].1;
            let committed_on = self.committed_on(lineage, &unreachable).await?;
            orphans.push(Orphan {
                id,
                log_id: lineage.log.clone(),
                serial: lineage.serial.clone(),
                shards: parts.iter().map(|(shard, ..)| shard.id.clone()).collect(),
                age_ms: parts.iter().map(|(.., age)| *age).max().unwrap_or_default(),
                outcome: self.known_outcome(lineage, &committed_on).await?.map(|(outcome, _)| outcome),
                committed_on,
            });
        }
        Ok((orphans, unreachable))
    }

    async fn force(&self, id: String, outcome: Forced) -> Result<Resolved> {
        let (_alone, (branches, mut errors)) = (self.coordinator.log.lock("orphans").await?, self.ask_shards().await);
        if let Some(error) = errors.pop() {
            let problem = format!("every shard must answer, since any may hold a part of it: {error}");
            return Err(Error { shard: error.shard, ..Code::ShardUnavailable.error(problem) });
        }
        let unknown = || {
            Code::NotFound
                .error(format!("no shard has the orphan `{}`; recovery finishes this log's own branches", excerpt(&id)))
        };
        let parts = by_orphan(branches).remove(&id).ok_or_else(unknown)?;
        let (lineage, least) = (&parts[0].1, self.config.get().admin.stuck_after);
        if parts.iter().any(|(.., age)| *age < millis(least)) {
            let least = humantime::format_duration(least);
            return Err(Code::WrongState
                .error(format!("it is younger than admin.stuck_after ({least}), and its owner may yet finish it")));
        }
        match self.known_outcome(lineage, &self.committed_on(lineage, &[]).await?).await? {
            Some((Forced::Commit, cause)) if outcome != Forced::Commit => Err(format!("it must commit: {cause}")),
            Some((Forced::Rollback, cause)) if outcome != Forced::Rollback => {
                Err(format!("it must roll back: {cause}"))
            }
            _ => Ok(()),
        }
        .map_err(|problem| Code::WrongState.error(problem))?;

        self.coordinator.log.write(Wait::Durable, |batch| batch.force(&lineage.log, &lineage.serial, outcome)).await;
        for (shard, lineage, _) in &parts {
            let ended = shard.prepared.resolve_orphan(lineage, outcome == Forced::Commit).await;
            ended.map_err(|error| error.context("the outcome is logged; send this again to finish"))?;
            if outcome == Forced::Commit
                && shard.durability() == Durability::Marked
                && !shard.prepared.has_marker_of(lineage).await?
            {
                let problem = "the branch is neither prepared nor committed; restart the database, and send this again";
                return Err(Code::ShardUnavailable.error(problem).on(&shard.id));
            }
            // This refreshes the prepared branches that the listing of shards shows.
            drop(shard.prepared.all().await);
        }
        Ok(Resolved { id, outcome, shards: parts.iter().map(|(shard, ..)| shard.id.clone()).collect() })
    }

    pub async fn resolve_orphan(self: &Arc<Self>, id: String, outcome: Forced) -> Result<Resolved> {
        let admin = self.clone();
        self.coordinator.tasks.carry_out(async move { admin.force(id, outcome).await }).await
    }
}
