//! Copies the log as it was at one moment, while writes go on.

use super::entries::Entries;
use super::tree::Tree;
use super::{ENTRIES_CACHE_BYTES, LocalStore, WAL_CACHE_BYTES, WAL_FOLDER};
use crate::error::{Code, Result};
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;

/// Entries per read. Commits wait for one read at most.
const PAGE: usize = 128;

/// Until it is dropped, each write first keeps the values that it replaces.
pub struct Snapshot(Arc<Mutex<Entries>>);

impl LocalStore {
    /// The snapshot has whole writes only, since a write holds the entries' lock.
    pub fn snapshot(&self) -> Result<Snapshot> {
        let has_begun = self.entries.lock().begin_snapshot();
        has_begun
            .then(|| Snapshot(self.entries.clone()))
            .ok_or_else(|| Code::InProgress.error("a backup is being taken"))
    }
}

impl Snapshot {
    /// Makes a durable log in a data folder that has none. This blocks.
    pub fn copy_into(self, data_dir: &Path) -> anyhow::Result<()> {
        let folder = data_dir.join("log");
        drop(Tree::open(&folder.join(WAL_FOLDER), WAL_CACHE_BYTES)?);
        let (copy, mut from) = (Tree::open(&folder, ENTRIES_CACHE_BYTES)?, Vec::new());
        loop {
            let page = self.0.lock().snapshot_page(&from, PAGE)?;
            let Some((last, _)) = page.last() else { return copy.sync() };
            from = [last.as_ref(), &[0]].concat();
            page.into_iter().filter(|(_, value)| value.is_some()).try_for_each(|(key, value)| copy.set(&key, value))?;
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.0.lock().end_snapshot();
    }
}
