//! Gives several branches snapshots that together show no half of a commit.

use super::barrier::{LONGEST_HOLD, Snapshots};
use crate::error::{Code, Error, Result};
use crate::executor::{AtSnapshot, Branches, OpenBranch, PendingCommits};
use crate::ids::ShardId;
use crate::protocol::barrier::Party;
use crate::shards::Shard;
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout_at};

/// How long a reader holds commits back. If that was too short, it lets them go and tries again with twice as long.
const FIRST_HOLD: Duration = Duration::from_millis(100);

#[async_trait::async_trait]
impl PendingCommits for Snapshots {
    async fn settled(&self, shards: &[Arc<Shard>]) -> Result<()> {
        self.outlast_all_commits(&Vec::from_iter(shards.iter().map(|shard| shard.id.clone()))).await?;
        match shards.iter().find(|shard| !shard.gate.is_open()) {
            Some(shard) => Err(Code::Conflict.error("the shard is finishing committed transactions").on(&shard.id)),
            None => Ok(()),
        }
    }
}

impl Snapshots {
    /// Gives the chosen branches their snapshots, and says which shards could not take part. The caller bounds the wait.
    pub async fn take(
        &self,
        branches: &mut Branches,
        is_chosen: impl Fn(&OpenBranch) -> bool,
    ) -> BTreeMap<ShardId, Error> {
        let (mut lost, mut hold) = (BTreeMap::new(), FIRST_HOLD);
        loop {
            let mut members = Vec::new();
            for (id, open) in branches.iter_mut() {
                if is_chosen(open) && !lost.contains_key(id) {
                    match open.branch.shard.admit().await {
                        Ok(()) => members.push(open),
                        Err(error) => drop(lost.insert(id.clone(), error)),
                    }
                }
            }
            let shards = Vec::from_iter(members.iter().map(|open| open.branch.shard.id.clone()));
            let is_taken = async {
                let is_taken = self.try_once(members, &shards, hold, &mut lost).await?;
                // Another node may be dead. Nobody is held back again until it answers, or has departed.
                if !is_taken {
                    self.outlast_all_commits(&shards).await?;
                }
                Result::<_>::Ok(is_taken)
            };
            match is_taken.await {
                Ok(true) => return lost,
                Ok(false) => {}
                Err(error) => return shards.into_iter().map(|shard| (shard, error.clone())).chain(lost).collect(),
            }
            hold = LONGEST_HOLD.min(2 * hold);
        }
    }

    async fn try_once(
        &self,
        members: Vec<&mut OpenBranch>,
        shards: &[ShardId],
        hold: Duration,
        lost: &mut BTreeMap<ShardId, Error>,
    ) -> Result<bool> {
        let (mut held, mut elsewhere) = (None, None);
        if shards.len() > 1 {
            // A commit may be stuck. Wait for those under way before holding anybody back.
            self.outlast_commits(shards).await;
            let deadline = Instant::now() + hold;
            let passes =
                async { tokio::join!(self.pass(Party::Reader, shards.into()), self.hold_elsewhere(shards, hold)) };
            match timeout_at(deadline, passes).await {
                // A closed gate means that a commit has left the barrier unfinished.
                Ok((pass, Some(holding))) if members.iter().all(|open| open.branch.shard.gate.is_open()) => {
                    (held, elsewhere) = (Some((pass, deadline)), Some(holding))
                }
                _ => return Ok(false),
            }
        }
        let mut opening = Vec::new();
        for open in members {
            let shard = &open.branch.shard;
            open.snapshot = match open.branch.is_exclusive() {
                true => AtSnapshot::Alone,
                // The versions of these branches are never checked, so the other nodes need not be asked.
                _ if !self.nodes.is_lone()
                    && (open.branch.is_reader() || shard.engine.dialect().transactions.serializes_by_snapshot) =>
                {
                    AtSnapshot::Version(None)
                }
                _ => match timeout_at(Instant::now() + hold, self.version(&shard.id)).await {
                    Ok(version) => AtSnapshot::Version(version?),
                    Err(_) => return Ok(false),
                },
            };
            opening.push(open.branch.snapshot());
        }
        let mut opening = join_all(opening);
        let (opened, is_in_time) = match held {
            None => (opening.await, true),
            Some((pass, deadline)) => {
                let opened = timeout_at(deadline, &mut opening).await;
                drop(pass);
                match opened {
                    Ok(opened) => (opened, true),
                    Err(_) => (opening.await, false),
                }
            }
        };
        lost.extend(shards.iter().cloned().zip(opened).filter_map(|(shard, opened)| Some((shard, opened.err()?))));
        match elsewhere {
            Some(holding) if is_in_time => holding.release().await,
            _ => Ok(is_in_time),
        }
    }

    pub async fn check_unchanged(&self, shard: &ShardId, at: AtSnapshot) -> Result<()> {
        match at {
            AtSnapshot::Alone => Ok(()),
            AtSnapshot::Version(then @ Some(_)) if then == self.version(shard).await? => Ok(()),
            AtSnapshot::Version(_) => Err(Code::Conflict
                .error("another transaction has committed on this shard since the snapshot")
                .on(shard)),
        }
    }
}
