//! An interactive transaction's shards, and the statements that it runs on them.

use super::savepoints::Savepoints;
use crate::engine::Isolation;
use crate::envelope::Origin;
use crate::error::{Class, Code, Error, Result};
use crate::ids::{ShardId, TransactionId};
use crate::protocol::Vote;
use crate::routing::TableLocks;
use crate::shards::{Budget, Outcome, Role, Shard};
use crate::transactions::open::{self, Branches, Needed, Opener};
use crate::transactions::options::Options;
use crate::transactions::outbox::Outbox;
use crate::transactions::request::Operation;
use crate::transactions::{Coordinator, execute};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub struct Participants<'a> {
    coordinator: &'a Coordinator,
    id: TransactionId,
    pub opener: Opener,
    read_only: bool,
    /// Every shard that it has used or named.
    pub enlisted: BTreeSet<ShardId>,
    /// Without a cut, a shard that it only reads has a branch for one call at a time.
    pub branches: Branches,
    /// The rest of its cut.
    pub spare: Branches,
    /// Why a shard is not in its cut.
    missed: BTreeMap<ShardId, Error>,
    pub savepoints: Savepoints,
    pub outbox: Outbox,
    pub table_locks: TableLocks,
    origin: Origin,
    /// It has given up a branch of its cut, and has no checked one in its place.
    has_gap: bool,
}

impl<'a> Participants<'a> {
    pub fn new(coordinator: &'a Coordinator, id: TransactionId, options: &Options) -> Self {
        // A database's default might give each shard a snapshot from another moment.
        let opener = Opener::new(options.isolation.or(Some(Isolation::ReadCommitted)));
        let (enlisted, branches, spare, missed, savepoints) = Default::default();
        Self {
            coordinator,
            outbox: Outbox::default(),
            table_locks: TableLocks::default(),
            origin: Origin::root(&id, options.trace.clone()),
            id,
            opener,
            read_only: options.read_only,
            enlisted,
            branches,
            spare,
            missed,
            savepoints,
            has_gap: false,
        }
    }

    /// Whether a rollback to a savepoint would leave it sound.
    pub fn is_intact(&self) -> bool {
        !self.has_gap && !self.branches.values().any(|open| open.branch.is_interrupted())
    }

    fn has_cut(&self) -> bool {
        self.read_only || self.opener.needs_cut()
    }

    pub fn votes(&self) -> BTreeMap<ShardId, Vote> {
        let writes = |shard| self.branches.get(shard).is_some_and(|open| open.writes);
        self.enlisted
            .iter()
            .map(|shard| (shard.clone(), if writes(shard) { Vote::Pending } else { Vote::ReadOnly }))
            .collect()
    }

    /// A cut must have every shard from the start. One that is down fails only the statements that need it.
    pub async fn begin(&mut self, named: &[Arc<Shard>]) -> Result<()> {
        if !self.has_cut() {
            return self.enlist(named).await;
        }
        self.table_locks.pin(&self.coordinator.router.placements.moving()).await?;
        for shard in self.coordinator.shards.iter() {
            let is_named = named.iter().any(|named| named.id == shard.id);
            let may_write = !self.read_only && (is_named || !shard.has_one_writer());
            let (role, mut needed) =
                (if may_write { Role::Undecided(&self.id) } else { Role::Reader }, Needed::default());
            needed.add(shard, false);
            match self.opener.begin(&needed, |_, _| role, &mut self.spare).await {
                Err(error) if error.code.class() == Class::Unavailable => {
                    drop(self.missed.insert(shard.id.clone(), error))
                }
                begun => drop(begun?),
            }
        }
        self.missed.extend(self.coordinator.cuts.take(&mut self.spare, |_| true).await);
        open::abandon(self.spare.extract_if(.., |shard, _| self.missed.contains_key(shard)).collect()).await;
        self.enlist(named).await
    }

    pub async fn enlist(&mut self, named: &[Arc<Shard>]) -> Result<()> {
        let mut needed = Needed::default();
        named.iter().for_each(|shard| needed.add(shard, false));
        self.reach(&needed, true).await
    }

    /// Gives each needed shard a branch. With `all_may_write`, each is one that can write.
    async fn reach(&mut self, needed: &Needed, all_may_write: bool) -> Result<()> {
        let may_write = |shard: &ShardId| !self.read_only && (all_may_write || needed.writes(shard));
        let (mut fresh, mut upgraded) = (Needed::default(), Vec::new());
        for (id, (shard, _)) in &needed.0 {
            if let Some(error) = self.missed.get(id) {
                return Err(error.clone().context("the shard was unavailable when the transaction took its snapshot"));
            }
            self.enlisted.insert(id.clone());
            self.branches.extend(self.spare.remove_entry(id));
            if may_write(id) && self.branches.get(id).is_some_and(|open| open.branch.is_reader()) {
                let reader = self.branches.remove(id).expect("it has just been found");
                upgraded.push((id, reader.cut));
                self.has_gap = true;
                self.savepoints.forget(id);
                reader.branch.rollback().await;
            }
            if !self.branches.contains_key(id) {
                fresh.add(shard, false);
            }
        }
        let role = |shard: &Shard, _| if may_write(&shard.id) { Role::Undecided(&self.id) } else { Role::Reader };
        self.opener.begin(&fresh, role, &mut self.branches).await?;
        for (shard, cut) in upgraded {
            // The writer sees the latest rows. A serializable transaction has read none here before.
            if !self.opener.is_serializable() {
                self.coordinator.cuts.check_unchanged(shard, cut).await?;
            }
            self.branches.entry(shard.clone()).and_modify(|open| open.cut = cut);
        }
        self.has_gap = false;
        if self.has_cut() { Ok(()) } else { self.coordinator.cut_readers(&mut self.branches).await }
    }

    pub async fn execute(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        let outcomes = self.plan_and_run(operations).await;
        if !self.has_cut() {
            open::release_readers(&mut self.branches).await;
        }
        outcomes
    }

    async fn plan_and_run(&mut self, operations: &[Operation]) -> Result<Vec<Outcome>> {
        let steps = self
            .coordinator
            .plan(operations, self.branches.keys().cloned().collect(), self.read_only, &mut self.table_locks)
            .await?;
        // Such a branch has passed the gate before a move's commit was left to recovery.
        if self.table_locks.has_met_a_move
            && let Some((shard, _)) = self.branches.iter().find(|(_, open)| !open.branch.shard.gate.is_open())
        {
            return Err(Code::Conflict.error("the shard is finishing committed transactions").on(shard));
        }
        self.outbox.note(self.coordinator, operations, &steps, &self.origin)?;
        let needed = execute::needed(&steps);
        self.reach(&needed, self.opener.is_serializable()).await?;
        self.opener.count_reads_as_writes(&mut self.branches);
        let has_cut = self.has_cut();
        for (shard, open) in self.branches.iter_mut().filter(|(shard, _)| needed.0.contains_key(*shard)) {
            if has_cut || !open.branch.is_reader() {
                self.savepoints.cover(open).await?;
            }
            open.writes |=
                needed.writes(shard) || (!open.branch.is_reader() && execute::may_hide_writes(&steps, shard));
        }
        let budget = Budget::new(self.coordinator.limits.result_bytes);
        let outcomes = self.coordinator.execute(&steps, &mut self.branches, &budget).await?;
        self.coordinator.check_isolation(self.opener, &needed, &mut self.branches).await.map(|()| outcomes)
    }

    /// The last step before the commit.
    pub async fn finish(&mut self) -> Result<()> {
        let mut needed = Needed::default();
        self.outbox.place(self.coordinator).await?;
        self.outbox.add_shards_to(&mut needed);
        if !needed.0.is_empty() {
            self.reach(&needed, true).await?;
            self.branches.iter_mut().for_each(|(shard, open)| open.writes |= needed.writes(shard));
        }
        open::decide_roles(&mut self.branches, &self.id, None).await?;
        self.outbox.store(&mut self.branches).await
    }
}
