//! Runs an import: in one transaction, or in batches that each log how far it has come.

use super::decoding::Upload;
use super::loading::Loading;
use super::reading::{Read, Reader};
use super::settings::Settings;
use crate::error::{Code, Result};
use crate::ids::{Digest, ShardId, TransactionId};
use crate::log::{Batch, ImportId, ImportProgress, Wait};
use crate::routing::{Epoch, Receiver, TableLocks, record_name};
use crate::sql::TableName;
use crate::transactions::{Admission, Coordinator, Failure, time_limit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

/// The default time limit of each of an import's transactions.
const DEFAULT_TIMEOUT: Duration = Duration::from_hours(1);
/// How many chunks are read ahead. The shards take all waiting chunks at once, and so seldom wait for each other.
const WAITING_CHUNKS: usize = 6;
/// The most imports that run at once. Each has a thread and about 50 MB.
const MAX_RUNNING: usize = 8;
/// How long an import waits for its turn to run, and for an earlier run of the same name to end.
const MAX_WAIT: Duration = Duration::from_secs(30);

#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default)]
#[schemars(rename = "ImportReport")]
pub struct Report {
    /// The rows that this request has committed.
    pub rows: u64,
    /// The rows that an earlier request had committed.
    pub skipped: u64,
    pub shards: BTreeSet<ShardId>,
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub pending_shards: BTreeSet<ShardId>,
    /// The id of the last transaction.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<TransactionId>,
    /// What was assumed about the file, or left out of it.
    pub notes: Vec<String>,
}

pub struct Stopped {
    pub failure: Failure,
    /// How many of the file's rows this request and earlier ones have committed.
    pub committed_rows: u64,
}

pub struct Imports {
    coordinator: Arc<Coordinator>,
    places: Semaphore,
}

struct Run {
    receiver: Receiver,
    settings: Settings,
    /// The import's name, if its progress is logged.
    name: Option<ImportId>,
    before: Option<ImportProgress>,
    /// Set when the client has gone.
    left: CancellationToken,
}

fn logged(name: &ImportId, rows: u64, digest: Digest, finished: bool) -> Batch {
    let mut batch = Batch::default();
    batch.import(name, &ImportProgress { rows, digest, finished, at: chrono::Utc::now() });
    batch
}

impl Imports {
    pub fn new(coordinator: Arc<Coordinator>) -> Arc<Self> {
        Arc::new(Self { coordinator, places: Semaphore::new(MAX_RUNNING) })
    }

    /// If this is cancelled, or the upload breaks off, the transaction under way rolls back unless its commit has begun.
    pub async fn run(
        self: &Arc<Self>,
        admission: Admission,
        (table, settings, key): (String, Settings, Option<Vec<u8>>),
        upload: Upload,
    ) -> Result<Report, Stopped> {
        let (imports, left) = (self.clone(), CancellationToken::new());
        let _on_leaving = left.clone().drop_guard();
        // The import has its own task, since a commit must run to its end whether or not the client stays.
        let task = self.coordinator.tasks.track(async move {
            let (_admission, mut report) = (admission, Report::default());
            let imported =
                imports.import(&TableName::written(&table), settings, key, (upload, left), &mut report).await;
            let committed_rows = report.rows + report.skipped;
            imported.map(|()| report).map_err(|failure| Stopped { failure, committed_rows })
        });
        task.await
            .unwrap_or_else(|error| Err(Stopped { failure: Code::Internal.error(error).into(), committed_rows: 0 }))
    }

    /// Gives the progress of an earlier run, whose rows are to be skipped.
    async fn earlier(&self, name: &ImportId, settings: &Settings) -> Result<Option<ImportProgress>> {
        let (log, refuse) = (&self.coordinator.log, |problem: String| Err(Code::WrongState.error(problem)));
        match log.import(name).await? {
            known if settings.batch.is_none() => Ok(known),
            Some(known) if settings.resume => Ok(Some(known)),
            None if settings.resume => refuse("no import of this name is known, so there is nothing to resume".into()),
            Some(ImportProgress { rows: rows @ 1.., finished: false, .. }) if !settings.restart => refuse(format!(
                "an import of this name stopped after {rows} rows; give --resume to go on, or --restart to send them again"
            )),
            Some(ImportProgress { rows: rows @ 1.., .. }) if !settings.restart => refuse(format!(
                "an import of this name has finished with {rows} rows; give --restart to import the file anew"
            )),
            _ => {
                log.write(Wait::Durable, |batch| batch.append(logged(name, 0, Digest::of(""), false))).await;
                Ok(None)
            }
        }
    }

    async fn import(
        &self,
        table: &TableName,
        settings: Settings,
        key: Option<Vec<u8>>,
        (upload, left): (Upload, CancellationToken),
        report: &mut Report,
    ) -> Result<(), Failure> {
        let timeout = time_limit(settings.timeout_ms, DEFAULT_TIMEOUT)?;
        let name = match (settings.batch, &settings.name, key) {
            (Some(_), Some(name), None) => Some(("name", name.clone().into_bytes())),
            (None, None, key) if !settings.resume && !settings.restart => key.map(|key| ("key", key)),
            _ => return Err(Code::InvalidRequest
                .error(
                    "`batch` and `name` go together, and without an Idempotency-Key; `resume` and `restart` need them",
                )
                .into()),
        };
        let name =
            name.map(|(kind, name)| ImportId::new(&record_name(table), &[kind.as_bytes(), b" ", &name].concat()));
        let running = |_| Code::InProgress.error("an import of this name is still running");
        let _alone = match &name {
            Some(name) => Some(
                tokio::time::timeout(MAX_WAIT, self.coordinator.log.lock(format!("import/{}", name.digest())))
                    .await
                    .map_err(running)??,
            ),
            None => None,
        };
        let busy = |_| Code::Overloaded.error(format!("{MAX_RUNNING} imports are running"));
        let _place = tokio::time::timeout(MAX_WAIT, self.places.acquire()).await.map_err(busy)?;
        // Rows are routed ahead of their transactions, so no rebalancing goes on until the import has ended.
        let mut table_locks = TableLocks::default();
        let receiver = loop {
            let (epoch, receiver) = (Epoch::now(), self.coordinator.router.receiver(table).await?);
            let frozen = |_| Code::Timeout.error("rebalancing has kept the table for too long");
            if tokio::time::timeout(MAX_WAIT, table_locks.acquire(vec![&receiver.placed], epoch))
                .await
                .map_err(frozen)??
            {
                break receiver;
            }
        };
        let before = match &name {
            Some(name) => self.earlier(name, &settings).await?,
            None => None,
        };
        report.skipped = before.as_ref().map_or(0, |before| before.rows);

        let (run, (out, read)) =
            (Arc::new(Run { receiver, settings, name, before, left }), mpsc::channel(WAITING_CHUNKS));
        let (reading, max_row_bytes) = (run.clone(), self.coordinator.limits.body_bytes);
        tokio::task::spawn_blocking(move || {
            let Run { receiver, settings, name, before, .. } = &*reading;
            if let Err(error) =
                Reader::new((receiver, settings), max_row_bytes, (name.is_some(), before.as_ref()), &out).run(upload)
            {
                let _ = out.blocking_send(Err(error));
            }
        });
        let loaded = self.load(&run, read, timeout, report).await;
        if report.rows > 0
            && let Err(error) = self.coordinator.router.restripe(&run.receiver).await
        {
            report.notes.push(format!("the shards' own counters may be below the imported ids: {error}"));
        }
        loaded
    }

    async fn load(
        &self,
        run: &Run,
        mut read: mpsc::Receiver<Result<Read>>,
        timeout: Duration,
        report: &mut Report,
    ) -> Result<(), Failure> {
        loop {
            let mut loading = Loading::begin(&self.coordinator.context, &run.receiver, run.name.is_some(), timeout);
            let limit = loading.limit();
            let until_mark = async {
                let mut chunks = Vec::new();
                loop {
                    let next = async {
                        read.recv().await.unwrap_or_else(|| Err(Code::Internal.error("the file's reader failed")))
                    };
                    let mark = match limit.bound(next).await {
                        Ok(Read::Rows(shares)) => {
                            chunks.push(shares);
                            None
                        }
                        Ok(Read::Mark { rows, digest, notes }) => Some(Ok((rows, digest, notes))),
                        Err(error) => Some(Err(error)),
                    };
                    // Waiting chunks are also loaded before a read error is reported, since an error on an earlier line
                    // comes first.
                    if mark.is_some() || read.is_empty() || chunks.len() == WAITING_CHUNKS {
                        limit.bound(loading.add(std::mem::take(&mut chunks))).await?;
                    }
                    if let Some(mark) = mark {
                        return mark;
                    }
                }
            };
            let mark = tokio::select! {
                biased;
                () = run.left.cancelled() => Err(Code::Cancelled.error("the client went away")),
                mark = until_mark => mark,
            };
            let progress = |(rows, digest, notes): (u64, Digest, Option<_>)| {
                run.name.as_ref().map(|name| logged(name, rows, digest, notes.is_some())).unwrap_or_default()
            };
            let reply = loading.end(mark.clone().map(progress)).await?;
            if !reply.shards.is_empty() {
                report.shards.extend(reply.shards);
                (report.pending_shards, report.id) = (reply.pending_shards.into_iter().collect(), Some(reply.id));
            }
            let (rows, _, notes) = mark?;
            report.rows = rows - report.skipped;
            if let Some(notes) = notes {
                report.notes = notes;
                return Ok(());
            }
        }
    }
}
