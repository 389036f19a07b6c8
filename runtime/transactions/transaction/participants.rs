//! A transaction's shards, and the rules by which each gets its branch.

use super::opener::{Opener, abandon};
use super::savepoints::Savepoints;
use super::settings::Settings;
use crate::engine::Isolation;
use crate::error::{Class, Code, Error, Result};
use crate::executor::{Branches, Needed, OpenBranch};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::protocol::Vote;
use crate::shards::{Role, Shard};
use crate::transactions::context::Context;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub struct Participants {
    pub opener: Opener,
    read_only: bool,
    has_records: bool,
    pub branches: Branches,
    /// Every shard that it has used or named since it began, unless it has opened all at once.
    enlisted: BTreeSet<ShardId>,
    /// The branches of its snapshot that no statement has needed yet.
    pub spare: Branches,
    /// Why a shard is not in its snapshot.
    missed: BTreeMap<ShardId, Error>,
    /// The branches that only earlier callers within this transaction have needed.
    inherited: BTreeSet<ShardId>,
    /// The transaction has given up a branch of its snapshot, and has no checked one in its place.
    has_gap: bool,
}

/// Fails unless all the chosen branches take part.
async fn take_snapshot(context: &Context, branches: &mut Branches, is_chosen: fn(&OpenBranch) -> bool) -> Result<()> {
    Box::pin(context.snapshots.take(branches, is_chosen)).await.into_values().next().map_or(Ok(()), Err)
}

impl Participants {
    pub fn new(&Settings { rank, isolation, read_only, has_records, .. }: &Settings) -> Self {
        let (branches, enlisted, spare, missed, inherited, has_gap) = Default::default();
        let opener = Opener { rank, isolation };
        Self { opener, read_only, has_records, branches, enlisted, spare, missed, inherited, has_gap }
    }

    /// Says whether it keeps one snapshot from its beginning. Without one, a shard that it only reads has a branch for
    /// one call at a time.
    pub fn keeps_snapshot(&self) -> bool {
        self.read_only || self.opener.needs_snapshot()
    }

    /// Says whether a rollback to a savepoint would leave it sound.
    pub fn is_intact(&self) -> bool {
        !self.has_gap && !self.branches.values().any(|open| open.branch.is_interrupted())
    }

    pub fn has_writer(&self) -> bool {
        self.branches.values().any(|open| open.writes)
    }

    pub fn votes(&self) -> BTreeMap<ShardId, Vote> {
        let writes = |shard| self.branches.get(shard).is_some_and(|open| open.writes);
        let vote = |shard| if writes(shard) { Vote::Pending } else { Vote::ReadOnly };
        self.enlisted.iter().map(|shard| (shard.clone(), vote(shard))).collect()
    }

    /// The shards that it has read, and on which it has no branch any more.
    pub fn released(&self) -> Vec<ShardId> {
        self.enlisted.iter().filter(|shard| !self.branches.contains_key(*shard)).cloned().collect()
    }

    fn writer<'a>(has_records: bool, writers: usize, id: &'a TransactionId, key: Option<&'a Digest>) -> Role<'a> {
        if writers == 1 && !has_records { Role::OnlyWriter(id, key) } else { Role::OneOfWriters(id) }
    }

    /// Opens all the branches of a transaction that writes. The result is that of [`Opener::begin`].
    pub async fn open_all(
        &mut self,
        context: &Context,
        needed: &Needed,
        id: &TransactionId,
        key: Option<&Digest>,
    ) -> Result<Option<Arc<Shard>>> {
        let (opener, writers) = (self.opener, needed.0.values().filter(|(_, writes)| *writes).count());
        if !opener.needs_snapshot() {
            let writer = Self::writer(self.has_records, writers, id, key);
            let role = |_: &Shard, writes| if writes { writer } else { Role::Reader };
            let taken_on = opener.begin(needed, role, &mut self.branches).await?;
            return self.align_readers(context).await.map(|()| taken_on);
        }
        // The markers come last: inserting one would take a snapshot, and may wait for a lock.
        let role =
            |_: &Shard, writes| if writes || opener.is_serializable() { Role::Undecided(id) } else { Role::Reader };
        opener.begin(needed, role, &mut self.branches).await?;
        opener.count_reads_as_writes(&mut self.branches);
        take_snapshot(context, &mut self.branches, |_| true).await?;
        self.decide_roles(id, key).await
    }

    /// Opens all the branches of a transaction that only reads.
    pub async fn open_readers(&mut self, context: &Context, needed: &Needed) -> Result<()> {
        self.opener.begin(needed, |_, _| Role::Reader, &mut self.branches).await?;
        self.align_readers(context).await
    }

    /// Makes the branches that only read see one consistent snapshot.
    pub async fn align_readers(&mut self, context: &Context) -> Result<()> {
        if self.branches.values().filter(|open| open.branch.is_reader()).count() < 2 {
            return Ok(());
        }
        take_snapshot(context, &mut self.branches, |open| open.branch.is_reader()).await
    }

    /// Ends the branches that were opened to read for one call.
    pub async fn release_readers(&mut self) {
        abandon(self.branches.extract_if(.., |_, open| open.branch.is_reader()).collect()).await;
    }

    /// A snapshot for statements that are not known yet must have every shard from the start. One that is down fails
    /// only the statements that need it.
    pub async fn snapshot_every_shard(&mut self, context: &Context, id: &TransactionId, named: &Needed) -> Result<()> {
        for shard in context.shards.iter() {
            let may_write = !self.read_only && (named.0.contains_key(&shard.id) || !shard.has_one_writer());
            let role = if may_write { Role::Undecided(id) } else { Role::Reader };
            match self.opener.begin(&Needed::of([shard], false), |_, _| role, &mut self.spare).await {
                Err(error) if error.code.class() == Class::Unavailable => {
                    drop(self.missed.insert(shard.id.clone(), error))
                }
                begun => drop(begun?),
            }
        }
        self.missed.extend(context.snapshots.take(&mut self.spare, |_| true).await);
        abandon(self.spare.extract_if(.., |shard, _| self.missed.contains_key(shard)).collect()).await;
        Ok(())
    }

    /// Gives each needed shard a branch. With `all_may_write`, each is one that can write.
    pub async fn reach(
        &mut self,
        context: &Context,
        id: &TransactionId,
        needed: &Needed,
        all_may_write: bool,
        savepoints: &mut Savepoints,
    ) -> Result<()> {
        let may_write = |shard: &ShardId| !self.read_only && (all_may_write || needed.writes(shard));
        let (mut fresh, mut upgraded) = (Needed::default(), Vec::new());
        for (shard_id, (shard, _)) in &needed.0 {
            if let Some(error) = self.missed.get(shard_id) {
                return Err(error.clone().context("the shard was unavailable when the transaction took its snapshot"));
            }
            self.enlisted.insert(shard_id.clone());
            self.branches.extend(self.spare.remove_entry(shard_id));
            if may_write(shard_id) && self.branches.get(shard_id).is_some_and(|open| open.branch.is_reader()) {
                let reader = self.branches.remove(shard_id).expect("it has just been found");
                upgraded.push((shard_id, reader.snapshot));
                self.has_gap = true;
                savepoints.forget(shard_id);
                reader.branch.rollback().await;
            }
            if !self.branches.contains_key(shard_id) {
                fresh.add(shard, false);
            }
        }
        let role = |shard: &Shard, _| match may_write(&shard.id) {
            false => Role::Reader,
            true if self.has_records && needed.writes(&shard.id) => Role::OneOfWriters(id),
            // It is not known yet whether it will write, or whether it will be the only writer.
            true => Role::Undecided(id),
        };
        self.opener.begin(&fresh, role, &mut self.branches).await?;
        for (shard, snapshot) in upgraded {
            // The writer sees the latest rows. A serializable transaction has read none here before.
            if !self.opener.is_serializable() {
                context.snapshots.check_unchanged(shard, snapshot).await?;
            }
            self.branches.entry(shard.clone()).and_modify(|open| open.snapshot = snapshot);
        }
        self.has_gap = false;
        if self.keeps_snapshot() { Ok(()) } else { self.align_readers(context).await }
    }

    pub fn count_writes(&mut self, needed: &Needed) {
        self.branches.iter_mut().for_each(|(shard, open)| open.writes |= needed.writes(shard));
    }

    /// Marks the open branches as inherited from an earlier caller.
    pub fn hand_over(&mut self) {
        self.inherited = self.branches.keys().cloned().collect();
    }

    /// For a transaction with records, says whether these reads need branches of their own, for a consistent snapshot.
    pub fn reads_several(&mut self, needed: &Needed) -> Result<bool> {
        let read = needed.0.iter().filter(|(_, (_, writes))| !writes).map(|(shard, _)| shard);
        let (inherited, new): (Vec<_>, Vec<_>) = read
            .filter(|shard| !self.branches.contains_key(*shard) || self.inherited.contains(*shard))
            .partition(|shard| self.inherited.contains(*shard));
        // Nobody else commits on a shard on which a branch is the only writer.
        let is_still = new.is_empty() && inherited.iter().all(|shard| self.branches[*shard].branch.is_exclusive());
        if !inherited.is_empty() && !is_still && inherited.len() + new.len() > 1 {
            return Err(Code::Conflict
                .error("a read of several shards needs a snapshot of its own, and so cannot be part of a batch"));
        }
        self.inherited.retain(|shard| !needed.writes(shard));
        Ok(new.len() > 1)
    }

    /// Makes a writer of each branch that has written though no statement showed it. A function may have any name.
    pub async fn find_hidden_writes(&mut self) -> Result<()> {
        for open in self.branches.values_mut().filter(|open| open.is_watched && !open.writes) {
            open.writes = open.branch.has_written().await?;
        }
        Ok(())
    }

    /// Gives undecided writers their roles. The result is that of [`Opener::begin`].
    pub async fn decide_roles(&mut self, id: &TransactionId, key: Option<&Digest>) -> Result<Option<Arc<Shard>>> {
        let role = Self::writer(self.has_records, self.branches.values().filter(|open| open.writes).count(), id, key);
        for open in self.branches.values_mut().filter(|open| open.writes && open.branch.is_undecided) {
            if !open.branch.assume(role).await? {
                return Ok(Some(open.branch.shard.clone()));
            }
        }
        Ok(None)
    }

    /// Makes the checks that the engines do not. Call it after statements have run, when they hold their locks.
    pub async fn check_isolation(&mut self, context: &Context, needed: &Needed) -> Result<()> {
        let Self { opener, branches, .. } = self;
        let reads_snapshot = |open: &OpenBranch| open.branch.shard.engine.dialect().transactions.serializes_by_snapshot;
        let has_shown_snapshot = branches.values().any(|open| reads_snapshot(open) && open.has_shown);
        let must_be_unchanged = |(shard, open): &(&ShardId, &OpenBranch)| match opener.isolation {
            Some(Isolation::Snapshot) => needed.writes(shard) && !open.branch.refuses_stale_writes(),
            // The other engines read and overwrite their latest rows, which may be newer than PostgreSQL's snapshot.
            Some(Isolation::Serializable) => {
                has_shown_snapshot && open.has_run && !reads_snapshot(open) && !open.branch.is_reader()
            }
            _ => false,
        };
        let checks = Vec::from_iter(
            branches.iter().filter(must_be_unchanged).map(|(shard, open)| (shard.clone(), open.snapshot)),
        );
        for (shard, snapshot) in checks {
            Box::pin(context.snapshots.check_unchanged(&shard, snapshot)).await?;
        }
        Ok(())
    }
}
