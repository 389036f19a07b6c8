//! The barrier at which commits and snapshots take turns on this node, by the rules of [`crate::protocol::barrier`].

use crate::ids::ShardId;
use crate::nodes::Nodes;
use crate::protocol::barrier::{Barrier, Party, Ticket};
use crate::shards::Shards;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::sync::oneshot;

pub(super) const LONGEST_HOLD: Duration = Duration::from_secs(2);

pub struct Snapshots {
    pub(super) barrier: Mutex<Barrier>,
    changed: Notify,
    pub(super) nodes: Arc<Nodes>,
    pub(super) shards: Arc<Shards>,
    /// The barriers that this node keeps up for other nodes' readers. Each is listed only while it is kept.
    pub(super) holds: Mutex<HashMap<u64, oneshot::Sender<()>>>,
}

/// A place at the barrier, until it is dropped.
pub struct Pass<'a> {
    snapshots: &'a Snapshots,
    ticket: Ticket,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.snapshots.barrier.lock().leave(self.ticket);
        self.snapshots.changed.notify_waiters();
    }
}

impl Snapshots {
    pub fn new(nodes: Arc<Nodes>, shards: Arc<Shards>) -> Self {
        Self { barrier: Mutex::default(), changed: Notify::new(), nodes, shards, holds: Mutex::default() }
    }

    async fn until(&self, holds: impl Fn(&Barrier) -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds(&self.barrier.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Keep a commit's pass until it shows on all its shards, or their gates are closed.
    pub async fn pass(&self, party: Party, shards: Vec<ShardId>) -> Pass<'_> {
        let pass = Pass { snapshots: self, ticket: self.barrier.lock().enter(party, shards) };
        self.until(|barrier| barrier.may_go(pass.ticket)).await;
        pass
    }

    /// Waits until this node's commits that show on one of these shards show on all of theirs.
    pub async fn outlast_commits(&self, shards: &[ShardId]) {
        let newest = self.barrier.lock().half_applied(shards).max();
        self.until(|barrier| barrier.half_applied(shards).all(|ticket| Some(ticket) > newest)).await;
    }
}
