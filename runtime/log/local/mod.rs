//! A lone server's log, in two sled databases.
//!
//! A write goes to the end of the write-ahead log ([`wal`]), and is durable once that is synced. All the writes that queue up meanwhile
//! share the next sync. A second thread later *checkpoints* the write-ahead log into the [`entries`], where each key has its place. Most
//! decisions are forgotten by then, and never get there.
//!
//! In one database, a commit would wait for all of that work, and the short-lived log records would lie between records that
//! are kept for a day, in segments that sled could not reuse.

mod chunks;
mod entries;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;
mod wal;
mod writer;

pub use snapshot::Snapshot;

use super::store::{Change, Scan, Store, Wait};
use crate::disk;
use crate::error::{Code, Result};
use entries::Entries;
use parking_lot::Mutex;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, mpsc};
use tokio::sync::{Semaphore, oneshot};
use tree::Tree;
use wal::Wal;
use writer::Write;

/// The cache is small, because sled uses several times as much memory as it is given.
const ENTRIES_CACHE_BYTES: u64 = 4 << 20;
const WAL_CACHE_BYTES: u64 = 1 << 20;
/// The name of the write-ahead log's folder in the stored format.
const WAL_FOLDER: &str = "notes";
const MAX_READERS: usize = 4;

fn stop(cause: impl std::fmt::Display) -> ! {
    tracing::error!("stopping, because the log cannot be written: {cause:#}");
    std::process::abort()
}

/// Stops the process if a write has failed. The callers are left waiting, because otherwise one of them would stop the
/// process first, without reporting the cause.
fn or_stop<T>(written: anyhow::Result<T>) -> T {
    written.unwrap_or_else(|error| stop(error))
}

pub struct LocalStore {
    /// The lock keeps a reader from seeing half of a write.
    entries: Arc<Mutex<Entries>>,
    /// The queue needs no bound, since each caller waits for its own write.
    queue: mpsc::Sender<Write>,
    /// Readers take turns anyway, so they wait on this semaphore instead of each blocking a thread.
    reading: Arc<Semaphore>,
}

impl LocalStore {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        disk::create_folder(folder)?;
        let (lock, wal) = (disk::lock(File::create(folder.join("lock"))?)?, folder.join(WAL_FOLDER));
        // The write-ahead log is created first.
        anyhow::ensure!(
            Tree::exists(&wal) || !Tree::exists(folder),
            "it has lost `notes`, the write-ahead log with its latest writes; restore the whole data folder"
        );
        let wal = Tree::open(&wal, WAL_CACHE_BYTES)?;
        let mut entries = Entries::new(Tree::open(folder, ENTRIES_CACHE_BYTES)?);
        let wal = Wal::open(wal, entries.checkpointed_records()?, |edit| entries.set(edit))?;
        let entries = Arc::new(Mutex::new(entries));
        let queue = writer::start(wal, entries.clone(), lock)?;
        Ok(Self { entries, queue, reading: Arc::new(Semaphore::new(MAX_READERS)) })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Entries) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (entries, turn) = (self.entries.clone(), self.reading.clone().acquire_owned().await);
        let result = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            read(&entries.lock())
        })
        .await;
        let result = result.map_err(anyhow::Error::from).flatten();
        result.map_err(|error| Code::Internal.error(format!("cannot read the log: {error:#}")))
    }
}

#[async_trait::async_trait]
impl Store for LocalStore {
    async fn write(&self, changes: Vec<Change>, wait: Wait) {
        let (done, written) = oneshot::channel();
        if self.queue.send(Write { changes, wait, done }).is_err() || written.await.is_err() {
            stop("its writer has ended");
        }
    }

    async fn get_each(&self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        self.read(move |entries| keys.iter().map(|key| chunks::get(entries, key)).collect()).await
    }

    async fn scan(&self, scan: Scan) -> Result<Vec<(String, Vec<u8>)>> {
        self.read(move |entries| {
            let found = chunks::firsts(entries, &scan)?.into_iter();
            found.map(|(key, first)| chunks::assemble(entries, &key, &first).map(|value| (key, value))).collect()
        })
        .await
    }

    async fn keys(&self, scan: Scan) -> Result<Vec<String>> {
        self.read(move |entries| Ok(chunks::firsts(entries, &scan)?.into_iter().map(|(key, _)| key).collect())).await
    }
}
