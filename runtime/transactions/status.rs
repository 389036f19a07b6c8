//! What became of a transaction.

use super::Coordinator;
use crate::error::{Code, Error, Result};
use crate::ids::{Serial, ShardId, TransactionId};
use crate::log::History;
use crate::protocol::{State, Vote};
use chrono::{DateTime, Utc};
use serde::Serialize;
use std::collections::BTreeMap;

/// Records read at once when looking for those that match.
const SCAN_PAGE: usize = 1000;

#[derive(Serialize)]
pub struct Status {
    pub id: TransactionId,
    pub state: State,
    pub shards: Vec<ShardId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending_shards: Vec<ShardId>,
    pub votes: BTreeMap<ShardId, Vote>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

pub struct Selection {
    pub state: Option<State>,
    pub shard: Option<ShardId>,
    /// Only transactions older than this one.
    pub before: Option<TransactionId>,
    pub limit: usize,
}

impl Status {
    fn new(history: History, unfinished: &[(ShardId, Serial)]) -> Self {
        let History { id, state, votes, finished_at, error } = history;
        let serial = id.serial();
        let pending_shards =
            unfinished.iter().filter(|(_, of)| *of == serial).map(|(shard, _)| shard.clone()).collect();
        Self { id, state, shards: votes.keys().cloned().collect(), pending_shards, votes, finished_at, error }
    }
}

impl Coordinator {
    /// What is left to recovery. A live transaction's decision stays in the log a moment after its commit.
    async fn left_to_recovery(&self) -> Result<Vec<(ShardId, Serial)>> {
        let live = self.in_flight.serials();
        let mut unfinished = self.log.unfinished().await?;
        unfinished.retain(|(shard, serial)| {
            !live.contains(serial) || self.shards.get(shard).is_ok_and(|shard| !shard.gate.is_open())
        });
        Ok(unfinished)
    }

    pub async fn status(&self, id: &TransactionId) -> Result<Status> {
        let unswept = self.shards.iter().find(|shard| !shard.gate.was_swept());
        // In this order, since a transaction leaves memory only once the log has it.
        let history = match self.in_flight.get(&id.serial()) {
            Some(live) => Some(live),
            None => self.log.history(&id.serial()).await?,
        };
        match (history.filter(|history| history.id == *id), unswept) {
            (Some(history), _) => Ok(Status::new(history, &self.left_to_recovery().await?)),
            (None, Some(shard)) => Err(Code::ShardUnavailable
                .error("a shard that may hold this transaction's only record is unavailable")
                .on(&shard.id)),
            (None, None) => Err(Code::NotFound.error(format!("{id} is unknown, or older than the kept history"))),
        }
    }

    /// Newest first.
    pub async fn list(&self, selection: &Selection) -> Result<Vec<Status>> {
        let start = selection.before.as_ref().map(TransactionId::serial);
        let matches = |history: &History| {
            selection.state.is_none_or(|state| state == history.state)
                && selection.shard.as_ref().is_none_or(|shard| history.votes.contains_key(shard))
        };
        let live = self.in_flight.all().into_iter().map(|history| (history.id.serial(), history));
        let live: BTreeMap<_, _> =
            live.filter(|(serial, _)| start.as_ref().is_none_or(|start| serial < start)).collect();

        let (mut found, mut before) = (BTreeMap::new(), start);
        while found.len() < selection.limit {
            let page = self.log.history_before(before.as_ref(), SCAN_PAGE).await?;
            let Some(last) = page.last() else { break };
            before = Some(last.id.serial());
            let logged = page.into_iter().filter(matches).map(|history| (history.id.serial(), history));
            found.extend(logged.filter(|(serial, _)| !live.contains_key(serial)));
        }
        found.extend(live.into_iter().filter(|(_, history)| matches(history)));
        let unfinished = self.left_to_recovery().await?;
        Ok(found.into_values().rev().take(selection.limit).map(|history| Status::new(history, &unfinished)).collect())
    }

    /// The number of decisions that await a shard.
    pub async fn backlog(&self, shard: &ShardId) -> Result<usize> {
        Ok(self.left_to_recovery().await?.iter().filter(|(awaited, _)| awaited == shard).count())
    }
}
