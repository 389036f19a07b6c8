//! Whether the server can do its work: as far as it knows, and by trying.

use super::shards::health;
use super::{Admin, ShardState};
use crate::error::{Code, Result};
use crate::executor::Needed;
use crate::ids::{ShardId, TransactionId};
use crate::protocol::State;
use crate::transactions::{Failure, Options, Request, Transaction, Work, one_shot};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

pub(super) const LOG_PATIENCE: Duration = Duration::from_secs(5);
const CHECK_TIMEOUT_MS: u64 = 10_000;

/// How many of the shards must be up.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Required {
    #[default]
    All,
    Any,
}

#[derive(Default, Serialize, JsonSchema)]
struct ShardCounts {
    up: usize,
    recovering: usize,
    down: usize,
    drained: usize,
}

/// The readiness report names no shard or cause, since anyone may ask for it.
#[derive(Serialize, JsonSchema)]
pub struct Readiness {
    pub ready: bool,
    /// The log takes writes.
    log: bool,
    /// No shard that answers still has commits to catch up on.
    recovery: bool,
    shards: ShardCounts,
}

#[derive(Serialize, JsonSchema)]
pub struct DeepCheck {
    id: TransactionId,
    state: State,
    shards: Vec<ShardId>,
    duration_ms: f64,
}

/// Writes on every shard that takes writes, and reads on the others.
struct TouchAll;

impl Work for TouchAll {
    type Plan = ();
    type Output = ();

    async fn plan(&self, transaction: &mut Transaction) -> Result<((), Needed)> {
        let shards = &transaction.context().shards;
        let mut needed = Needed::default();
        for shard in shards.iter().filter(|shard| !shard.gate.is_drained()) {
            needed.add(shard, shards.check_writable(&shard.id, false).is_ok());
        }
        Ok(((), needed))
    }

    async fn run(&self, transaction: &mut Transaction, (): &()) -> Result<()> {
        let branches = transaction.branches();
        if branches.is_empty() {
            return Err(Code::ShardUnavailable.error("every shard is drained"));
        }
        for open in branches.values_mut() {
            if open.writes {
                open.branch.touch().await?;
            }
        }
        Ok(())
    }
}

impl Admin {
    pub(super) fn is_log_stalled(&self) -> bool {
        self.coordinator.log.stall() >= LOG_PATIENCE || self.coordinator.nodes.trouble().is_some()
    }

    pub fn readiness(&self, required: Required) -> Readiness {
        let mut shards = ShardCounts::default();
        for shard in self.coordinator.shards.iter() {
            *match health(shard).0 {
                ShardState::Up => &mut shards.up,
                ShardState::Recovering => &mut shards.recovering,
                ShardState::Down => &mut shards.down,
                ShardState::Draining | ShardState::Drained => &mut shards.drained,
            } += 1;
        }
        let (log, recovery) = (!self.is_log_stalled(), shards.recovering == 0);
        let ready = log && shards.up > 0 && (required == Required::Any || (recovery && shards.down == 0));
        Readiness { ready, log, recovery, shards }
    }

    pub async fn deep_check(&self) -> Result<DeepCheck, Failure> {
        let (coordinator, start) = (&self.coordinator, Instant::now());
        if self.is_log_stalled() {
            return Err(Code::InProgress.error("a write to the log does not end").into());
        }
        let request = Request {
            name: Some("health".into()),
            timeout_ms: Some(CHECK_TIMEOUT_MS),
            max_attempts: Some(1),
            ..Request::default()
        };
        let options = Options::of(&request, &coordinator.settings.get())?;
        let reply = one_shot(&coordinator.context, coordinator.tasks.admit_uncounted()?, TouchAll, options, None)
            .await?
            .committed;
        if let Some(shard) = reply.pending_shards.first() {
            let error = Code::ShardUnavailable.error("the shard did not confirm its commit").on(shard);
            return Err(Failure { id: Some(reply.id), state: Some(State::Committed), attempts: None, error });
        }
        Ok(DeepCheck {
            id: reply.id,
            state: State::Committed,
            shards: reply.shards,
            duration_ms: start.elapsed().as_micros() as f64 / 1e3,
        })
    }
}
