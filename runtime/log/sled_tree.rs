//! Writes to sled, and syncs its file before sled can overwrite anything that a power cut would still need.
//!
//! sled reuses a segment of its file once it has moved the pages out and written one further segment. It takes written for
//! durable, which on Linux it is not. So less than a segment is written between two syncs, even if nobody waits for them.

use std::fs::File;

/// sled's default, which a database keeps for life.
const SEGMENT_BYTES: usize = 512 << 10;

/// What sled writes for an entry of this size: the entry, and its share of rewriting pages of 16 such. A test checks it.
fn cost(bytes: usize) -> usize {
    5 * bytes + 1024
}

/// It need not be locked for a sync.
pub struct Disk {
    pub tree: sled::Tree,
    pub file: File,
}

impl Disk {
    pub fn sync(&self) -> anyhow::Result<()> {
        self.tree.flush()?;
        Ok(self.file.sync_data()?)
    }
}

pub struct Tree {
    pub disk: std::sync::Arc<Disk>,
    /// The cost of the writes since the last sync.
    pub unsynced: usize,
}

impl Tree {
    fn spend(&mut self, cost: usize) -> anyhow::Result<()> {
        self.unsynced = self.unsynced.saturating_add(cost);
        if self.unsynced >= SEGMENT_BYTES {
            self.disk.sync()?;
            self.unsynced = 0;
        }
        Ok(())
    }

    /// `None` removes the key.
    pub fn set(&mut self, key: &[u8], value: Option<Vec<u8>>) -> anyhow::Result<()> {
        let bytes = match value {
            Some(value) => {
                let bytes = value.len();
                self.disk.tree.insert(key, value)?;
                Some(bytes)
            }
            None => self.disk.tree.remove(key)?.map(|old| old.len()),
        };
        self.spend(bytes.map_or(0, |bytes| cost(key.len() + bytes)))
    }

    /// sled frees no segment until a batch is whole, however large that is.
    pub fn apply(&mut self, batch: sled::Batch) -> anyhow::Result<()> {
        self.disk.tree.apply_batch(batch)?;
        self.spend(SEGMENT_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn less_than_a_segment_is_written_between_two_syncs() {
        for sizes in [0..100, 0..3072, 3071..3072] {
            let (folder, random) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
            let db = sled::Config::new().path(folder.path()).flush_every_ms(None).open().unwrap();
            let file = File::open(folder.path().join("db")).unwrap();
            let mut tree = Tree { disk: Disk { tree: sled::Tree::clone(&db), file }.into(), unsynced: 0 };
            let (mut written, mut syncs) = (0, 0);
            for _ in 0..3000 {
                let value = random.random_bool(0.7).then(|| vec![7; random.random_range(sizes.clone())]);
                let (key, before) = (random.random_range(0..1000_u64).to_be_bytes(), tree.unsynced);
                tree.set(&key, value).unwrap();
                written += db.flush().unwrap();
                assert!(written < SEGMENT_BYTES, "{written} bytes with values of {sizes:?}");
                if tree.unsynced < before {
                    (written, syncs) = (0, syncs + 1);
                }
            }
            assert!(syncs > 1);
        }
    }
}
