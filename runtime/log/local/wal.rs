//! The write-ahead log: the latest writes in order, stored at the least cost to a commit.
//!
//! A sled batch costs two more file writes, each waited for. Plain inserts cost none, and a crash keeps some prefix of
//! them. So the edits of several writes are stored together as a *record*, in one insert. A write that fills several
//! records counts only once the last of them is there.

use super::entries::{Edit, size};
use super::tree::{CHUNK, Tree};
use crate::log::records::{unwrap, wrap};
use anyhow::Context;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct WalRecord {
    /// The record's last write continues in the next record.
    continued: bool,
    edits: Vec<Edit>,
}

/// The write-ahead log. Each record is stored under its number, counted from 0.
pub struct Wal {
    tree: Tree,
    stored: std::ops::Range<u64>,
    unstored: Vec<Edit>,
    unstored_bytes: usize,
    /// How many records the next trim may remove. This allowance lets records go faster than they come, but never in a
    /// long burst.
    removals: u64,
}

fn number_of(key: &[u8]) -> anyhow::Result<u64> {
    Ok(u64::from_be_bytes(key.try_into().context("a record has no number")?))
}

impl Wal {
    /// Replays the whole writes that come after the first `checkpointed` records.
    pub fn open(tree: Tree, checkpointed: u64, mut replay: impl FnMut(&Edit)) -> anyhow::Result<Self> {
        let first = tree.range(..).next().transpose()?.map_or(Ok(0), |(key, _)| number_of(&key))?;
        let mismatch =
            "its `db` and its write-ahead log in `notes` are from different moments; restore the whole data folder";
        // The last checkpointed record is never removed, so its absence shows that the two databases do not match.
        anyhow::ensure!(checkpointed == 0 || tree.get(&(checkpointed - 1).to_be_bytes())?.is_some(), mismatch);
        let (mut end, mut whole, mut edits) = (checkpointed, checkpointed, Vec::new());
        for entry in tree.range(checkpointed.to_be_bytes().as_slice()..) {
            let (key, value) = entry?;
            anyhow::ensure!(number_of(&key)? == end, mismatch);
            let record: WalRecord = postcard::from_bytes(unwrap(&value)?)?;
            edits.extend(record.edits);
            end += 1;
            if !record.continued {
                edits.drain(..).for_each(|edit| replay(&edit));
                whole = end;
            }
        }
        // The newest record is removed first, so that a crash leaves no gap.
        for number in (whole..end).rev() {
            tree.set(&number.to_be_bytes(), None)?;
        }
        Ok(Self { tree, stored: first..whole, unstored: Vec::new(), unstored_bytes: 0, removals: 0 })
    }

    /// Appends the edits of one write.
    pub fn add(&mut self, edits: Vec<Edit>) -> anyhow::Result<()> {
        if self.unstored_bytes + edits.iter().map(size).sum::<usize>() > CHUNK {
            self.store(false)?;
        }
        for edit in edits {
            if self.unstored_bytes + size(&edit) > CHUNK {
                self.store(true)?;
            }
            self.unstored_bytes += size(&edit);
            self.unstored.push(edit);
        }
        Ok(())
    }

    fn store(&mut self, continued: bool) -> anyhow::Result<()> {
        if !self.unstored.is_empty() {
            let record = postcard::to_stdvec(&WalRecord { continued, edits: std::mem::take(&mut self.unstored) })?;
            self.tree.set(&self.stored.end.to_be_bytes(), Some(wrap(&record).into()))?;
            (self.stored.end, self.unstored_bytes) = (self.stored.end + 1, 0);
            self.removals += 2;
        }
        Ok(())
    }

    /// Makes every write durable, and gives the number of records that there have been.
    pub fn sync(&mut self) -> anyhow::Result<u64> {
        self.store(false)?;
        self.tree.sync()?;
        Ok(self.stored.end)
    }

    /// Removes some of the first `checkpointed` records.
    pub fn trim(&mut self, checkpointed: u64) -> anyhow::Result<()> {
        let end = checkpointed.saturating_sub(1).min(self.stored.start + std::mem::take(&mut self.removals));
        while self.stored.start < end {
            self.tree.set(&self.stored.start.to_be_bytes(), None)?;
            self.stored.start += 1;
        }
        Ok(())
    }
}
