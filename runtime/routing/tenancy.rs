//! Keeps transactions and the moves of a rebalancing apart.
//!
//! A transaction is a *tenant* of each table that it uses, from its plan until its outcome shows on all shards. A batch
//! *freezes* its tables: it keeps new tenants out, and waits for the others to leave. So no statement ever runs beside
//! a move, and a plan that was made before one is made again.

use super::Placed;
use crate::error::{Code, Result};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use tokio::sync::{Notify, OwnedMutexGuard};

/// Counts this process's thaws.
static THAWS: AtomicU64 = AtomicU64::new(0);

/// A moment, as far as thaws tell one from another.
#[derive(Clone, Copy, PartialEq)]
pub struct Epoch(u64);

impl Epoch {
    pub fn now() -> Self {
        Self(THAWS.load(SeqCst))
    }
}

/// What a table keeps while rebalancing replaces its placement, and until it is dropped.
#[derive(Default)]
pub struct Life {
    pub(super) is_over: AtomicBool,
    /// The commits that give its rows other keys.
    pub moves_begun: AtomicU64,
    pub moves_ended: AtomicU64,
    tenants: AtomicUsize,
    is_frozen: AtomicBool,
    /// Somebody has waited for this freeze.
    is_wanted: AtomicBool,
    thawed_at: AtomicU64,
    changed: Notify,
}

impl Life {
    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    fn leave(&self) {
        if self.tenants.fetch_sub(1, SeqCst) == 1 && self.is_frozen() {
            self.changed.notify_waiters();
        }
    }

    async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }
}

/// One transaction's tables, until it is dropped.
pub struct Tenancy {
    tables: Vec<Arc<Life>>,
    since: Epoch,
    /// It may have a snapshot, which would not show a move after `since`.
    is_pinned: bool,
    /// One of its tables has been thawed since it began.
    pub has_met_a_move: bool,
}

impl Default for Tenancy {
    fn default() -> Self {
        Self { tables: Vec::new(), since: Epoch::now(), is_pinned: false, has_met_a_move: false }
    }
}

impl Tenancy {
    fn try_enter(&mut self, life: &Arc<Life>) -> bool {
        life.tenants.fetch_add(1, SeqCst);
        // A freeze that waits for this transaction has not begun its work, and must not be waited for.
        let may_enter = !life.is_frozen() || self.tables.iter().any(|own| own.is_frozen());
        if may_enter {
            self.tables.push(life.clone())
        } else {
            life.leave()
        }
        may_enter
    }

    /// Says `false` if a plan for these tables that began at `planned` must be made again. The caller bounds the wait.
    pub async fn enter(&mut self, tables: Vec<&Arc<Placed>>, planned: Epoch) -> Result<bool> {
        let mut is_current = true;
        for table in tables {
            let (life, moved) = (&table.life, || {
                Code::Conflict
                    .error(format!("rebalancing has moved rows of `{}` since the transaction began", table.name))
            });
            if self.tables.iter().any(|own| Arc::ptr_eq(own, life)) {
                continue;
            }
            while !self.try_enter(life) {
                if self.is_pinned {
                    return Err(moved());
                }
                life.is_wanted.store(true, SeqCst);
                life.until(|| !life.is_frozen()).await;
            }
            let thawed_at = life.thawed_at.load(SeqCst);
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
            self.enter(moving.iter().collect(), self.since).await?;
            (self.since, self.is_pinned) = (Epoch::now(), true);
        }
        Ok(())
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.tables.iter().for_each(|life| life.leave());
    }
}

/// Tables that take no new tenants, until it is dropped.
pub struct Freeze {
    tables: Vec<Arc<Life>>,
    /// Whether rows may have moved.
    is_used: AtomicBool,
    _alone: OwnedMutexGuard<()>,
}

impl Freeze {
    pub(super) fn begin(tables: Vec<Arc<Life>>, alone: OwnedMutexGuard<()>) -> Self {
        for life in &tables {
            life.is_wanted.store(false, SeqCst);
            life.is_frozen.store(true, SeqCst);
        }
        Self { tables, is_used: false.into(), _alone: alone }
    }

    pub async fn until_vacant(&self) {
        // A tenant of one table may yet enter another.
        while let Some(life) = self.tables.iter().chain(&self.tables).find(|life| life.tenants.load(SeqCst) > 0) {
            life.until(|| life.tenants.load(SeqCst) == 0).await;
        }
        self.is_used.store(true, SeqCst);
    }

    pub fn has_held_anybody_up(&self) -> bool {
        self.tables.iter().any(|life| life.is_wanted.load(SeqCst))
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        if self.is_used.load(SeqCst) {
            let now = THAWS.fetch_add(1, SeqCst) + 1;
            self.tables.iter().for_each(|life| life.thawed_at.store(now, SeqCst));
        }
        self.tables.iter().for_each(|life| life.is_frozen.store(false, SeqCst));
        self.tables.iter().for_each(|life| life.changed.notify_waiters());
    }
}
