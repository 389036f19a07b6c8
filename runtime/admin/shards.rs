//! The shards as an operator sees them, their drains, and recovery on demand.

use super::{Admin, age_of, millis};
use crate::config::{Profile, Tier};
use crate::engine::Engine;
use crate::error::{Code, Error, Result};
use crate::ids::{Serial, ShardId};
use crate::log::Wait;
use crate::shards::{Health, Loss, PoolUse, Shard};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const RECOVERY_WAIT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ShardState {
    Up,
    Recovering,
    Down,
    Draining,
    Drained,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Breaker {
    Open,
    Closed,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Shard")]
pub struct ShardView {
    pub id: ShardId,
    engine: Engine,
    location: String,
    /// The host that is the primary, if the url lists several.
    primary: Option<String>,
    group: String,
    pub database: ShardId,
    table_pattern: Option<String>,
    tier: Tier,
    priority: u32,
    read_only: bool,
    pub state: ShardState,
    breaker: Breaker,
    pub error: Option<Error>,
    /// The commits that the database has lost. It is not served until it has them again, or their loss is accepted.
    pub loss: Option<Loss>,
    /// The settings of its server that break a promise, each with its remedy.
    pub unsafe_settings: Vec<String>,
    pub latency_ms: Option<f64>,
    pub pools: Vec<PoolUse>,
    pub waiting: usize,
    pub pending_transactions: usize,
    pub oldest_pending_ms: Option<u64>,
    pub prepared_branches: usize,
    pub oldest_prepared_ms: Option<u64>,
    pub orphans: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct AcceptedLoss {
    pub loss: Loss,
    shard: ShardView,
}

/// Gives a shard's state from memory, without asking the shard or the log.
pub(super) fn health(shard: &Shard) -> (ShardState, Option<Error>) {
    let (health, problem) =
        shard.breaker.refusal().map_or_else(|| shard.gate.health(), |refusal| (Health::Down, Some(refusal)));
    let state = match health {
        _ if shard.gate.is_drained() => ShardState::Drained,
        Health::Up => ShardState::Up,
        Health::Recovering => ShardState::Recovering,
        Health::Down => ShardState::Down,
    };
    (state, problem)
}

fn view(profile: &Profile, shard: &Shard, unfinished: &[(ShardId, Serial)], is_claimed: bool) -> ShardView {
    let ((state, error), claims, prepared) = (health(shard), shard.occupancy.claims(), shard.prepared.last_seen());
    let pending =
        Vec::from_iter(unfinished.iter().filter(|(awaited, _)| *awaited == shard.id).map(|(_, serial)| serial));
    let is_in_use = is_claimed || !pending.is_empty();
    ShardView {
        id: profile.id.clone(),
        engine: shard.engine,
        location: shard.connections.location.clone(),
        primary: shard.connections.primary().host().map(Into::into),
        group: profile.id.group().unwrap_or("default").into(),
        database: shard.id.clone(),
        table_pattern: profile.pattern.clone(),
        tier: profile.tier,
        priority: profile.priority,
        read_only: profile.read_only,
        state: if state == ShardState::Drained && is_in_use { ShardState::Draining } else { state },
        breaker: if shard.breaker.refusal().is_some() { Breaker::Open } else { Breaker::Closed },
        error,
        loss: shard.sync_points.loss.lock().as_ref().map(|(_, loss)| loss.clone()),
        unsafe_settings: shard.connections.unsafe_settings.last_read(),
        latency_ms: shard.connections.latency.lock().map(|latency| latency.as_micros() as f64 / 1e3),
        pools: shard.connections.usage(),
        waiting: claims.values().filter(|claim| !claim.has_turn).count(),
        pending_transactions: pending.len(),
        oldest_pending_ms: pending.iter().min().and_then(|serial| serial.time()).map(age_of).map(millis),
        prepared_branches: prepared.len(),
        oldest_prepared_ms: prepared.iter().map(|branch| millis(branch.age)).max(),
        orphans: prepared.iter().filter(|branch| branch.is_orphan).count(),
    }
}

impl Admin {
    pub async fn shards(&self) -> Result<Vec<ShardView>> {
        let (shards, unfinished) = (&self.coordinator.shards, self.coordinator.inspector.left_to_recovery().await?);
        let has_drained = shards.iter().any(|shard| shard.gate.is_drained());
        let (claims, is_whole) =
            if has_drained { self.coordinator.deadlocks.claims().await } else { (Default::default(), true) };
        let show = |profile: &Profile| {
            let shard = shards.get(&profile.id)?;
            let is_claimed =
                claims.get(&shard.id).is_some_and(|nodes| nodes.values().any(|sight| !sight.claims.is_empty()));
            Ok(view(profile, shard, &unfinished, is_claimed || !is_whole))
        };
        shards.profiles().map(show).collect()
    }

    fn profile(&self, id: &str) -> Result<&Profile> {
        self.coordinator.shards.profile(id).map_err(|error| Code::NotFound.error(error))
    }

    pub async fn shard(&self, id: &str) -> Result<ShardView> {
        let (id, mut all) = (&self.profile(id)?.id, self.shards().await?.into_iter());
        all.find(|shard| shard.id == *id).ok_or_else(|| Code::Internal.error("a shard has no view"))
    }

    pub async fn set_drained(self: &Arc<Self>, id: &str, is_drained: bool) -> Result<ShardView> {
        let Profile { id, database, .. } = self.profile(id)?;
        if id != database {
            return Err(
                Code::WrongState.error(format!("`{id}` is in the database of `{database}`; drain or resume that"))
            );
        }
        let (admin, shard) = (self.clone(), self.coordinator.shards.get(id)?.clone());
        self.coordinator
            .tasks
            .carry_out(async move {
                let _alone = admin.draining.lock().await;
                admin
                    .coordinator
                    .log
                    .write(Wait::Durable, |batch| {
                        batch.set_drained(&shard.id, is_drained);
                        batch.set_retired(&shard.id, false);
                    })
                    .await;
                if admin.coordinator.nodes.is_lone() {
                    shard.gate.set_drained(is_drained);
                }
                admin.coordinator.nodes.spread_news().await
            })
            .await?;
        self.shard(id.as_ref()).await
    }

    pub async fn accept_loss(self: &Arc<Self>, id: &str) -> Result<AcceptedLoss> {
        let (admin, shard) = (self.clone(), self.coordinator.shards.get(&self.profile(id)?.id)?.clone());
        let accept = async move { admin.coordinator.recovery.accept_loss(&shard).await };
        let loss = self.coordinator.tasks.carry_out(accept).await?;
        self.recover(Some(id)).await?;
        Ok(AcceptedLoss { loss, shard: self.shard(id).await? })
    }

    pub async fn recover(&self, only: Option<&str>) -> Result<Vec<ShardView>> {
        let only = only.map(|id| self.coordinator.shards.get(id)).transpose()?;
        let is_chosen = |id: &ShardId| only.is_none_or(|only| only.id == *id);
        let chosen = self.coordinator.shards.iter().filter(|shard| is_chosen(&shard.id));
        let _ = tokio::time::timeout(RECOVERY_WAIT, join_all(chosen.map(|shard| shard.gate.sweep_anew()))).await;
        Ok(self.shards().await?.into_iter().filter(|shard| is_chosen(&shard.database)).collect())
    }
}
