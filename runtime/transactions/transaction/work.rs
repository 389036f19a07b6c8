//! What a transaction does between its beginning and its end.

use super::Transaction;
use crate::envelope::Origin;
use crate::error::{Code, Result};
use crate::executor::{Needed, Operation, Step, level_for_inputs, may_hide_writes, needed};
use crate::log::KeptReply;
use crate::shards::{Branch, Budget, Marker, Outcome, Rank, Shard, lend};
use crate::transactions::groups::{Admitted, Candidate, GroupKind, shards_to_share};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// These calls serve a transaction whose statements come a few at a time. It may take shards out of order, and the
/// caller must bound its time.
impl Transaction {
    /// Plans and runs operations, and opens the branches that they need. After an error or a cancellation, the
    /// transaction can only roll back, wholly or to a savepoint.
    pub async fn execute(&mut self, operations: &[Operation], budget: &Budget) -> Result<Vec<Outcome>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        // This failure stays in place if the call is cancelled.
        self.failure = Some(Code::Cancelled.error("a statement was cut short"));
        let outcomes = Box::pin(self.plan_and_run(operations, budget)).await;
        if !self.participants.keeps_snapshot() {
            self.participants.release_readers().await;
        }
        self.failure = outcomes.as_ref().err().cloned();
        outcomes
    }

    async fn plan_and_run(&mut self, operations: &[Operation], budget: &Budget) -> Result<Vec<Outcome>> {
        let (has_records, may_share) = (self.settings.has_records, self.settings.group_size > 1);
        if has_records && !may_share {
            self.pin().await?;
        }
        if may_share && (self.is_in_group() || !self.participants.branches.is_empty()) {
            return Err(Code::Internal.error("a transaction that may share its commit has a second list of statements"));
        }
        let steps = self.plan(operations).await?;
        // A branch on a shard whose gate is closed may have opened before a move's commit was left to recovery.
        if self.table_locks.has_met_a_move
            && let Some((shard, _)) =
                self.participants.branches.iter().find(|(_, open)| !open.branch.shard.gate.is_open())
        {
            return Err(Code::Conflict.error("the shard is finishing committed transactions").on(shard));
        }
        self.note_events(operations, &steps)?;
        if let Some(outcomes) = self.join_group(&steps, None).await {
            return Ok(outcomes);
        }
        let (mut needed, mut all_may_write) = (needed(&steps), self.participants.opener.is_serializable());
        if has_records {
            needed.0.iter_mut().for_each(|(shard, (_, writes))| *writes |= may_hide_writes(&steps, shard));
            all_may_write = !self.participants.reads_several(&needed)?;
        }
        let reached = self.reach(&needed, all_may_write).await;
        if reached.is_err() && has_records {
            self.participants.count_writes(&needed);
        }
        reached?;
        let Self { participants, savepoints, .. } = self;
        participants.opener.count_reads_as_writes(&mut participants.branches);
        let keeps_readers = participants.keeps_snapshot();
        for (shard, open) in participants.branches.iter_mut().filter(|(shard, _)| needed.0.contains_key(*shard)) {
            if keeps_readers || !open.branch.is_reader() {
                savepoints.cover(open).await?;
            }
            open.writes |= needed.writes(shard) || (!open.branch.is_reader() && may_hide_writes(&steps, shard));
            if !open.writes && !open.branch.is_reader() && !std::mem::replace(&mut open.is_watched, true) {
                open.branch.watch_writes().await?;
            }
        }
        let outcomes = self.run(&steps, budget).await?;
        self.check_isolation(&needed).await.map(|()| outcomes)
    }

    async fn reach(&mut self, needed: &Needed, all_may_write: bool) -> Result<()> {
        let (id, start) = (self.id().clone(), self.participants.branches.is_empty().then(Instant::now));
        self.participants.reach(&self.context, &id, needed, all_may_write, &mut self.savepoints).await?;
        self.slot.iter().zip(start).for_each(|(slot, start)| slot.observe(start.elapsed()));
        Ok(())
    }

    /// Makes rebalancing wait from now on. A branch may keep one snapshot for all its statements, and would miss a move.
    async fn pin(&mut self) -> Result<()> {
        self.table_locks.pin(&self.context.router.placements.moving()).await
    }

    /// Takes its snapshot now, if its level calls for one, and opens branches that can write on these shards.
    pub async fn start_on(&mut self, named: &Needed) -> Result<()> {
        if self.participants.keeps_snapshot() {
            self.pin().await?;
            let id = self.id().clone();
            self.participants.snapshot_every_shard(&self.context, &id, named).await?;
        }
        self.enlist(named).await
    }

    /// Opens branches that can write. Those that `needed` says write will take part in the commit.
    pub async fn enlist(&mut self, needed: &Needed) -> Result<()> {
        let reached = self.reach(needed, true).await;
        // If only some have begun, those are still writers, and so the rollback gets its record.
        self.participants.count_writes(needed);
        reached
    }

    /// Gives a branch for statements of the runtime's own.
    pub async fn branch(&mut self, shard: &Arc<Shard>, writes: bool) -> Result<&mut Branch> {
        self.enlist(&Needed::of([shard], writes)).await?;
        let open = self.participants.branches.get_mut(&shard.id);
        open.map(|open| &mut open.branch).ok_or_else(|| Code::Internal.error("a branch is missing"))
    }

    /// Prepares the transaction for several callers, who take their locks in no fixed order, so it loses any deadlock.
    /// It opens these shards now, in order. Call this before anything else.
    pub async fn share(&mut self, shards: &[Arc<Shard>]) -> Result<()> {
        self.participants.opener.rank = Rank::yielding();
        self.pin().await?;
        self.enlist(&Needed::of(shards, false)).await
    }

    /// Says what causes the next events. They are placed as if the statements that follow were alone.
    pub async fn next_caller(&mut self, origin: Origin) -> Result<()> {
        self.settings.origin = Some(origin);
        self.participants.hand_over();
        self.outbox.place(&self.context).await
    }

    pub fn savepoint(&mut self, name: &str) {
        self.savepoints.create(name, self.outbox.mark());
    }

    pub async fn release_savepoint(&mut self, name: &str) -> Result<()> {
        self.savepoints.release(name, &mut self.participants.branches).await
    }

    pub async fn roll_back_to(&mut self, name: &str) -> Result<()> {
        let undone = self.savepoints.roll_back_to(name, &mut self.participants.branches).await;
        self.outbox.roll_back_to(undone.map_err(|error| error.context("the shard has ended its whole branch"))?);
        self.failure = None;
        Ok(())
    }

    /// Says whether a rollback to a savepoint could still save it.
    pub fn can_be_saved(&self) -> bool {
        !self.savepoints.is_empty() && self.participants.is_intact()
    }
}

/// The steps that [`Transaction::execute`] is made of, for a transaction that knows all its work in advance.
impl Transaction {
    /// Plans the operations. The plans stay valid until the transaction ends.
    pub async fn plan(&mut self, operations: &[Operation]) -> Result<Arc<[Step]>> {
        let in_use = self.participants.branches.keys().cloned().collect();
        Ok(self.context.executor.plan(operations, in_use, self.settings.read_only, &mut self.table_locks).await?.into())
    }

    /// Runs a statement after the transaction has changed the schema, on branches that are open. It is planned on those, since
    /// no other connection would see the changes. This must be the transaction's last call if it fails or is cancelled.
    pub async fn execute_after_ddl(&mut self, operation: Operation, budget: &Budget) -> Result<Vec<Outcome>> {
        let branches = &mut self.participants.branches;
        let leases = branches.iter_mut().filter_map(|(id, open)| Some((id.clone(), open.branch.lend()?))).collect();
        let (executor, operations) = (self.context.executor.clone(), [operation]);
        let (steps, leases) = lend(leases, Box::pin(self.plan(&operations))).await;
        for (id, lease) in leases {
            self.participants.branches.entry(id).and_modify(|open| open.branch.take_back(lease));
        }
        let steps = steps?;
        self.enlist(&needed(&steps)).await?;
        executor.execute(&steps, &mut self.participants.branches, budget).await
    }

    /// Takes in the events among these operations, and the shards that their steps use.
    fn note_events(&mut self, operations: &[Operation], steps: &[Step]) -> Result<()> {
        let origin = match self.settings.origin.take() {
            Some(origin) => origin,
            None => Origin::root(self.id().clone(), self.settings.trace.clone()),
        };
        self.outbox.note(&self.context, operations, steps, self.settings.origin.insert(origin))
    }

    /// Gives the shards that these steps and their events need, if no other operation follows. A transaction that has named
    /// no level gets a snapshot if a write's inputs need one.
    pub async fn needs(&mut self, operations: &[Operation], steps: &[Step]) -> Result<Needed> {
        let (mut needed, opener) = (needed(steps), &mut self.participants.opener);
        opener.isolation = opener.isolation.or_else(|| level_for_inputs(steps));
        if operations.iter().any(|operation| operation.publish.is_some()) {
            self.note_events(operations, steps)?;
            self.outbox.place(&self.context).await?;
            self.outbox.add_shards_to(&mut needed);
        }
        Ok(needed)
    }

    /// Opens every branch that it will have. It gives the shard on which its idempotency key has already been
    /// committed, if there is one.
    pub async fn open_all(&mut self, needed: &Needed) -> Result<Option<Arc<Shard>>> {
        if !needed.0.values().any(|(_, writes)| *writes) {
            return self.participants.open_readers(&self.context, needed).await.map(|()| None);
        }
        let (id, start) = (self.id().clone(), Instant::now());
        let taken_on = self.participants.open_all(&self.context, needed, &id, self.settings.key.as_ref()).await?;
        self.slot.iter().for_each(|slot| slot.observe(start.elapsed()));
        Ok(taken_on)
    }

    /// Runs steps on branches that are open.
    pub async fn run(&mut self, steps: &[Step], budget: &Budget) -> Result<Vec<Outcome>> {
        self.context.executor.execute(steps, &mut self.participants.branches, budget).await
    }

    /// Makes the checks of its level that the engines do not. Call it once the statements hold their locks.
    pub async fn check_isolation(&mut self, needed: &Needed) -> Result<()> {
        self.participants.check_isolation(&self.context, needed).await
    }

    /// How long a member may wait for its group, and a group for its connections. The breaker cannot see who waits in a
    /// group's queue.
    pub fn group_patience(&self) -> Duration {
        self.context.settings.get().breaker_timeout / 2
    }

    /// Offers its only steps to a commit group, and gives their results if they have run in one. It must then end by
    /// [`Self::commit_in_group`]. If this is cancelled, nothing of the steps commits.
    pub async fn join_group(&mut self, steps: &Arc<[Step]>, deadline: Option<Instant>) -> Option<Vec<Outcome>> {
        let group_size = self.settings.group_size;
        let shards = (group_size > 1).then(|| shards_to_share(steps))??;
        let kind = if self.settings.has_records { GroupKind::SagaSteps } else { GroupKind::OneShots };
        let is_local = kind == GroupKind::OneShots && shards.len() == 1;
        let marker = is_local.then(|| Marker { id: self.id().clone(), key: self.settings.key.clone(), local: true });
        let candidate = Candidate { kind, steps: steps.clone(), marker, group_size, deadline };
        match self.context.groups.join(shards, candidate).await {
            Admitted::Alone(slot) => {
                self.slot = slot;
                None
            }
            Admitted::InGroup(outcomes, membership) => {
                self.membership = Some(membership);
                Some(outcomes)
            }
        }
    }

    /// Does all that must precede the commit: it finds the writers, gives them their roles, and stores the events, whose keys'
    /// locks come last. [`Self::end`] calls this if the caller has not, but only here may it be cancelled.
    pub async fn finish(&mut self) -> Result<()> {
        self.participants.find_hidden_writes().await?;
        let mut needed = Needed::default();
        self.outbox.place(&self.context).await?;
        self.outbox.add_shards_to(&mut needed);
        needed.0.retain(|shard, _| !self.participants.branches.get(shard).is_some_and(|open| open.writes));
        if !needed.0.is_empty() {
            self.enlist(&needed).await?;
        }
        if let Some(entry) = &self.entry {
            self.participants.decide_roles(&entry.id, None).await?;
        }
        self.outbox.store(&mut self.participants.branches).await?;
        self.is_finished = true;
        Ok(())
    }

    /// Makes this reply commit with its idempotency key. Call it after [`Self::finish`].
    pub async fn keep_reply(&mut self, kept: KeptReply) -> Result<()> {
        let mut writers = self.participants.branches.values_mut().filter(|open| open.writes);
        if let (Some(key), Some(only), None) = (&self.settings.key, writers.next(), writers.next()) {
            let update = only.branch.shard.markers.store_reply(key, &kept.to_bytes());
            only.branch.run(&update, &Budget::for_own_use()).await?;
        }
        self.kept = Some(kept);
        Ok(())
    }
}
