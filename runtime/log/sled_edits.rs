//! Applies lists of edits to sled, each whole or not at all, at the least cost to a commit.
//!
//! A sled batch costs two more file writes, each waited for. Plain inserts cost none, and a crash
//! keeps some prefix of them. So small lists are first stored together as a *note*, in one insert,
//! and only later *folded* into their own keys. Most decisions are forgotten by then, and never
//! reach those keys. Notes that are there at the next start are folded then.

use super::records::{unwrap, wrap};
use std::collections::BTreeMap;

/// sled moves a page of over 128 KiB to a file in `blobs/`, which nobody syncs. A page holds up
/// to 16 entries, so no value is larger than about this.
pub const CHUNK: usize = 3 << 10;

/// Followed by the note's number.
const NOTE: &[u8] = b"\0note";
const MAX_NOTES: u8 = 32;

/// A key, and its new value or `None` to remove it.
pub type Edit = (Vec<u8>, Option<Vec<u8>>);

fn size(edits: &[Edit]) -> usize {
    edits.iter().map(|(key, value)| 5 + key.len() + value.as_ref().map_or(0, Vec::len)).sum()
}

pub struct Edits {
    tree: sled::Tree,
    unnoted: Vec<Edit>,
    unfolded: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    notes: u8,
}

impl Edits {
    pub fn open(tree: sled::Tree) -> anyhow::Result<Self> {
        let mut unfolded = BTreeMap::new();
        for note in tree.scan_prefix(NOTE).values() {
            unfolded.extend(postcard::from_bytes::<Vec<Edit>>(unwrap(&note?)?)?);
        }
        let mut edits = Self { tree, unnoted: Vec::new(), unfolded, notes: MAX_NOTES };
        edits.fold_noted()?;
        Ok(edits)
    }

    pub fn add(&mut self, list: Vec<Edit>) -> anyhow::Result<()> {
        if size(&list) > CHUNK {
            self.fold()?;
            let mut batch = sled::Batch::default();
            for (key, value) in list {
                match value {
                    Some(value) => batch.insert(key, value),
                    None => batch.remove(key),
                }
            }
            return Ok(self.tree.apply_batch(batch)?);
        }
        if size(&self.unnoted) + size(&list) > CHUNK {
            self.note()?;
        }
        self.unfolded.extend(list.iter().cloned());
        self.unnoted.extend(list);
        Ok(())
    }

    /// The value that a key will have.
    pub fn get(&self, key: &[u8]) -> anyhow::Result<Option<sled::IVec>> {
        match self.unfolded.get(key) {
            Some(value) => Ok(value.as_deref().map(Into::into)),
            None => Ok(self.tree.get(key)?),
        }
    }

    /// Hands every edit to sled, so that a sync makes it durable.
    pub fn note(&mut self) -> anyhow::Result<()> {
        if !self.unnoted.is_empty() {
            let note = wrap(&postcard::to_stdvec(&std::mem::take(&mut self.unnoted))?);
            self.tree.insert([NOTE, &[self.notes]].concat(), note)?;
            self.notes += 1;
        }
        if self.notes == MAX_NOTES { self.fold_noted() } else { Ok(()) }
    }

    /// Brings every key up to date, for reading.
    pub fn fold(&mut self) -> anyhow::Result<&sled::Tree> {
        self.note()?;
        self.fold_noted()?;
        Ok(&self.tree)
    }

    fn fold_noted(&mut self) -> anyhow::Result<()> {
        for (key, value) in std::mem::take(&mut self.unfolded) {
            match value {
                Some(value) => self.tree.insert(key, value)?,
                None => self.tree.remove(key)?,
            };
        }
        // Oldest first: if a crash leaves only the later notes, folding them again changes nothing.
        for number in 0..std::mem::take(&mut self.notes) {
            self.tree.remove([NOTE, &[number]].concat())?;
        }
        Ok(())
    }
}
