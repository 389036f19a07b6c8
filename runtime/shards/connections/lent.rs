//! Lets a transaction that has changed the schema answer its own questions about it.
//!
//! No other connection sees such a change before it commits, and one that asked would wait for the change's locks. So the
//! transaction lends its connections while it plans a statement, and every cache of the catalog is passed by meanwhile.

use super::pool::{Lease, Pool};
use super::session::{Mode, Session};
use crate::error::Result;
use crate::ids::ShardId;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use tokio::sync::{Mutex, OwnedMutexGuard};

tokio::task_local! {
    static LENT: BTreeMap<ShardId, Arc<Mutex<Lease>>>;
}

/// Says whether this task plans on connections that a transaction has lent it.
pub fn is_lending() -> bool {
    LENT.try_with(|_| ()).is_ok()
}

/// Runs `work` with these connections lent to it, and gives them back.
pub async fn lend<T>(leases: BTreeMap<ShardId, Lease>, work: impl Future<Output = T>) -> (T, BTreeMap<ShardId, Lease>) {
    let shared = BTreeMap::from_iter(leases.into_iter().map(|(id, lease)| (id, Arc::new(Mutex::new(lease)))));
    let done = LENT.scope(shared.clone(), work).await;
    (done, shared.into_iter().filter_map(|(id, lease)| Some((id, Arc::into_inner(lease)?.into_inner()))).collect())
}

/// A connection for a few questions.
pub enum Borrowed {
    Pooled(Lease),
    /// It is within a savepoint, so that an error does not fail the transaction that has lent it.
    Lent(OwnedMutexGuard<Lease>),
}

impl Borrowed {
    async fn lent(shard: &ShardId) -> Result<Option<Self>> {
        let Ok(Some(lease)) = LENT.try_with(|all| all.get(shard).cloned()) else { return Ok(None) };
        let mut lease = lease.lock_owned().await;
        lease.script("SAVEPOINT shardwright_lent").await?;
        Ok(Some(Self::Lent(lease)))
    }

    /// Takes the connection that is lent for the shard, or else one from the pool. [`Self::finish`] must follow.
    pub async fn take(shard: &ShardId, pool: &Arc<Pool>) -> Result<Self> {
        match Self::lent(shard).await? {
            Some(lent) => Ok(lent),
            None => pool.get().await.map(Self::Pooled),
        }
    }

    /// As [`Self::take`], within a transaction. [`Self::undo`] or [`Self::keep`] must follow.
    pub async fn begin(shard: &ShardId, pool: &Arc<Pool>, mode: &Mode) -> Result<Self> {
        if let Some(lent) = Self::lent(shard).await? {
            return Ok(lent);
        }
        let (lease, begun) = pool.open(Some(mode), "").await?;
        begun.map(|()| Self::Pooled(lease))
    }

    pub async fn finish<T>(self, result: Result<T>) -> Result<T> {
        match self {
            Self::Pooled(lease) => lease.finish(result),
            Self::Lent(mut lease) => {
                let undo = if result.is_ok() { "" } else { "ROLLBACK TO shardwright_lent;" };
                lease.script(&format!("{undo} RELEASE shardwright_lent")).await.and(result)
            }
        }
    }

    /// Rolls back all that has been done since [`Self::begin`].
    pub async fn undo<T>(mut self, result: Result<T>) -> Result<T> {
        match &mut self {
            // The connection is closed as it is dropped.
            Self::Pooled(_) if result.is_err() => return result,
            Self::Pooled(lease) => lease.rollback().await?,
            Self::Lent(lease) => lease.script("ROLLBACK TO shardwright_lent").await?,
        }
        self.finish(result).await
    }

    /// Commits what has been done since [`Self::begin`], unless it has failed. A lent connection commits it later.
    pub async fn keep<T>(mut self, result: Result<T>) -> Result<T> {
        match &mut self {
            _ if result.is_err() => return self.undo(result).await,
            Self::Pooled(lease) => {
                lease.commit().await.map_err(|error| crate::error::Code::ShardUnavailable.error(error))?
            }
            Self::Lent(_) => {}
        }
        self.finish(result).await
    }
}

impl Deref for Borrowed {
    type Target = dyn Session;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Pooled(lease) => &**lease,
            Self::Lent(lease) => &***lease,
        }
    }
}

impl DerefMut for Borrowed {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Pooled(lease) => &mut **lease,
            Self::Lent(lease) => &mut ***lease,
        }
    }
}
