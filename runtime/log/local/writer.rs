//! The two threads that write: one appends to the write-ahead log, and the other runs checkpoints.

use super::entries::{Checkpoint, Entries};
use super::wal::Wal;
use super::{chunks, or_stop};
use crate::log::store::{Change, Wait};
use crate::telemetry::METRICS;
use parking_lot::Mutex;
use std::fs::File;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

const MAX_GROUP: usize = 1024;
/// How long a write that nobody waits to be durable may stay unsynced.
const LAZY_SYNC: Duration = Duration::from_millis(200);
/// A checkpoint starts once this many bytes of edits are pending.
pub const CHECKPOINT_BYTES: usize = 1 << 20;
/// With this many bytes of edits pending, writes wait for the running checkpoint.
const MAX_PENDING_BYTES: usize = 4 * CHECKPOINT_BYTES;

pub struct Write {
    pub changes: Vec<Change>,
    pub wait: Wait,
    pub done: oneshot::Sender<()>,
}

fn acknowledge(writes: Vec<Write>) {
    for write in writes {
        let _ = write.done.send(());
    }
}

struct Writer {
    wal: Wal,
    entries: Arc<Mutex<Entries>>,
    checkpoints: mpsc::Sender<Checkpoint>,
    /// Receives the number of records that each finished checkpoint covers.
    checkpointed: mpsc::Receiver<u64>,
    is_checkpointing: bool,
    checkpointed_records: u64,
}

/// The threads end, and let go of `lock`, when the queue is dropped.
pub fn start(wal: Wal, entries: Arc<Mutex<Entries>>, lock: File) -> anyhow::Result<mpsc::Sender<Write>> {
    let ((queue, writes), (checkpoints, to_checkpoint), (report, checkpointed)) =
        (mpsc::channel(), mpsc::channel(), mpsc::channel());
    let mut writer =
        Writer { wal, entries, checkpoints, checkpointed, is_checkpointing: false, checkpointed_records: 0 };
    let records = writer.wal.sync()?;
    writer.checkpoint(records)?;
    thread::Builder::new().name("log-checkpoint".into()).spawn(move || {
        for checkpoint in to_checkpoint {
            or_stop(checkpoint.tree.reclaiming(|| checkpoint.run().map(|records| _ = report.send(records))));
        }
        drop(lock);
    })?;
    thread::Builder::new().name("log-writer".into()).spawn(move || writer.write_until_closed(&writes))?;
    Ok(queue)
}

impl Writer {
    fn apply(&mut self, changes: &[Change]) -> anyhow::Result<()> {
        let (mut entries, mut edits) = (self.entries.lock(), Vec::new());
        for change in changes {
            for edit in chunks::edits(&entries, change)? {
                entries.set(&edit);
                edits.push(edit);
            }
        }
        drop(entries);
        self.wal.add(edits)
    }

    fn sync(&mut self) -> anyhow::Result<u64> {
        let _timer = METRICS.log_sync.start_timer();
        self.wal.sync()
    }

    fn pending_bytes(&self) -> usize {
        self.entries.lock().pending_bytes
    }

    fn checkpoint(&mut self, synced_records: u64) -> anyhow::Result<()> {
        self.is_checkpointing = true;
        let checkpoint = self.entries.lock().start_checkpoint(synced_records);
        self.checkpoints.send(checkpoint).map_err(|_| anyhow::anyhow!("its checkpointing has ended"))
    }

    /// Call this right after a sync, when every edit is in a durable record.
    fn tidy(&mut self, synced_records: u64) -> anyhow::Result<()> {
        let bytes = self.pending_bytes();
        if self.is_checkpointing {
            let ended = if bytes < MAX_PENDING_BYTES {
                self.checkpointed.try_recv().ok()
            } else {
                Some(self.checkpointed.recv()?)
            };
            (self.is_checkpointing, self.checkpointed_records) =
                (ended.is_none(), ended.unwrap_or(self.checkpointed_records));
        }
        if !self.is_checkpointing && bytes >= CHECKPOINT_BYTES {
            self.checkpoint(synced_records)?;
        }
        self.wal.trim(self.checkpointed_records)
    }

    fn write_until_closed(mut self, queue: &mpsc::Receiver<Write>) {
        let mut sync_by: Option<Instant> = None;
        loop {
            let first = match sync_by {
                Some(deadline) => queue.recv_timeout(deadline.saturating_duration_since(Instant::now())),
                None => queue.recv().map_err(Into::into),
            };
            if matches!(first, Err(mpsc::RecvTimeoutError::Disconnected)) {
                or_stop(self.sync());
                return;
            }

            let group: Vec<_> = first.into_iter().chain(queue.try_iter()).take(MAX_GROUP).collect();
            group.iter().for_each(|write| or_stop(self.apply(&write.changes)));
            let (durable, visible): (Vec<_>, Vec<_>) = group.into_iter().partition(|write| write.wait == Wait::Durable);

            acknowledge(visible);
            let deadline = *sync_by.get_or_insert_with(|| Instant::now() + LAZY_SYNC);
            if !durable.is_empty() || deadline <= Instant::now() || self.pending_bytes() >= MAX_PENDING_BYTES {
                let synced_records = or_stop(self.sync());
                sync_by = None;
                acknowledge(durable);
                or_stop(self.tidy(synced_records));
            }
        }
    }
}
