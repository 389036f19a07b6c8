//! Opens branches, each in the role and at the level that it needs.

use crate::engine::Isolation;
use crate::error::Result;
use crate::executor::{Branches, Needed, OpenBranch};
use crate::shards::{Branch, Rank, Role, Shard};
use futures_util::future::join_all;
use std::sync::Arc;

/// What all of one transaction's branches have in common.
#[derive(Clone, Copy)]
pub struct Opener {
    pub rank: Rank,
    pub isolation: Option<Isolation>,
}

impl Opener {
    pub fn is_serializable(self) -> bool {
        self.isolation == Some(Isolation::Serializable)
    }

    /// Says whether all its branches read from one consistent snapshot, writers too.
    pub fn needs_snapshot(self) -> bool {
        self.isolation >= Some(Isolation::RepeatableRead)
    }

    /// A serializable branch must vote even if it only read. That proves that its locks held, and keeps them until the
    /// commit shows. And PostgreSQL forgets the reads of a transaction that rolls back.
    pub fn count_reads_as_writes(self, branches: &mut Branches) {
        branches.values_mut().for_each(|open| open.writes |= self.is_serializable() && !open.branch.is_reader());
    }

    /// Gives a branch whose BEGIN is still due. A reader always keeps one snapshot, since it may be one of several.
    pub async fn reserve(self, shard: &Arc<Shard>, role: Role<'_>) -> Result<Branch> {
        let is_raised = matches!(role, Role::Reader) && !self.needs_snapshot();
        let isolation = if is_raised { Some(Isolation::RepeatableRead) } else { self.isolation };
        Branch::reserve(shard, role, isolation, self.rank).await
    }

    /// Takes the connections in the order of the shards' ids, and then begins on all at once. It gives the shard on
    /// which a role's idempotency key has already been committed, if there is one.
    pub async fn begin<'a>(
        self,
        needed: &Needed,
        role: impl Fn(&Shard, bool) -> Role<'a>,
        branches: &mut Branches,
    ) -> Result<Option<Arc<Shard>>> {
        let mut reserved = Vec::new();
        for (shard, writes) in needed.0.values() {
            reserved.push(self.reserve(shard, role(shard, *writes)).await?);
        }
        let (mut result, begun) = (Ok(None), join_all(reserved.iter_mut().map(Branch::begin)).await);
        for (((shard, writes), branch), begun) in needed.0.values().zip(reserved).zip(begun) {
            match begun {
                Ok(true) => drop(branches.insert(shard.id.clone(), OpenBranch::new(branch, *writes))),
                Ok(false) => result = Ok(Some(shard.clone())),
                Err(error) if matches!(result, Ok(None)) => result = Err(error),
                Err(_) => {}
            }
        }
        result
    }
}

/// Ends branches that have written nothing that is to be kept.
pub async fn abandon(branches: Branches) {
    join_all(branches.into_values().map(|open| open.branch.rollback())).await;
}
