//! Keeps transactions and the moves of a rebalancing apart.
//!
//! A transaction holds a shared lock on each table that it uses, from its plan until its outcome shows on all shards. A
//! batch of a rebalancing *freezes* its tables: it keeps new holders out, and waits for the others to finish. So no
//! statement ever runs beside a move, and a plan that was made before a move is made again.

use super::placed::Placed;
use super::table_state::TableState;
use crate::error::{Code, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use tokio::sync::OwnedMutexGuard;

/// Counts this process's thaws.
static THAWS: AtomicU64 = AtomicU64::new(0);

/// A point in time, measured by the number of thaws so far.
#[derive(Clone, Copy, PartialEq)]
pub struct Epoch(u64);

impl Epoch {
    pub fn now() -> Self {
        Self(THAWS.load(SeqCst))
    }
}

/// The shared table locks of one transaction, which are released on drop.
pub struct TableLocks {
    tables: Vec<Arc<TableState>>,
    since: Epoch,
    /// The transaction may have a snapshot, which would not show a move after `since`.
    is_pinned: bool,
    /// One of the transaction's tables has been thawed since it began.
    pub has_met_a_move: bool,
}

impl Default for TableLocks {
    fn default() -> Self {
        Self { tables: Vec::new(), since: Epoch::now(), is_pinned: false, has_met_a_move: false }
    }
}

impl TableLocks {
    /// Says whether the transaction may have a snapshot already.
    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    fn try_acquire(&mut self, state: &Arc<TableState>) -> bool {
        state.holders.fetch_add(1, SeqCst);
        // A transaction that already holds a frozen table may go on. The freeze is waiting for it and has not begun its
        // work, so waiting for the freeze would deadlock.
        let may_acquire = !state.is_frozen() || self.tables.iter().any(|own| own.is_frozen());
        if may_acquire {
            self.tables.push(state.clone())
        } else {
            state.leave()
        }
        may_acquire
    }

    /// Takes shared locks on the tables. Says `false` if a plan for them that began at `planned` must be made again.
    /// The caller bounds the wait.
    pub async fn acquire(&mut self, tables: Vec<&Arc<Placed>>, planned: Epoch) -> Result<bool> {
        let mut is_current = true;
        for table in tables {
            let (state, moved) = (&table.state, || {
                Code::Conflict
                    .error(format!("rebalancing has moved rows of `{}` since the transaction began", table.name))
            });
            if self.tables.iter().any(|own| Arc::ptr_eq(own, state)) {
                continue;
            }
            while !self.try_acquire(state) {
                if self.is_pinned {
                    return Err(moved());
                }
                state.is_wanted.store(true, SeqCst);
                state.until(|| !state.is_frozen()).await;
            }
            let thawed_at = state.thawed_at.load(SeqCst);
            if thawed_at > self.since.0 && self.is_pinned {
                return Err(moved());
            }
            self.has_met_a_move |= thawed_at > self.since.0;
            is_current &= thawed_at <= planned.0;
        }
        Ok(is_current)
    }

    /// Call before a snapshot is taken for statements that are not known yet. `moving` are the tables that are being
    /// rebalanced. Their moves wait from now on, so that the transaction need not fail.
    pub async fn pin(&mut self, moving: &[Arc<Placed>]) -> Result<()> {
        if !self.is_pinned {
            self.acquire(moving.iter().collect(), self.since).await?;
            (self.since, self.is_pinned) = (Epoch::now(), true);
        }
        Ok(())
    }
}

impl Drop for TableLocks {
    fn drop(&mut self) {
        self.tables.iter().for_each(|state| state.leave());
    }
}

/// Keeps new transactions from locking the tables, until it is dropped.
pub struct Freeze {
    tables: Vec<Arc<TableState>>,
    /// Whether rows may have moved.
    is_used: AtomicBool,
    _alone: OwnedMutexGuard<()>,
}

impl Freeze {
    pub(super) fn begin(tables: Vec<Arc<TableState>>, alone: OwnedMutexGuard<()>) -> Self {
        for state in &tables {
            state.is_wanted.store(false, SeqCst);
            state.is_frozen.store(true, SeqCst);
        }
        Self { tables, is_used: false.into(), _alone: alone }
    }

    pub async fn until_vacant(&self) {
        // A transaction that holds the lock on one table may still lock another, so the tables are checked twice.
        while let Some(state) = self.tables.iter().chain(&self.tables).find(|state| state.holders.load(SeqCst) > 0) {
            state.until(|| state.holders.load(SeqCst) == 0).await;
        }
        self.is_used.store(true, SeqCst);
    }

    pub fn has_held_anybody_up(&self) -> bool {
        self.tables.iter().any(|state| state.is_wanted.load(SeqCst))
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        if self.is_used.load(SeqCst) {
            let now = THAWS.fetch_add(1, SeqCst) + 1;
            self.tables.iter().for_each(|state| state.thawed_at.store(now, SeqCst));
        }
        self.tables.iter().for_each(|state| state.is_frozen.store(false, SeqCst));
        self.tables.iter().for_each(|state| state.changed.notify_waiters());
    }
}
