//! Makes the barriers of several nodes act as one.
//!
//! A reader takes a place at each other node's barrier too, and a commit asks nobody. A node keeps such a place
//! only for a while, so that a reader that dies holds nobody up. The reader learns afterwards whether every node kept
//! its place to the end, and whether any has joined or departed meanwhile. If so, it opens its snapshots again.

use super::barrier::{LONGEST_HOLD, Snapshots};
use crate::error::Result;
use crate::ids::ShardId;
use crate::log::Roster;
use crate::nodes::Question;
use crate::protocol::barrier::Party;
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::timeout;

/// Asks a node to hold back commits on these shards. It answers whether they are now held back, with none half applied.
#[derive(Serialize, Deserialize)]
struct Hold {
    id: u64,
    shards: Vec<ShardId>,
    millis: u64,
}

impl Question for Hold {
    const NAME: &str = "hold";
    type Answer = bool;
}

/// Ends a hold. The node answers whether the hold has lasted until now.
#[derive(Serialize, Deserialize)]
struct Release(u64);

impl Question for Release {
    const NAME: &str = "release";
    type Answer = bool;
}

#[derive(Serialize, Deserialize)]
struct Outlast(Vec<ShardId>);

impl Question for Outlast {
    const NAME: &str = "outlast";
    type Answer = ();
}

#[derive(Serialize, Deserialize)]
struct Version(ShardId);

impl Question for Version {
    const NAME: &str = "version";
    type Answer = Option<u64>;
}

/// A reader's places at the other nodes.
pub struct Holding<'a> {
    snapshots: &'a Snapshots,
    id: u64,
    roster: Arc<Roster>,
    is_released: bool,
}

impl Holding<'_> {
    /// Call once the snapshots are open. Says whether they are consistent.
    pub async fn release(mut self) -> Result<bool> {
        let (nodes, question) = (&self.snapshots.nodes, Release(self.id));
        let (kept, ()) = tokio::try_join!(nodes.ask_all(&question), nodes.catch_up())?;
        self.is_released = true;
        Ok(!kept.contains(&false) && nodes.roster().has_same_nodes(&self.roster))
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        if !self.is_released && !self.snapshots.nodes.is_lone() {
            let (nodes, question) = (self.snapshots.nodes.clone(), Release(self.id));
            tokio::spawn(async move { nodes.poll(LONGEST_HOLD, &question).await });
        }
    }
}

impl Snapshots {
    pub fn answer_other_nodes(self: &Arc<Self>) {
        self.nodes.answer(self, async |snapshots, hold: Hold| {
            let (granted, answer) = oneshot::channel();
            tokio::spawn(async move { snapshots.keep_place(hold, granted).await });
            Ok(answer.await.is_ok())
        });
        self.nodes.answer(self, async |snapshots, Release(id)| Ok(snapshots.holds.lock().remove(&id).is_some()));
        self.nodes.answer(self, async |snapshots, Outlast(shards)| {
            snapshots.outlast_commits(&shards).await;
            Ok(())
        });
        self.nodes.answer(self, async |snapshots, Version(shard)| Ok(snapshots.barrier.lock().version(&shard)));
    }

    async fn keep_place(&self, Hold { id, shards, millis }: Hold, granted: oneshot::Sender<()>) {
        let hold = LONGEST_HOLD.min(Duration::from_millis(millis));
        let passed = async {
            self.outlast_commits(&shards).await;
            self.pass(Party::Reader, shards.clone()).await
        };
        let Ok(_pass) = timeout(hold, passed).await else { return };
        if shards.iter().flat_map(|shard| self.shards.get(shard)).any(|shard| !shard.gate.deferred().is_empty()) {
            return;
        }
        let (release, released) = oneshot::channel();
        match self.holds.lock().entry(id) {
            std::collections::hash_map::Entry::Vacant(free) => drop(free.insert(release)),
            _ => return,
        }
        if granted.send(()).is_ok() {
            let _ = timeout(hold, released).await;
        }
        self.holds.lock().remove(&id);
    }

    /// Holds back commits on the other nodes. Gives `None` unless every one of them does so.
    pub(super) async fn hold_elsewhere(&self, shards: &[ShardId], hold: Duration) -> Option<Holding<'_>> {
        let holding = Holding { snapshots: self, id: rand::random(), roster: self.nodes.roster(), is_released: false };
        let question = Hold { id: holding.id, shards: shards.into(), millis: hold.as_millis() as u64 };
        (!self.nodes.ask_all(&question).await.ok()?.contains(&false)).then_some(holding)
    }

    /// Waits until each commit that shows on one of these shards shows on all, or this node's gates are closed.
    pub async fn outlast_all_commits(&self, shards: &[ShardId]) -> Result<()> {
        let question = Outlast(shards.into());
        // The node catches up first, so that a node that has just joined is asked too.
        self.nodes.catch_up().await?;
        tokio::join!(self.outlast_commits(shards), self.nodes.ask_all(&question)).1?;
        self.nodes.catch_up().await
    }

    /// Gives a shard's commit count over all nodes, or `None` while a commit is under way. The same number twice means
    /// that no node has committed on the shard in between.
    pub(super) async fn version(&self, shard: &ShardId) -> Result<Option<u64>> {
        self.nodes.catch_up().await?;
        let (roster, mut counts) = (self.nodes.roster(), self.nodes.ask_all(&Version(shard.clone())).await?);
        counts.push(self.barrier.lock().version(shard));
        let mut hasher = DefaultHasher::new();
        (&roster.members.present, roster.members.last, &counts).hash(&mut hasher);
        Ok((!counts.contains(&None)).then(|| hasher.finish()))
    }
}
