//! What became of a transaction.

use crate::error::{Code, Error, Result};
use crate::ids::{Serial, ShardId, TransactionId};
use crate::log::History;
use crate::log::Log;
use crate::nodes::Nodes;
use crate::nodes::Question;
use crate::protocol::{State, Vote};
use crate::shards::{Rank, Shards};
use crate::transactions::context::Context;
use crate::transactions::groups::GROUP_NAME;
use crate::transactions::in_flight::{InFlight, Running};
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// Records read at once when looking for those that match.
const SCAN_PAGE: usize = 1000;

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Transaction")]
pub struct Status {
    pub id: TransactionId,
    pub state: State,
    pub shards: Vec<ShardId>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending_shards: Vec<ShardId>,
    pub votes: BTreeMap<ShardId, Vote>,
    pub started_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    /// The transaction in which it ran and committed, together with others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commit_group: Option<TransactionId>,
    /// The same as `commit_group`, under the name that earlier releases used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub convoy: Option<TransactionId>,
}

pub struct Selection {
    pub state: Option<State>,
    pub shard: Option<ShardId>,
    pub name: Option<String>,
    /// Only those that do, or do not, await recovery on some shard.
    pub pending: Option<bool>,
    /// Only transactions older than this one.
    pub before: Option<TransactionId>,
    pub limit: usize,
}

#[derive(Serialize, Deserialize)]
struct AllRunning;

impl Question for AllRunning {
    const NAME: &str = "running";
    type Answer = Vec<History>;
}

impl Status {
    pub fn new(history: History, unfinished: &[(ShardId, Serial)]) -> Self {
        let serial = history.deciding_serial();
        let History { id, state, votes, finished_at, error, commit_group, .. } = history;
        let pending_shards =
            unfinished.iter().filter(|(_, of)| *of == serial).map(|(shard, _)| shard.clone()).collect();
        Self {
            started_at: id.serial().time(),
            id,
            state,
            shards: votes.keys().cloned().collect(),
            pending_shards,
            votes,
            finished_at,
            error,
            convoy: commit_group.clone(),
            commit_group,
        }
    }
}

/// Tells what became of transactions, and aborts one for an operator.
pub struct Inspector {
    pub(super) log: Arc<Log>,
    pub(super) nodes: Arc<Nodes>,
    pub(super) shards: Arc<Shards>,
    pub(super) in_flight: Arc<InFlight>,
}

impl Inspector {
    pub fn new(context: &Context) -> Arc<Self> {
        let own = Arc::new(Self {
            log: context.log.clone(),
            nodes: context.nodes.clone(),
            shards: context.shards.clone(),
            in_flight: context.in_flight.clone(),
        });
        own.answer_about_running();
        own
    }

    fn answer_about_running(self: &Arc<Self>) {
        self.nodes.answer(self, async |own, AllRunning| Ok(own.shown(own.in_flight.all())));
    }

    /// What is left to recovery. A live transaction's decision stays in the log a moment after its commit.
    pub async fn left_to_recovery(&self) -> Result<Vec<(ShardId, Serial)>> {
        let live = self.in_flight.serials();
        let mut unfinished = self.log.unfinished().await?;
        unfinished.retain(|(shard, serial)| {
            let is_live = live.contains(serial) || self.nodes.is_other_member(serial.node());
            !is_live || self.shards.get(shard).is_ok_and(|shard| !shard.gate.is_open())
        });
        Ok(unfinished)
    }

    /// Gives the histories of running transactions. One that has not begun to end also lists the shards on which it
    /// holds or awaits a connection.
    fn shown(&self, running: Vec<Running>) -> Vec<History> {
        let mut claimed = BTreeMap::<Rank, BTreeSet<&ShardId>>::new();
        for shard in self.shards.iter().filter(|_| running.iter().any(|one| !one.is_sealed)) {
            shard
                .occupancy
                .claims()
                .values()
                .for_each(|claim| _ = claimed.entry(claim.rank).or_default().insert(&shard.id));
        }
        let show = |Running { mut history, rank, is_sealed, .. }| {
            for shard in claimed.remove(&rank).into_iter().flatten().filter(|_| !is_sealed) {
                history.votes.entry(shard.clone()).or_insert(Vote::Pending);
            }
            history
        };
        running.into_iter().map(show).collect()
    }

    /// The ids of the transactions that have no outcome yet, oldest first.
    pub fn active(&self) -> Vec<TransactionId> {
        let histories = self.in_flight.all().into_iter().map(|running| running.history);
        histories.filter(|history| history.finished_at.is_none()).map(|history| history.id).collect()
    }

    pub async fn status(&self, id: &TransactionId) -> Result<Status> {
        Ok(Status::new(self.history(id).await?, &self.left_to_recovery().await?))
    }

    pub async fn history(&self, id: &TransactionId) -> Result<History> {
        let unswept = || self.shards.iter().filter(|shard| !shard.gate.was_swept());
        // The transaction's node may have just departed.
        if !self.nodes.is_lone() && self.log.history(&id.serial()).await?.is_none() {
            futures_util::future::join_all(unswept().map(|shard| shard.gate.pass())).await;
        }
        let unswept = unswept().next();
        // Memory is read before the log, since a transaction leaves memory only once the log has it.
        let history = match self.in_flight.get(&id.serial()) {
            Some(live) => self.shown(vec![live]).pop(),
            None => self.log.history(&id.serial()).await?,
        };
        match (history.filter(|history| history.id == *id), unswept) {
            (Some(history), _) => Ok(history),
            (None, Some(shard)) => Err(Code::ShardUnavailable
                .error("a shard that may hold this transaction's only record is unavailable")
                .on(&shard.id)),
            (None, None) => Err(Code::NotFound.error(format!("{id} is unknown, or older than the kept history"))),
        }
    }

    /// Lists the selected transactions, newest first.
    pub async fn list(&self, selection: &Selection) -> Result<Vec<Status>> {
        let start = selection.before.as_ref().map(TransactionId::serial);
        let unfinished = self.left_to_recovery().await?;
        let pending = BTreeSet::from_iter(unfinished.iter().map(|(_, serial)| serial));
        let matches = |history: &History| {
            selection.state.is_none_or(|state| state == history.state)
                && selection.name.as_ref().is_none_or(|name| {
                    name == history.id.name() || (name == "commit_group" && history.id.name() == GROUP_NAME)
                })
                && selection.pending.is_none_or(|wanted| match wanted {
                    // A commit group stands for its members.
                    true => pending.contains(&history.id.serial()),
                    false => !pending.contains(&history.deciding_serial()),
                })
                && selection.shard.as_ref().is_none_or(|shard| history.votes.contains_key(shard))
        };
        let elsewhere = self.nodes.ask_all(&AllRunning).await?.concat();
        let live =
            self.shown(self.in_flight.all()).into_iter().chain(elsewhere).map(|history| (history.id.serial(), history));
        let live: BTreeMap<_, _> =
            live.filter(|(serial, _)| start.as_ref().is_none_or(|start| serial < start)).collect();

        let (mut found, mut before) = (BTreeMap::new(), start);
        // The log has only outcomes.
        let may_be_logged =
            matches!(selection.state, None | Some(State::Committed | State::RolledBack | State::InDoubt));
        let is_exhausted = |before: &Option<Serial>| {
            selection.pending == Some(true)
                && pending.first().is_none_or(|oldest| before.as_ref().is_some_and(|before| before <= oldest))
        };
        while may_be_logged && found.len() < selection.limit && !is_exhausted(&before) {
            let page = self.log.history_before(before.as_ref(), SCAN_PAGE).await?;
            let Some(last) = page.last() else { break };
            before = Some(last.id.serial());
            let logged = page.into_iter().filter(matches).map(|history| (history.id.serial(), history));
            found.extend(logged.filter(|(serial, _)| !live.contains_key(serial)));
        }
        found.extend(live.into_iter().filter(|(_, history)| matches(history)));
        Ok(found.into_values().rev().take(selection.limit).map(|history| Status::new(history, &unfinished)).collect())
    }
}
