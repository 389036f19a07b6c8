//! Holds the whole system still for a moment, so that restore points in the log and in each shard belong together.
//!
//! The log's point comes first. All that it says has then happened on the shards. And with commits held back, a branch
//! whose decision it lacks is at most prepared there, and is rolled back after a restore. Whatever deletes rows from a
//! shard because of a later write to the log is held back too.

use super::barrier::{LONGEST_HOLD, Snapshots};
use crate::error::Result;
use crate::ids::ShardId;
use crate::protocol::barrier::Party;
use tokio::time::{Instant, timeout_at};

/// A place at the barrier that belongs to no shard, so that passing it counts as no commit on any.
fn deletions() -> ShardId {
    "shardwright::deletions".parse().expect("it is a shard id")
}

impl Snapshots {
    /// Call this between a write to the log and the deletion of the rows that this write has made needless.
    pub async fn outlast_restore_point(&self) {
        drop(self.pass(Party::Commit, vec![deletions()]).await);
    }

    /// Runs `work` while no node begins a commit and none is half applied. Gives `None` if that did not last to its end.
    pub async fn while_still<T>(&self, work: impl Future<Output = Result<T>>) -> Result<Option<T>> {
        let epochs = || Vec::from_iter(self.shards.iter().map(|shard| shard.connections.primary().epoch()));
        for shard in self.shards.iter() {
            shard.admit().await?;
        }
        let places = Vec::from_iter(self.shards.iter().map(|shard| shard.id.clone()).chain([deletions()]));
        let (before, deadline) = (epochs(), Instant::now() + LONGEST_HOLD);
        let held = async {
            self.outlast_all_commits(&places).await?;
            let (_pass, holding) =
                tokio::join!(self.pass(Party::Reader, places.clone()), self.hold_elsewhere(&places, LONGEST_HOLD));
            // A closed gate means that a commit has left the barrier unfinished.
            let Some(holding) = holding.filter(|_| self.shards.iter().all(|shard| shard.gate.is_open())) else {
                return Ok(None);
            };
            let done = work.await?;
            Ok((holding.release().await? && epochs() == before).then_some(done))
        };
        timeout_at(deadline, held).await.unwrap_or(Ok(None))
    }
}
