//! The two threads that write: one takes the notes, and the other folds them.

use super::entries::{Entries, Fold};
use super::notes::Notes;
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
/// Of edits, before they are folded.
pub const FOLD_BYTES: usize = 1 << 20;
/// Beyond this, writes wait for the fold that is running.
const MAX_UNFOLDED_BYTES: usize = 4 * FOLD_BYTES;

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
    notes: Notes,
    entries: Arc<Mutex<Entries>>,
    folds: mpsc::Sender<Fold>,
    /// Each fold's result.
    folded: mpsc::Receiver<u64>,
    is_folding: bool,
    folded_notes: u64,
}

/// The threads end, and let go of `lock`, when the queue is dropped.
pub fn start(notes: Notes, entries: Arc<Mutex<Entries>>, lock: File) -> anyhow::Result<mpsc::Sender<Write>> {
    let ((queue, writes), (folds, to_fold), (report, folded)) = (mpsc::channel(), mpsc::channel(), mpsc::channel());
    let mut writer = Writer { notes, entries, folds, folded, is_folding: false, folded_notes: 0 };
    let notes = writer.notes.sync()?;
    writer.fold(notes)?;
    thread::Builder::new().name("log-folder".into()).spawn(move || {
        for fold in to_fold {
            or_stop(fold.tree.reclaiming(|| fold.run().map(|notes| _ = report.send(notes))));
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
        self.notes.add(edits)
    }

    fn sync(&mut self) -> anyhow::Result<u64> {
        let _timer = METRICS.log_sync.start_timer();
        self.notes.sync()
    }

    fn unfolded_bytes(&self) -> usize {
        self.entries.lock().unfolded_bytes
    }

    fn fold(&mut self, synced_notes: u64) -> anyhow::Result<()> {
        self.is_folding = true;
        let fold = self.entries.lock().start_fold(synced_notes);
        self.folds.send(fold).map_err(|_| anyhow::anyhow!("its folding has ended"))
    }

    /// Right after a sync, when every edit is in a durable note.
    fn tidy(&mut self, synced_notes: u64) -> anyhow::Result<()> {
        let bytes = self.unfolded_bytes();
        if self.is_folding {
            let ended =
                if bytes < MAX_UNFOLDED_BYTES { self.folded.try_recv().ok() } else { Some(self.folded.recv()?) };
            (self.is_folding, self.folded_notes) = (ended.is_none(), ended.unwrap_or(self.folded_notes));
        }
        if !self.is_folding && bytes >= FOLD_BYTES {
            self.fold(synced_notes)?;
        }
        self.notes.trim(self.folded_notes)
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
            if !durable.is_empty() || deadline <= Instant::now() || self.unfolded_bytes() >= MAX_UNFOLDED_BYTES {
                let synced_notes = or_stop(self.sync());
                sync_by = None;
                acknowledge(durable);
                or_stop(self.tidy(synced_notes));
            }
        }
    }
}
