//! One sled database, made truly durable. Only one thread at a time may write to it.
//!
//! On Linux sled's `flush` calls `sync_file_range` and never `fsync`, so its file is synced through a handle of our own.
//! sled also reuses a segment of that file once it has moved the pages out and written one further segment, taking written
//! for durable. So less than a segment is written between two syncs, even if nobody waits for them.

use crate::disk;
use std::fs::{self, File};
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// sled moves a page of over 128 KiB to a file in `blobs/`, which nobody syncs. A page holds up
/// to 16 entries, so no value is larger than about this.
pub const CHUNK: usize = 3 << 10;

/// sled's default, which a database keeps for life.
const SEGMENT_BYTES: usize = 512 << 10;
/// sled rewrites a page after this many changes to it.
const CHANGES_PER_REWRITE: u8 = 10;
/// So many of the largest pages fill less than a segment.
const PAGES_PER_ROUND: u8 = 8;
/// A round that writes less has moved no page.
const IDLE_ROUND_BYTES: usize = 4 << 10;
/// One such round proves little, since sled also lists pages that have moved already.
const MAX_IDLE_ROUNDS: usize = 8;
const MAX_ROUNDS: usize = 512;
/// Up to this size, no work is spent on reclaiming space.
const SMALL_FILE_BYTES: u64 = 16 << 20;

/// What sled writes for an entry of this size: the entry, and its share of rewriting pages of 16 such. A test checks it.
fn cost(bytes: usize) -> usize {
    5 * bytes + 1024
}

pub struct Tree {
    db: sled::Db,
    file: File,
    /// The cost of the writes since the last sync.
    unsynced: AtomicUsize,
}

impl Tree {
    pub fn exists(folder: &Path) -> bool {
        folder.join("db").exists()
    }

    /// The caller has the folder to itself.
    pub fn open(folder: &Path, cache_bytes: u64) -> anyhow::Result<Self> {
        disk::create_folder(folder)?;
        // sled does not wait for its own lock, which the last owner may release a moment after ours.
        if let Ok(file) = File::open(folder.join("db")) {
            disk::lock(file)?.unlock()?;
        }
        // A kill during an earlier open leaves these behind, and sled then refuses to open.
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        // Without sled's own flusher, every flush is ours, and has its sync.
        let db = sled::Config::new().path(folder).cache_capacity(cache_bytes).flush_every_ms(None).open()?;
        let tree = Self { db, file: File::open(folder.join("db"))?, unsynced: 0.into() };
        // A killed process may have left a decision in the page cache. Nobody may act on it before it is on disk.
        tree.sync()?;
        for entry in fs::read_dir(folder)? {
            disk::sync(&entry?.path())?;
        }
        disk::sync(folder)?;
        Ok(tree)
    }

    pub fn get(&self, key: &[u8]) -> anyhow::Result<Option<sled::IVec>> {
        Ok(self.db.get(key)?)
    }

    pub fn range<'a>(&self, keys: impl RangeBounds<&'a [u8]>) -> sled::Iter {
        self.db.range(keys)
    }

    /// `None` removes the key.
    pub fn set(&self, key: &[u8], value: Option<sled::IVec>) -> anyhow::Result<()> {
        let bytes = match value {
            Some(value) => self.db.insert(key, &value).map(|_| Some(value.len()))?,
            None => self.db.remove(key)?.map(|old| old.len()),
        };
        let cost = bytes.map_or(0, |bytes| cost(key.len() + bytes));
        if self.unsynced.fetch_add(cost, Relaxed) + cost >= SEGMENT_BYTES { self.sync() } else { Ok(()) }
    }

    pub fn sync(&self) -> anyhow::Result<()> {
        self.unsynced.store(0, Relaxed);
        self.db.flush()?;
        Ok(self.file.sync_data()?)
    }

    /// Runs `write`, which must end with a sync. If that has made the file grow, then frees segments for the next writes.
    ///
    /// sled moves one page out of a mostly dead segment for each page that it rewrites. That is too few when keys are
    /// random, and its own flusher, which moves more, would write without our syncs. So a page of no use is rewritten.
    pub fn reclaiming(&self, write: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let before = self.file.metadata()?.len();
        write()?;
        if self.file.metadata()?.len() <= before.max(SMALL_FILE_BYTES) {
            return Ok(());
        }
        let (scratch, mut idle_rounds, mut unsynced) = (self.db.open_tree("scratch")?, 0, 0);
        for _ in 0..MAX_ROUNDS {
            for change in 0..PAGES_PER_ROUND * CHANGES_PER_REWRITE {
                scratch.insert([], &[change])?;
            }
            let written = self.db.flush()?;
            idle_rounds = if written < IDLE_ROUND_BYTES { idle_rounds + 1 } else { 0 };
            unsynced += written;
            if idle_rounds == MAX_IDLE_ROUNDS {
                break;
            }
            if unsynced + usize::from(PAGES_PER_ROUND) * 16 * CHUNK >= SEGMENT_BYTES * 7 / 8 {
                self.sync()?;
                unsynced = 0;
            }
        }
        self.sync()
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
            let tree = Tree::open(folder.path(), 16 << 20).unwrap();
            let (mut written, mut syncs) = (0, 0);
            for _ in 0..3000 {
                let value = random.random_bool(0.7).then(|| vec![7; random.random_range(sizes.clone())].into());
                let (key, before) = (random.random_range(0..1000_u64).to_be_bytes(), tree.unsynced.load(Relaxed));
                tree.set(&key, value).unwrap();
                written += tree.db.flush().unwrap();
                assert!(written < SEGMENT_BYTES, "{written} bytes with values of {sizes:?}");
                if tree.unsynced.load(Relaxed) < before {
                    (written, syncs) = (0, syncs + 1);
                }
            }
            assert!(syncs > 1);
        }
    }

    #[test]
    fn reclaiming_keeps_the_file_of_random_keys_smaller() {
        let [plain, reclaimed] = [false, true].map(|reclaims| {
            let (folder, random) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
            let tree = Tree::open(folder.path(), 16 << 20).unwrap();
            for round in 0..60_u16 {
                let mut write = || {
                    for index in 0..200_u16 {
                        let in_order = [[0; 2], round.to_be_bytes(), index.to_be_bytes()].concat();
                        tree.set(&in_order, Some(vec![7; 1000].into()))?;
                        tree.set(&random.random::<[u8; 8]>(), Some(vec![7; 50].into()))?;
                    }
                    tree.sync()
                };
                if reclaims { tree.reclaiming(write) } else { write() }.unwrap();
            }
            assert_eq!(tree.range(..).count(), 24_000);
            tree.file.metadata().unwrap().len()
        });
        assert!(reclaimed < plain * 3 / 4, "{reclaimed} against {plain} bytes");
    }
}
