//! The latest writes, in their order, at the least cost to a commit.
//!
//! A sled batch costs two more file writes, each waited for. Plain inserts cost none, and a crash keeps some prefix
//! of them. So the edits of several writes are stored together as a *note*, in one insert. A write that fills several
//! notes counts only once the last of them is there.

use super::entries::{Edit, size};
use super::tree::{CHUNK, Tree};
use crate::log::records::{unwrap, wrap};
use anyhow::Context;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Note {
    /// Its last write goes on in the next note.
    continued: bool,
    edits: Vec<Edit>,
}

/// Each is under its number, from 0.
pub struct Notes {
    tree: Tree,
    stored: std::ops::Range<u64>,
    unstored: Vec<Edit>,
    unstored_bytes: usize,
    /// So many may be removed at the next chance. Thus they go faster than they come, and never in a long burst.
    removals: u64,
}

fn number_of(key: &[u8]) -> anyhow::Result<u64> {
    Ok(u64::from_be_bytes(key.try_into().context("a note has no number")?))
}

impl Notes {
    /// Replays the whole writes that come after the first `folded` notes.
    pub fn open(tree: Tree, folded: u64, mut replay: impl FnMut(&Edit)) -> anyhow::Result<Self> {
        let first = tree.range(..).next().transpose()?.map_or(Ok(0), |(key, _)| number_of(&key))?;
        let mismatch = "its `db` and its `notes` are from different moments; restore the whole data folder";
        // The last folded note is never removed, so that this can be told.
        anyhow::ensure!(folded == 0 || tree.get(&(folded - 1).to_be_bytes())?.is_some(), mismatch);
        let (mut end, mut whole, mut edits) = (folded, folded, Vec::new());
        for entry in tree.range(folded.to_be_bytes().as_slice()..) {
            let (key, value) = entry?;
            anyhow::ensure!(number_of(&key)? == end, mismatch);
            let note: Note = postcard::from_bytes(unwrap(&value)?)?;
            edits.extend(note.edits);
            end += 1;
            if !note.continued {
                edits.drain(..).for_each(|edit| replay(&edit));
                whole = end;
            }
        }
        // Newest first, so that a crash leaves no gap.
        for number in (whole..end).rev() {
            tree.set(&number.to_be_bytes(), None)?;
        }
        Ok(Self { tree, stored: first..whole, unstored: Vec::new(), unstored_bytes: 0, removals: 0 })
    }

    /// The edits of one write.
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
            let note = postcard::to_stdvec(&Note { continued, edits: std::mem::take(&mut self.unstored) })?;
            self.tree.set(&self.stored.end.to_be_bytes(), Some(wrap(&note).into()))?;
            (self.stored.end, self.unstored_bytes) = (self.stored.end + 1, 0);
            self.removals += 2;
        }
        Ok(())
    }

    /// Makes every write durable, and gives the number of notes that there have been.
    pub fn sync(&mut self) -> anyhow::Result<u64> {
        self.store(false)?;
        self.tree.sync()?;
        Ok(self.stored.end)
    }

    /// Removes some of the first `folded` notes.
    pub fn trim(&mut self, folded: u64) -> anyhow::Result<()> {
        let end = folded.saturating_sub(1).min(self.stored.start + std::mem::take(&mut self.removals));
        while self.stored.start < end {
            self.tree.set(&self.stored.start.to_be_bytes(), None)?;
            self.stored.start += 1;
        }
        Ok(())
    }
}
