//! Queries that stand alone. Their transactions are never listed, and leave no record.

use super::Transaction;
use crate::error::{Code, Result};
use crate::executor::{Needed, OpenBranch, Operation, Outlet, needed};
use crate::ids::ShardId;
use crate::routing::{Combine, Plan, TableLocks};
use crate::shards::{Budget, Outcome, Role};
use crate::transactions::event_tables::events_seen;
use std::collections::{BTreeMap, BTreeSet};
use tokio::sync::oneshot;

/// The most events without a position that one shard may have, for [`EventsSeen::waiting`].
const MAX_WAITING_EVENTS: usize = 5000;

/// The events whose transactions a snapshot includes.
#[derive(Default)]
pub struct EventsSeen {
    pub through: BTreeMap<ShardId, u64>,
    /// The ids of those that had no position yet.
    pub waiting: BTreeSet<String>,
}

impl Transaction {
    /// Runs its only statement. Afterwards it is to be discarded.
    pub async fn query(&mut self, operation: &[Operation; 1]) -> Result<Outcome> {
        let steps = self.plan(operation).await?;
        let needed = needed(&steps);
        if let [(shard, _)] = Vec::from_iter(needed.0.values())[..] {
            // The query's BEGIN, statement and end go to the shard as one batch.
            let branch = self.participants.opener.reserve(shard, Role::Reader).await?;
            self.branches()
                .insert(shard.id.clone(), OpenBranch { is_last_use: true, ..OpenBranch::new(branch, false) });
        } else {
            self.participants.open_readers(&self.context, &needed).await?;
            // The table locks can go, because no later move of rows shows in the snapshot.
            self.table_locks = TableLocks::default();
        }
        let budget = Budget::new(self.context.limits.result_bytes);
        Ok(self.run(&steps, &budget).await?.pop().unwrap_or_default())
    }

    /// Gives each target a connection, in table mode too, since all are read at once.
    async fn open_each(&mut self, plan: &Plan) -> Result<()> {
        let mut by_database = Vec::from_iter(&plan.targets);
        by_database.sort_by_key(|target| &target.shard.id);
        for targets in by_database.chunk_by(|one, other| one.shard.id == other.shard.id) {
            let (shard, count) = (&targets[0].shard, targets.len());
            if count > shard.connections.pool_size(false) {
                let message =
                    format!("a sorted stream over these {count} shards needs `max_connections` of at least {count}");
                return Err(Code::LimitExceeded.error(message).on(&shard.id));
            }
            for target in targets {
                let mut branch = self.participants.opener.reserve(shard, Role::Reader).await?;
                branch.begin().await?;
                self.branches().insert(target.id.clone(), OpenBranch::new(branch, false));
            }
        }
        self.participants.align_readers(&self.context).await
    }

    /// Runs its only statement, and sends the rows to `outlet`. Before the first of them, it tells `seen` which events
    /// their snapshot includes. Afterwards it is to be discarded.
    pub async fn stream(
        &mut self,
        operation: Operation,
        seen: Option<oneshot::Sender<EventsSeen>>,
        outlet: &Outlet,
    ) -> Result<()> {
        let steps = self.plan(&[operation]).await?;
        let interleaves =
            matches!(steps[0].plan.combine, Combine::Sort(_)) && !steps[0].runs_by_itself() && seen.is_none();
        if interleaves {
            self.open_each(&steps[0].plan).await?;
        } else {
            // A row's event may be on any shard that its transaction wrote.
            let needed = if seen.is_some() { Needed::of(self.context.shards.iter(), false) } else { needed(&steps) };
            self.participants.open_readers(&self.context, &needed).await?;
        }
        if let [only] = &mut Vec::from_iter(self.branches().values_mut())[..] {
            only.branch.snapshot().await?;
        }
        // The table locks can go, because no later move of rows shows in the snapshot.
        self.table_locks = TableLocks::default();
        if let Some(answer) = seen {
            let mut seen = EventsSeen::default();
            for (shard, open) in self.branches() {
                let (head, waiting) = events_seen(&mut open.branch, MAX_WAITING_EVENTS).await?;
                seen.through.insert(shard.clone(), head);
                seen.waiting.extend(waiting);
            }
            let _ = answer.send(seen);
        }
        self.context.executor.stream(&steps[0], interleaves, &mut self.participants.branches, outlet).await
    }
}
