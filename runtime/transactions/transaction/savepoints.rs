//! A transaction's savepoints, over branches that may have joined at any time.
//!
//! A branch gets a savepoint of its own only just before it runs a statement. That one stands for all
//! of the transaction's savepoints since the branch's last statement, as nothing happened there between them.

use super::outbox::Mark;
use crate::error::{Code, Result, excerpt};
use crate::executor::{Branches, OpenBranch};
use crate::ids::ShardId;
use crate::shards::Savepoint;
use std::collections::BTreeMap;

const MAX_SAVEPOINTS: usize = 1000;
const MAX_NAME_CHARS: usize = 200;

#[derive(Clone, Copy)]
struct Local {
    /// The number of the newest of the transaction's savepoints that this one stands for.
    number: u64,
    had_written: bool,
}

#[derive(Default)]
pub struct Savepoints {
    /// Oldest first, with rising numbers. A name hides an older savepoint of the same name.
    named: Vec<(String, u64, Mark)>,
    made: u64,
    local: BTreeMap<ShardId, Vec<Local>>,
}

impl Savepoints {
    pub fn names(&self) -> Vec<String> {
        self.named.iter().map(|(name, ..)| name.clone()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.named.is_empty()
    }

    pub fn check_new(&self, name: &str) -> Result<()> {
        if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) {
            return Err(Code::InvalidRequest.error(format!("a savepoint's name has 1 to {MAX_NAME_CHARS} characters")));
        }
        if self.named.len() >= MAX_SAVEPOINTS {
            return Err(Code::LimitExceeded.error(format!("it has {MAX_SAVEPOINTS} savepoints; release some")));
        }
        Ok(())
    }

    pub fn create(&mut self, name: &str, events: Mark) {
        self.made += 1;
        self.named.push((name.into(), self.made, events));
    }

    pub fn find(&self, name: &str) -> Result<usize> {
        let missing = || Code::UnknownSavepoint.error(format!("there is no savepoint `{}`", excerpt(name)));
        self.named.iter().rposition(|(other, ..)| other == name).ok_or_else(missing)
    }

    /// Call before a branch runs statements.
    pub async fn cover(&mut self, open: &mut OpenBranch) -> Result<()> {
        let Some(&(_, number, _)) = self.named.last() else { return Ok(()) };
        let local = self.local.entry(open.branch.shard.id.clone()).or_default();
        if local.last().is_none_or(|last| last.number < number) {
            open.branch.savepoint(Savepoint::Create, number).await?;
            local.push(Local { number, had_written: open.writes });
        }
        Ok(())
    }

    /// Call when a branch is replaced.
    pub fn forget(&mut self, shard: &ShardId) {
        self.local.remove(shard);
    }

    /// Rolls back to a savepoint, which stays while later ones are removed. Gives the outbox's mark at that savepoint.
    pub async fn roll_back_to(&mut self, name: &str, branches: &mut Branches) -> Result<Mark> {
        let position = self.find(name)?;
        self.named.truncate(position + 1);
        let (_, wanted, events) = self.named[position];
        for (shard, open) in branches {
            let Some(local) = self.local.get_mut(shard) else { continue };
            local.truncate(local.partition_point(|local| local.number < wanted) + 1);
            if let Some(&Local { number, had_written }) = local.last().filter(|last| last.number >= wanted) {
                open.branch.savepoint(Savepoint::RollBackTo, number).await?;
                open.writes = had_written;
            }
        }
        Ok(events)
    }

    /// Releases a savepoint and all later ones. Their work stays.
    pub async fn release(&mut self, name: &str, branches: &mut Branches) -> Result<()> {
        self.named.truncate(self.find(name)?);
        for (shard, open) in branches {
            let Some(local) = self.local.get_mut(shard) else { continue };
            let still_needed =
                self.named.last().map_or(0, |(_, newest, _)| local.partition_point(|local| local.number < *newest) + 1);
            if let Some(&Local { number, .. }) = local.get(still_needed) {
                open.branch.savepoint(Savepoint::Release, number).await?;
                local.truncate(still_needed);
            }
        }
        Ok(())
    }
}
