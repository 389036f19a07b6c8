//! The log's storage in sled, made truly durable.
//!
//! On Linux sled's `flush` calls `sync_file_range` and never `fsync`, so one writer thread flushes,
//! syncs sled's file through its own handle, and only then acknowledges. All the writes that queue
//! up meanwhile share the next sync.

use super::sled_edits::{CHUNK, Edits};
use super::sled_tree::Disk;
use super::store::{Change, Scan, Store, Wait};
use crate::disk;
use crate::error::{Code, Result};
use crate::telemetry::METRICS;
use anyhow::Context;
use parking_lot::Mutex;
use std::fs::{self, File};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, oneshot};

const CACHE_BYTES: u64 = 16 << 20;
const MAX_GROUP: usize = 1024;
const MAX_READERS: usize = 4;
/// How long a write that nobody waits to be durable may stay unsynced.
const LAZY_SYNC: Duration = Duration::from_millis(200);
/// A server that was just killed may hold the lock a moment longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);

struct Write {
    changes: Vec<Change>,
    wait: Wait,
    done: oneshot::Sender<()>,
}

struct Files {
    /// The lock keeps a reader from seeing some chunks of an old value and some of a new one.
    edits: Mutex<Edits>,
    disk: Arc<Disk>,
    _db: sled::Db,
    _lock: File,
}

pub struct SledStore {
    files: Arc<Files>,
    /// As long as the number of callers, since each waits for its write.
    queue: mpsc::Sender<Write>,
    /// Readers take turns anyway. They queue here, and not each on a thread of its own.
    reading: Arc<Semaphore>,
}

/// A value's first chunk sorts under its plain key, and starts with the number of chunks.
fn chunk_key(key: &str, index: u32) -> Vec<u8> {
    match index {
        0 => key.into(),
        _ => [key.as_bytes(), &[0], &index.to_be_bytes()].concat(),
    }
}

fn split_first(stored: &[u8]) -> anyhow::Result<(u32, &[u8])> {
    let (count, bytes) = stored.split_first_chunk().context("a record has no header")?;
    Ok((u32::from_be_bytes(*count), bytes))
}

fn assemble(edits: &Edits, key: &str, first: &[u8]) -> anyhow::Result<Vec<u8>> {
    let (count, bytes) = split_first(first)?;
    let mut value = bytes.to_vec();
    for index in 1..count {
        value.extend_from_slice(&edits.get(&chunk_key(key, index))?.context("a record lacks a chunk")?);
    }
    Ok(value)
}

fn first_chunks(edits: &mut Edits, scan: Scan) -> anyhow::Result<Vec<(String, sled::IVec)>> {
    let mut entries = or_stop(edits.fold()).range(scan.keys);
    let mut found = Vec::new();
    while found.len() < scan.limit
        && let Some(entry) = if scan.backwards { entries.next_back() } else { entries.next() }
    {
        let (key, first) = entry?;
        if !key.contains(&0) {
            found.push((String::from_utf8(key.to_vec())?, first));
        }
    }
    Ok(found)
}

impl Files {
    fn apply(&self, group: &[Write]) -> anyhow::Result<()> {
        let mut edits = self.edits.lock();
        for write in group {
            let mut list = Vec::new();
            for change in &write.changes {
                let (Change::Put(key, _) | Change::Delete(key)) = change;
                let old = edits.get(key.as_bytes())?;
                let old_count = old.as_deref().map(split_first).transpose()?.map_or(0, |(count, _)| count);
                list.extend((0..old_count).map(|index| (chunk_key(key, index), None)));
                if let Change::Put(_, value) = change {
                    let mut chunks = value.chunks(CHUNK);
                    let count = u32::try_from(chunks.len().max(1))?;
                    let first = [&count.to_be_bytes(), chunks.next().unwrap_or_default()].concat();
                    let chunks = std::iter::once(first).chain(chunks.map(Vec::from));
                    list.extend((0..).zip(chunks).map(|(index, chunk)| (chunk_key(key, index), Some(chunk))));
                }
            }
            edits.add(list)?;
        }
        Ok(())
    }

    fn sync(&self) -> anyhow::Result<()> {
        let _timer = METRICS.log_sync.start_timer();
        self.edits.lock().prepare_sync()?;
        self.disk.sync()
    }

    /// A failure stops the process while its callers still wait, or one of them would stop it first, without the cause.
    fn write_until_closed(&self, queue: &mpsc::Receiver<Write>) {
        let mut sync_by: Option<Instant> = None;
        loop {
            let first = match sync_by {
                Some(deadline) => queue.recv_timeout(deadline.saturating_duration_since(Instant::now())),
                None => queue.recv().map_err(Into::into),
            };
            if matches!(first, Err(mpsc::RecvTimeoutError::Disconnected)) {
                return or_stop(self.sync());
            }

            let group: Vec<_> = first.into_iter().chain(queue.try_iter()).take(MAX_GROUP).collect();
            or_stop(self.apply(&group));
            let (durable, visible): (Vec<_>, Vec<_>) = group.into_iter().partition(|write| write.wait == Wait::Durable);

            acknowledge(visible);
            let deadline = *sync_by.get_or_insert_with(|| Instant::now() + LAZY_SYNC);
            if !durable.is_empty() || deadline <= Instant::now() {
                or_stop(self.sync());
                sync_by = None;
                acknowledge(durable);
            }
        }
    }
}

fn acknowledge(writes: Vec<Write>) {
    for write in writes {
        let _ = write.done.send(());
    }
}

pub(super) fn lock(file: File) -> anyhow::Result<File> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(LOCK_WAIT / 100),
            Err(fs::TryLockError::WouldBlock) => anyhow::bail!("another shardwright process is using it"),
            Err(fs::TryLockError::Error(error)) => return Err(error.into()),
        }
    }
}

fn stop(cause: impl std::fmt::Display) -> ! {
    tracing::error!("stopping, because the log cannot be written: {cause:#}");
    std::process::abort()
}

fn or_stop<T>(written: anyhow::Result<T>) -> T {
    written.unwrap_or_else(|error| stop(error))
}

impl SledStore {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        disk::create_folder(folder)?;
        let own_lock = lock(File::create(folder.join("lock"))?)?;
        // sled does not wait for its own lock, which the last owner may release a moment after ours.
        if let Ok(file) = File::open(folder.join("db")) {
            lock(file)?.unlock()?;
        }
        // A kill during an earlier open leaves these behind, and sled then refuses to open.
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        // Without sled's own flusher, every flush is ours, and has its sync.
        let db = sled::Config::new().path(folder).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
        let disk = Arc::new(Disk { tree: sled::Tree::clone(&db), file: File::open(folder.join("db"))? });
        let edits = Mutex::new(Edits::open(disk.clone())?);
        let files = Arc::new(Files { edits, disk, _db: db, _lock: own_lock });
        // A killed process may have left a decision in the page cache. Nobody may act on it before it is on disk.
        files.sync()?;
        for entry in fs::read_dir(folder)? {
            disk::sync(&entry?.path())?;
        }
        disk::sync(folder)?;

        let (queue, writes) = mpsc::channel();
        let writer = files.clone();
        std::thread::Builder::new().name("log-writer".into()).spawn(move || writer.write_until_closed(&writes))?;
        Ok(Self { files, queue, reading: Arc::new(Semaphore::new(MAX_READERS)) })
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Edits) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (files, turn) = (self.files.clone(), self.reading.clone().acquire_owned().await);
        let result = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            read(&mut files.edits.lock())
        })
        .await;
        let result = result.map_err(anyhow::Error::from).flatten();
        result.map_err(|error| Code::Internal.error(format!("cannot read the log: {error:#}")))
    }
}

#[async_trait::async_trait]
impl Store for SledStore {
    async fn write(&self, changes: Vec<Change>, wait: Wait) {
        let (done, written) = oneshot::channel();
        if self.queue.send(Write { changes, wait, done }).is_err() || written.await.is_err() {
            stop("its writer has ended");
        }
    }

    async fn get_each(&self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>> {
        self.read(move |edits| {
            keys.iter()
                .map(|key| edits.get(key.as_bytes())?.map(|first| assemble(edits, key, &first)).transpose())
                .collect()
        })
        .await
    }

    async fn scan(&self, scan: Scan) -> Result<Vec<(String, Vec<u8>)>> {
        self.read(move |edits| {
            let found = first_chunks(edits, scan)?;
            found.into_iter().map(|(key, first)| assemble(edits, &key, &first).map(|value| (key, value))).collect()
        })
        .await
    }

    async fn keys(&self, scan: Scan) -> Result<Vec<String>> {
        self.read(move |edits| Ok(first_chunks(edits, scan)?.into_iter().map(|(key, _)| key).collect())).await
    }
}
