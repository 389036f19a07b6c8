//! One transaction as an operator sees it, and its abort.

use super::status::{Inspector, Status};
use crate::error::{Code, Result};
use crate::ids::{ShardId, TransactionId};
use crate::log::{History, Moment, Phase};
use crate::protocol::State;
use crate::shards::{Blocker, Claim, Claims, Rank, Shard, uptime};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::{sleep, timeout};

const END_WAIT: Duration = Duration::from_secs(10);
const END_POLL: Duration = Duration::from_millis(5);

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "TransactionDetail")]
pub struct Inspection {
    #[serde(flatten)]
    pub status: Status,
    can_abort: bool,
    timeline: Vec<TimelineEntry>,
    branches: Vec<BranchView>,
}

#[derive(Serialize, JsonSchema)]
struct TimelineEntry {
    after_ms: f64,
    event: Phase,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<ShardId>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum BranchState {
    Queued,
    Busy,
    Idle,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Branch")]
struct BranchView {
    shard: ShardId,
    state: BranchState,
    waiting_ms: Option<u64>,
    connection: Option<u64>,
    blocked_by: Vec<Holder>,
}

#[derive(Serialize, JsonSchema)]
struct Holder {
    transaction: Option<TransactionId>,
    connection: Option<u64>,
}

async fn holders(shard: &Shard, claims: &Claims, waiter: &Claim, ids: &BTreeMap<Rank, TransactionId>) -> Vec<Holder> {
    let holder = |claim: &Claim| Holder { transaction: ids.get(&claim.rank).cloned(), connection: claim.backend };
    if waiter.waits_since.is_none() {
        return Vec::new();
    }
    if !waiter.has_turn {
        return claims
            .values()
            .filter(|claim| claim.has_turn && claim.is_exclusive == waiter.is_exclusive)
            .map(holder)
            .collect();
    }
    let identify = |blocker: Blocker| {
        let (found, connection) = match &blocker {
            Blocker::Backend(backend) => {
                (claims.values().find(|claim| claim.backend == Some(*backend)), Some(*backend))
            }
            Blocker::Prepared(serial) => (claims.values().find(|claim| claim.serial.as_ref() == Some(serial)), None),
        };
        found.map_or(Holder { transaction: None, connection }, holder)
    };
    let waits = shard.lock_waits.recent().await.into_iter();
    waits.filter(|(backend, _)| Some(*backend) == waiter.backend).map(|(_, blocker)| identify(blocker)).collect()
}

impl Inspector {
    async fn branches_of(&self, rank: Rank) -> Vec<BranchView> {
        let ids = self.in_flight.all().into_iter().map(|running| (running.rank, running.history.id)).collect();
        let mut branches = Vec::new();
        for shard in self.shards.iter() {
            let claims = shard.occupancy.claims();
            for claim in claims.values().filter(|claim| claim.rank == rank) {
                branches.push(BranchView {
                    shard: shard.id.clone(),
                    state: match claim {
                        Claim { has_turn: false, .. } => BranchState::Queued,
                        Claim { waits_since: Some(_), .. } => BranchState::Busy,
                        _ => BranchState::Idle,
                    },
                    waiting_ms: claim.waits_since.map(|since| (uptime() - since).as_millis() as u64),
                    connection: claim.backend,
                    blocked_by: holders(shard, &claims, claim, &ids).await,
                });
            }
        }
        branches
    }

    async fn inspection(&self, mut history: History) -> Result<Inspection> {
        let moments = std::iter::once(Moment(0, Phase::Began, None)).chain(std::mem::take(&mut history.timeline));
        let entry = |Moment(micros, event, shard)| TimelineEntry { after_ms: micros as f64 / 1e3, event, shard };
        let (can_abort, branches) = match self.in_flight.get(&history.id.serial()) {
            Some(running) => (!running.is_sealed, self.branches_of(running.rank).await),
            None => (false, Vec::new()),
        };
        let status = Status::new(history, &self.left_to_recovery().await?);
        Ok(Inspection { status, can_abort, timeline: moments.map(entry).collect(), branches })
    }

    pub async fn inspect(&self, id: &TransactionId) -> Result<Inspection> {
        self.inspection(self.history(id).await?).await
    }

    /// Aborts a transaction. If this succeeds, the transaction rolls back.
    pub async fn abort(&self, id: &TransactionId) -> Result<Inspection> {
        let Some(error) = self.in_flight.abort(id) else {
            let problem = match self.history(id).await?.state {
                State::Committed => "it has committed",
                State::RolledBack | State::RollingBack => "it has turned back already",
                State::InDoubt => "its commit was sent, and recovery will find out the outcome",
                _ => "it has begun to commit, and only the protocol decides its outcome",
            };
            return Err(Code::WrongState.error(format!("cannot abort the transaction: {problem}")));
        };
        let ended = async {
            while self.in_flight.get(&id.serial()).is_some() {
                sleep(END_POLL).await;
            }
        };
        let _ = timeout(END_WAIT, ended).await;
        // A transaction that had written nothing may leave no record.
        let unrecorded =
            |_| History { error: Some(error), ..History::new(id.clone(), State::RolledBack, BTreeMap::new()) };
        self.inspection(self.history(id).await.unwrap_or_else(unrecorded)).await
    }
}
