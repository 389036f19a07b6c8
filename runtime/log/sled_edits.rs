//! Applies lists of edits to sled, each whole or not at all, at the least cost to a commit.
//!
//! A sled batch costs two more file writes, each waited for. Plain inserts cost none, and a crash
//! keeps some prefix of them. So lists are first stored together as a *note*, in one insert,
//! and only later *folded* into their own keys. Most decisions are forgotten by then, and never
//! reach those keys. Notes that are there at the next start are folded then. A list that fills
//! several notes counts only once the last of them is there.

use super::records::{unwrap, wrap};
use super::sled_tree::{Disk, Tree};
use std::collections::BTreeMap;
use std::sync::Arc;

/// sled moves a page of over 128 KiB to a file in `blobs/`, which nobody syncs. A page holds up
/// to 16 entries, so no value is larger than about this.
pub const CHUNK: usize = 3 << 10;

/// Followed by the note's number.
const NOTE: &[u8] = b"\0note";
/// Ends the key of a note whose list goes on in the next.
const CONTINUED: &[u8] = b"+";
/// Before they are folded.
const MAX_NOTES: usize = 64;
/// A larger list goes straight to its keys, as a batch.
const MAX_NOTED_BYTES: usize = 16 * CHUNK;

/// A key, and its new value or `None` to remove it.
pub type Edit = (Vec<u8>, Option<Vec<u8>>);

fn size(edits: &[Edit]) -> usize {
    edits.iter().map(|(key, value)| 5 + key.len() + value.as_ref().map_or(0, Vec::len)).sum()
}

pub struct Edits {
    tree: Tree,
    unnoted: Vec<Edit>,
    unfolded: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// Their keys, oldest first.
    notes: Vec<Vec<u8>>,
}

impl Edits {
    pub fn open(disk: Arc<Disk>) -> anyhow::Result<Self> {
        let (mut unfolded, mut list, mut notes) = (BTreeMap::new(), Vec::new(), Vec::new());
        for note in disk.tree.scan_prefix(NOTE) {
            let (key, value) = note?;
            list.extend(postcard::from_bytes::<Vec<Edit>>(unwrap(&value)?)?);
            if key.get(NOTE.len() + 1..) != Some(CONTINUED) {
                unfolded.extend(list.drain(..));
            }
            notes.push(key.to_vec());
        }
        let mut edits = Self { tree: Tree { disk, unsynced: 0 }, unnoted: Vec::new(), unfolded, notes };
        edits.fold_noted()?;
        Ok(edits)
    }

    pub fn add(&mut self, list: Vec<Edit>) -> anyhow::Result<()> {
        if size(&list) > MAX_NOTED_BYTES {
            self.fold()?;
            let mut batch = sled::Batch::default();
            for (key, value) in list {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(key),
                }
            }
            return self.tree.apply(batch);
        }
        if size(&self.unnoted) + size(&list) > CHUNK {
            self.note()?;
        }
        self.unfolded.extend(list.iter().cloned());
        for edit in list {
            if size(&self.unnoted) + size(std::slice::from_ref(&edit)) > CHUNK {
                self.store_note(CONTINUED)?;
            }
            self.unnoted.push(edit);
        }
        Ok(())
    }

    fn store_note(&mut self, key_end: &[u8]) -> anyhow::Result<()> {
        if !self.unnoted.is_empty() {
            let key = [NOTE, &[u8::try_from(self.notes.len())?], key_end].concat();
            self.tree.set(&key, Some(wrap(&postcard::to_stdvec(&std::mem::take(&mut self.unnoted))?)))?;
            self.notes.push(key);
        }
        Ok(())
    }

    /// The value that a key will have.
    pub fn get(&self, key: &[u8]) -> anyhow::Result<Option<sled::IVec>> {
        match self.unfolded.get(key) {
            Some(value) => Ok(value.as_deref().map(Into::into)),
            None => Ok(self.tree.disk.tree.get(key)?),
        }
    }

    /// Hands every edit to sled. The caller must then sync, which makes them durable.
    pub fn prepare_sync(&mut self) -> anyhow::Result<()> {
        self.note()?;
        self.tree.unsynced = 0;
        Ok(())
    }

    fn note(&mut self) -> anyhow::Result<()> {
        self.store_note(&[])?;
        if self.notes.len() >= MAX_NOTES { self.fold_noted() } else { Ok(()) }
    }

    /// Brings every key up to date, for a scan.
    pub fn fold(&mut self) -> anyhow::Result<&sled::Tree> {
        self.note()?;
        self.fold_noted()?;
        Ok(&self.tree.disk.tree)
    }

    fn fold_noted(&mut self) -> anyhow::Result<()> {
        for (key, value) in std::mem::take(&mut self.unfolded) {
            self.tree.set(&key, value)?;
        }
        // Oldest first: if a crash leaves only the later notes, folding them again changes nothing.
        for key in std::mem::take(&mut self.notes) {
            self.tree.set(&key, None)?;
        }
        Ok(())
    }
}
