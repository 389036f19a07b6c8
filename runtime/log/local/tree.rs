//! One sled database, made truly durable.
//!
//! On Linux sled's `flush` calls `sync_file_range` and never `fsync`, so its file is synced through a handle of our own.
//! sled also reuses a segment of that file once it has moved the pages out and written one further segment, taking written
//! for durable. So each segment is synced before the next is full, even if nobody waits for it. Reads count too: they split
//! and merge the pages that they pass.

use super::or_stop;
use crate::disk;
use parking_lot::Mutex;
use sled::IVec;
use std::fs::{self, File};
use std::ops::RangeBounds;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

/// sled moves a page of over 128 KiB to a file in `blobs/`, which nobody syncs. A page holds up
/// to 16 entries, so no value is larger than about this.
pub const CHUNK: usize = 3 << 10;

/// sled's default, which a database keeps for life.
const SEGMENT_BYTES: i64 = 512 << 10;
/// Up to this size, no work is spent on reclaiming space.
const SMALL_FILE_BYTES: u64 = 16 << 20;
/// An estimate that is higher than the number of pages in most segments.
const PAGES_PER_SEGMENT: i64 = 256;
/// sled rewrites a page after this many changes to it.
const CHANGES_PER_REWRITE: i64 = 10;

pub struct Tree {
    db: sled::Db,
    file: File,
    /// How many of the segments that sled has ever filled are durable.
    synced: AtomicI64,
    syncing: Mutex<()>,
}

impl Tree {
    pub fn exists(folder: &Path) -> bool {
        folder.join("db").metadata().is_ok_and(|about| about.len() > 0)
    }

    /// The caller must have exclusive use of the folder.
    pub fn open(folder: &Path, cache_bytes: u64) -> anyhow::Result<Self> {
        disk::create_folder(folder)?;
        if let Ok(file) = File::open(folder.join("db")) {
            // sled does not wait for its own lock, which the last owner may release a moment after ours.
            let file = disk::lock(file)?;
            // sled is about to write a snapshot, so first sync what a killed process may have left in the page cache.
            file.sync_data().and_then(|()| file.unlock())?;
        }
        // A kill during an earlier open can leave these half written, and sled then refuses to open.
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let is_generating = path.extension().is_some_and(|extension| extension == "generating");
            if is_generating || (path.ends_with("conf") && !Self::exists(folder)) {
                fs::remove_file(path)?;
            }
        }
        // Without sled's own flusher, every flush is ours, and has its sync.
        let db = sled::Config::new().path(folder).cache_capacity(cache_bytes).flush_every_ms(None).open()?;
        let tree = Self { db, file: File::open(folder.join("db"))?, synced: 0.into(), syncing: Mutex::new(()) };
        tree.sync()?;
        for entry in fs::read_dir(folder)? {
            disk::sync(&entry?.path())?;
        }
        disk::sync(folder)?;
        disk::sync(&folder.join(".."))?;
        Ok(tree)
    }

    /// All the bytes that sled has ever written. Its docs hide these fields, which is why its version is pinned.
    fn written(&self) -> i64 {
        self.db.context.pagecache.log.stable_offset() + 1
    }

    fn unsynced_segments(&self) -> i64 {
        self.written() / SEGMENT_BYTES - self.synced.load(SeqCst)
    }

    fn sync_written(&self) -> anyhow::Result<()> {
        let (_syncing, segments) = (self.syncing.lock(), self.written() / SEGMENT_BYTES);
        self.file.sync_data()?;
        self.synced.store(segments, SeqCst);
        Ok(())
    }

    /// No single operation writes as much as a segment.
    fn after_write(&self) -> anyhow::Result<()> {
        if self.unsynced_segments() > 0 { self.sync_written() } else { Ok(()) }
    }

    /// Reads write little, and commits wait behind them, so a read leaves one segment to a sync that is already under
    /// way.
    fn after_read(&self) {
        if self.unsynced_segments() > i64::from(self.syncing.is_locked()) {
            or_stop(self.sync_written());
        }
    }

    pub fn get(&self, key: &[u8]) -> anyhow::Result<Option<IVec>> {
        Ok(self.db.get(key).inspect(|_| self.after_read())?)
    }

    pub fn range<'a, Keys: RangeBounds<&'a [u8]>>(
        &self,
        keys: Keys,
    ) -> impl DoubleEndedIterator<Item = sled::Result<(IVec, IVec)>> + use<'_, Keys> {
        self.db.range(keys).inspect(|_| self.after_read())
    }

    /// `None` removes the key.
    pub fn set(&self, key: &[u8], value: Option<IVec>) -> anyhow::Result<()> {
        match value {
            Some(value) => self.db.insert(key, value)?,
            None => self.db.remove(key)?,
        };
        self.after_write()
    }

    pub fn sync(&self) -> anyhow::Result<()> {
        self.db.flush()?;
        self.sync_written()
    }

    /// Runs `write`, and then frees segments in proportion to what it has written.
    ///
    /// sled lists the pages of mostly dead segments, and moves one for each page that it rewrites. That is too few, and
    /// its own flusher, which moves more, would write without our syncs. So this rewrites a dummy page to make sled
    /// move more. This cannot wait until the file grows: the list is long by then, and the file would gain a little
    /// each time.
    pub fn reclaiming(&self, write: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let start = self.written();
        write()?;
        if self.file.metadata()?.len() > SMALL_FILE_BYTES {
            let pages = (self.written() - start) * PAGES_PER_SEGMENT / SEGMENT_BYTES;
            let scratch = self.db.open_tree("scratch")?;
            for change in 0..pages * CHANGES_PER_REWRITE {
                scratch.insert([], &[change as u8])?;
                self.after_write()?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn writes_and_reads_each_sync_the_segments_that_they_fill() {
        let (folder, random) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
        let (tree, mut filled) = (Tree::open(folder.path(), 16 << 20).unwrap(), [0; 3]);
        let mut check = |kind: usize, step: &dyn Fn()| {
            tree.db.flush().unwrap();
            let (full, before) = (tree.written() / SEGMENT_BYTES, tree.synced.load(SeqCst));
            step();
            assert!(tree.synced.load(SeqCst) >= full, "a step of kind {kind} has left a segment unsynced");
            filled[kind] += full - before;
        };
        for round in 0..30 {
            let keys = Vec::from_iter((0..60).map(|_| random.random::<[u8; 8]>()));
            for key in &keys {
                check(0, &|| tree.set(key, Some(vec![7; CHUNK].into())).unwrap());
            }
            for key in &keys {
                match round % 2 {
                    0 => check(1, &|| assert!(tree.get(key).unwrap().is_some())),
                    _ => check(2, &|| assert!(tree.range(key.as_slice()..).next().is_some())),
                }
            }
        }
        assert!(!filled.contains(&0), "{filled:?}");
        assert!(tree.written() as u64 >= tree.file.metadata().unwrap().len() - SEGMENT_BYTES as u64);
    }

    /// Idempotency keys cause this pattern, since they outlast their transactions' records.
    #[test]
    fn a_few_random_keys_do_not_keep_dead_segments_from_reuse() {
        let [plain, reclaimed] = [false, true].map(|reclaims| {
            let (folder, random) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
            let tree = Tree::open(folder.path(), 16 << 20).unwrap();
            for round in 0..200_u8 {
                let mut write = || {
                    for index in 0..100 {
                        tree.set(&random.random::<[u8; 32]>(), Some(vec![7; 100].into()))?;
                        tree.set(&[0, 0, round, index], Some(vec![7; CHUNK].into()))?;
                        tree.set(&[0, 0, round.wrapping_sub(1), index], None)?;
                    }
                    tree.sync()
                };
                if reclaims { tree.reclaiming(write) } else { write() }.unwrap();
            }
            assert_eq!(tree.range(..).count(), 20_100);
            tree.file.metadata().unwrap().len()
        });
        assert!(reclaimed < plain * 3 / 4, "{reclaimed} against {plain} bytes");
    }
}
