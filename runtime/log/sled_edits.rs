//! Applies lists of edits to sled, each whole or not at all, without sled's own batches where it can.
//!
//! A sled batch costs two more file writes, each waited for, and that halves the rate of commits.
//! Plain inserts cost none, and a crash keeps some prefix of them. So small lists are first noted
//! under one key, in one insert. If that note is there at the next start, it is applied again.

use super::records::{unwrap, wrap};

/// sled moves a page of over 128 KiB to a file in `blobs/`, which nobody syncs. A page holds up
/// to 16 entries, so no value is larger than about this.
pub const CHUNK: usize = 3 << 10;

const NOTE: &[u8] = b"\0note";

/// A key, and its new value or `None` to remove it.
pub type Edit = (Vec<u8>, Option<Vec<u8>>);

fn size(edits: &[Edit]) -> usize {
    edits.iter().map(|(key, value)| 5 + key.len() + value.as_ref().map_or(0, Vec::len)).sum()
}

/// Edits that await their turn, so that several lists can share one note.
#[derive(Default)]
pub struct Edits(Vec<Edit>);

impl Edits {
    pub fn add(&mut self, tree: &sled::Tree, list: Vec<Edit>) -> anyhow::Result<()> {
        if size(&self.0) + size(&list) > CHUNK {
            self.apply(tree)?;
        }
        if size(&list) <= CHUNK {
            self.0.extend(list);
            return Ok(());
        }
        let mut batch = sled::Batch::default();
        for (key, value) in list {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        Ok(tree.apply_batch(batch)?)
    }

    /// The value that a key will have.
    pub fn get(&self, tree: &sled::Tree, key: &[u8]) -> anyhow::Result<Option<sled::IVec>> {
        match self.0.iter().rfind(|(edited, _)| edited == key) {
            Some((_, value)) => Ok(value.as_deref().map(Into::into)),
            None => Ok(tree.get(key)?),
        }
    }

    pub fn apply(&mut self, tree: &sled::Tree) -> anyhow::Result<()> {
        if !self.0.is_empty() {
            note(tree, &self.0)?;
            perform(tree, std::mem::take(&mut self.0))?;
        }
        Ok(())
    }
}

pub fn note(tree: &sled::Tree, edits: &[Edit]) -> anyhow::Result<()> {
    tree.insert(NOTE, wrap(&postcard::to_stdvec(edits)?))?;
    Ok(())
}

fn perform(tree: &sled::Tree, edits: Vec<Edit>) -> anyhow::Result<()> {
    for (key, value) in edits {
        match value {
            Some(value) => tree.insert(key, value)?,
            None => tree.remove(key)?,
        };
    }
    tree.remove(NOTE)?;
    Ok(())
}

/// Call before any other use of the tree.
pub fn finish_interrupted(tree: &sled::Tree) -> anyhow::Result<()> {
    tree.get(NOTE)?.map_or(Ok(()), |noted| perform(tree, postcard::from_bytes(unwrap(&noted)?)?))
}
