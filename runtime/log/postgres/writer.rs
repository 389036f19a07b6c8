//! Sends a node's writes to the log in order. All that queue up during one commit share the next.

use super::SharedLog;
use super::database::{LONG_PATIENCE, Line, PATIENCE};
use crate::error::Result;
use crate::log::shared_state::is_news;
use crate::log::store::{Change, Wait};
use crate::telemetry::METRICS;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

const MAX_GROUP: usize = 1024;
const GROUP_BYTES: usize = 1 << 20;
/// Every commit is synchronous, since a node outlives a crash of the log, and must not find a write of its own
/// undone. So a write that need not be durable waits this long for one that must, to share its sync.
const LINGER: Duration = Duration::from_millis(5);
const RETRY: Duration = Duration::from_millis(100);

pub enum Request {
    Write(Vec<Change>, Wait, oneshot::Sender<()>),
    Lock(Arc<str>, oneshot::Sender<bool>),
    Unlock(Arc<str>),
}

/// The requests that share one commit. For each key and each lock, the last request wins.
#[derive(Default)]
struct Group {
    values: BTreeMap<String, Option<Vec<u8>>>,
    locks: BTreeMap<Arc<str>, bool>,
    writers: Vec<oneshot::Sender<()>>,
    lockers: Vec<(Arc<str>, oneshot::Sender<bool>)>,
    bytes: usize,
    is_urgent: bool,
}

impl Group {
    fn add(&mut self, request: Request) {
        match request {
            Request::Write(changes, wait, done) => {
                for change in changes {
                    let (key, value) = match change {
                        Change::Put(key, value) => (key, Some(value)),
                        Change::Delete(key) => (key, None),
                    };
                    self.bytes += key.len() + value.as_ref().map_or(0, Vec::len);
                    self.values.insert(key, value);
                }
                self.writers.push(done);
                self.is_urgent |= wait == Wait::Durable;
            }
            Request::Lock(name, answer) => {
                self.locks.insert(name.clone(), true);
                self.lockers.push((name, answer));
                self.is_urgent = true;
            }
            Request::Unlock(name) => drop(self.locks.insert(name, false)),
        }
    }

    fn has_room(&self) -> bool {
        self.writers.len() + self.locks.len() < MAX_GROUP && self.bytes < GROUP_BYTES
    }

    async fn gather(queue: &mut mpsc::UnboundedReceiver<Request>) -> Option<Self> {
        let mut group = Self::default();
        group.add(queue.recv().await?);
        let deadline = Instant::now() + LINGER;
        while group.has_room() {
            let next = match group.is_urgent {
                true => queue.try_recv().ok(),
                false => timeout_at(deadline, queue.recv()).await.ok().flatten(),
            };
            let Some(request) = next else { break };
            group.add(request);
        }
        Some(group)
    }
}

impl SharedLog {
    async fn send(&self, line: &mut Line, turn: i64, group: &Group) -> Result<(String, Vec<String>)> {
        let removed = Vec::from_iter(group.values.iter().filter(|(_, value)| value.is_none()).map(|(key, _)| &**key));
        let (keys, values): (Vec<&str>, Vec<&[u8]>) =
            group.values.iter().filter_map(|(key, value)| Some((&**key, value.as_deref()?))).unzip();
        let locks =
            |wanted: bool| Vec::from_iter(group.locks.iter().filter(|lock| *lock.1 == wanted).map(|(name, _)| &**name));
        let (name, _timer) = (self.connection_name(self.node), METRICS.log_sync.start_timer());
        let patience = if group.bytes < GROUP_BYTES { PATIENCE } else { LONG_PATIENCE };
        let write = self.database.call((line, &name), patience, || {
            sqlx::query("SELECT * FROM shardwright_log_write_1($1, $2, $3, $4, $5, $6, $7, $8)")
                .bind(self.node.0 as i32)
                .bind(turn)
                .bind(&removed)
                .bind(&keys)
                .bind(&values)
                .bind(locks(false))
                .bind(locks(true))
                .bind(group.values.keys().any(|key| is_news(key)))
        });
        write.await?.pop().ok_or_else(|| self.database.lost("a write has no answer"))
    }

    /// A group whose answer is lost is sent again under the same number, until the log says what became of it.
    pub(super) async fn write_for_ever(self: Arc<Self>, mut queue: mpsc::UnboundedReceiver<Request>) {
        let mut line = Line::default();
        for turn in 1.. {
            let Some(group) = Group::gather(&mut queue).await else { return };
            let (outcome, granted) = loop {
                match self.send(&mut line, turn, &group).await {
                    Ok(answer) => break answer,
                    Err(problem) => self.note_trouble(|trouble| &mut trouble.writing, Some(problem)),
                }
                sleep(RETRY).await;
                // An earlier try may hang in the server, with this node's row locked.
                let _ = self.disconnect(self.node).await;
            };
            match &*outcome {
                "done" => {
                    self.acknowledged.store(turn, std::sync::atomic::Ordering::SeqCst);
                    self.note_trouble(|trouble| &mut trouble.writing, None)
                }
                "behind" => self.stop_for_lost_writes().await,
                // The callers must never resume, because their writes may or may not be in the log.
                _ => {
                    self.note_expelled();
                    return std::future::pending().await;
                }
            }
            group.writers.into_iter().for_each(|done| _ = done.send(()));
            for (name, answer) in group.lockers {
                let _ = answer.send(granted.iter().any(|granted| **granted == *name));
            }
        }
    }
}
