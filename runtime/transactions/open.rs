//! Opens a transaction's branches, each in the role and at the level that it needs.

use super::Coordinator;
use crate::engine::Isolation;
use crate::error::Result;
use crate::ids::{Digest, ShardId, TransactionId};
use crate::routing::Placed;
use crate::shards::{Branch, Rank, Role, Shard};
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct OpenBranch {
    pub branch: Branch,
    pub writes: bool,
    /// It has returned rows.
    pub has_shown: bool,
    pub cut: AtCut,
    /// The tables from which it has moved rows away.
    pub moved: Vec<Arc<Placed>>,
}

/// How to tell whether a shard is still as the cut saw it.
#[derive(Clone, Copy)]
pub enum AtCut {
    /// There is none if a commit was under way, or no cut was taken.
    Version(Option<u64>),
    /// The branch has kept all other writers out.
    Alone,
}

/// Kept outside the futures that fill it, so that a timeout can still roll the branches back.
pub type Branches = BTreeMap<ShardId, OpenBranch>;

/// Each shard that some work reaches, with whether it may write there.
#[derive(Default)]
pub struct Needed(pub(super) BTreeMap<ShardId, (Arc<Shard>, bool)>);

impl Needed {
    pub fn add(&mut self, shard: &Arc<Shard>, writes: bool) {
        self.0.entry(shard.id.clone()).or_insert_with(|| (shard.clone(), false)).1 |= writes;
    }

    pub(super) fn writes(&self, shard: &ShardId) -> bool {
        self.0.get(shard).is_some_and(|(_, writes)| *writes)
    }
}

/// What all of one transaction's branches have in common.
#[derive(Clone, Copy)]
pub struct Opener {
    pub rank: Rank,
    pub isolation: Option<Isolation>,
}

impl Opener {
    pub fn new(isolation: Option<Isolation>) -> Self {
        Self { rank: Rank::next(), isolation }
    }

    pub fn is_serializable(self) -> bool {
        self.isolation == Some(Isolation::Serializable)
    }

    /// All its branches read from one cut, writers too.
    pub fn needs_cut(self) -> bool {
        self.isolation >= Some(Isolation::RepeatableRead)
    }

    /// A serializable branch must vote even if it only read. That proves that its locks held, and keeps them until the
    /// commit shows. And PostgreSQL forgets the reads of a transaction that rolls back.
    pub fn count_reads_as_writes(self, branches: &mut Branches) {
        branches.values_mut().for_each(|open| open.writes |= self.is_serializable() && !open.branch.is_reader());
    }

    /// Returns the shard on which a role's idempotency key has already been committed, if there is one.
    pub async fn begin<'a>(
        self,
        needed: &Needed,
        role: impl Fn(&Shard, bool) -> Role<'a>,
        branches: &mut Branches,
    ) -> Result<Option<Arc<Shard>>> {
        let mut reserved = Vec::new();
        for (shard, writes) in needed.0.values() {
            let role = role(shard, *writes);
            let raised = matches!(role, Role::Reader) && !self.needs_cut();
            let isolation = if raised { Some(Isolation::RepeatableRead) } else { self.isolation };
            reserved.push(Branch::reserve(shard, role, isolation, self.rank).await?);
        }
        let (mut result, begun) = (Ok(None), join_all(reserved.iter_mut().map(Branch::begin)).await);
        for (((shard, writes), branch), begun) in needed.0.values().zip(reserved).zip(begun) {
            match begun {
                Ok(true) => {
                    branches.insert(
                        shard.id.clone(),
                        OpenBranch {
                            branch,
                            writes: *writes,
                            has_shown: false,
                            cut: AtCut::Version(None),
                            moved: Vec::new(),
                        },
                    );
                }
                Ok(false) => result = Ok(Some(shard.clone())),
                Err(error) if matches!(result, Ok(None)) => result = Err(error),
                Err(_) => {}
            }
        }
        result
    }
}

fn writer<'a>(writers: usize, id: &'a TransactionId, key: Option<&'a Digest>) -> Role<'a> {
    if writers == 1 { Role::OnlyWriter(id, key) } else { Role::OneOfWriters(id) }
}

/// Gives undecided writers their roles. It returns as [`Opener::begin`] does.
pub async fn decide_roles(
    branches: &mut Branches,
    id: &TransactionId,
    key: Option<&Digest>,
) -> Result<Option<Arc<Shard>>> {
    let role = writer(branches.values().filter(|open| open.writes).count(), id, key);
    for open in branches.values_mut().filter(|open| open.writes) {
        if !open.branch.assume(role).await? {
            return Ok(Some(open.branch.shard.clone()));
        }
    }
    Ok(None)
}

/// Ends branches that have written nothing of the client's.
pub async fn abandon(branches: Branches) {
    join_all(branches.into_values().map(|open| open.branch.rollback())).await;
}

/// Ends the branches that were opened to read for one call.
pub async fn release_readers(branches: &mut Branches) {
    abandon(branches.extract_if(.., |_, open| open.branch.is_reader()).collect()).await;
}

impl Coordinator {
    /// For a transaction that knows all its shards in advance. It returns as [`Opener::begin`] does.
    pub(super) async fn open(
        &self,
        opener: Opener,
        needed: &Needed,
        (id, key): (&TransactionId, Option<&Digest>),
        branches: &mut Branches,
    ) -> Result<Option<Arc<Shard>>> {
        let writers = needed.0.values().filter(|(_, writes)| *writes).count();
        if writers == 0 || !opener.needs_cut() {
            let role = |_: &Shard, writes| if writes { writer(writers, id, key) } else { Role::Reader };
            let taken_on = opener.begin(needed, role, branches).await?;
            return self.cut_readers(branches).await.map(|()| taken_on);
        }
        // The markers come last: inserting one would take a snapshot, and may wait for a lock.
        let role =
            |_: &Shard, writes| if writes || opener.is_serializable() { Role::Undecided(id) } else { Role::Reader };
        opener.begin(needed, role, branches).await?;
        opener.count_reads_as_writes(branches);
        self.cut(branches, |_| true).await?;
        decide_roles(branches, id, key).await
    }

    /// Makes the branches that only read see one cut.
    pub(super) async fn cut_readers(&self, branches: &mut Branches) -> Result<()> {
        if branches.values().filter(|open| open.branch.is_reader()).count() < 2 {
            return Ok(());
        }
        self.cut(branches, |open| open.branch.is_reader()).await
    }

    /// Fails unless all the chosen branches take part.
    async fn cut(&self, branches: &mut Branches, is_chosen: fn(&OpenBranch) -> bool) -> Result<()> {
        Box::pin(self.cuts.take(branches, is_chosen)).await.into_values().next().map_or(Ok(()), Err)
    }

    /// Makes the checks that the engines do not. Call it after statements have run, when they hold their locks.
    pub(super) async fn check_isolation(&self, opener: Opener, needed: &Needed, branches: &mut Branches) -> Result<()> {
        let reads_snapshot = |open: &OpenBranch| open.branch.shard.engine.dialect().transactions.serializes_by_snapshot;
        let has_shown_cut = branches.values().any(|open| reads_snapshot(open) && open.has_shown);
        let must_be_unchanged = |(shard, open): &(&ShardId, &OpenBranch)| match opener.isolation {
            Some(Isolation::Snapshot) => needed.writes(shard) && !open.branch.refuses_stale_writes(),
            // The other engines show their latest rows, which PostgreSQL's may not fit.
            Some(Isolation::Serializable) => {
                has_shown_cut && open.has_shown && !reads_snapshot(open) && !open.branch.is_reader()
            }
            _ => false,
        };
        let checks =
            Vec::from_iter(branches.iter().filter(must_be_unchanged).map(|(shard, open)| (shard.clone(), open.cut)));
        for (shard, cut) in checks {
            Box::pin(self.cuts.check_unchanged(&shard, cut)).await?;
        }
        Ok(())
    }
}
