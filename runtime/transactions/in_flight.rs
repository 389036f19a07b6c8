//! The transactions that this process is running. Recovery leaves their branches alone, and an operator may abort them.

use crate::error::{Code, Error, Result};
use crate::ids::{Serial, ShardId, TransactionId};
use crate::log::{History, Moment, Phase};
use crate::protocol::State;
use crate::shards::Rank;
use crate::telemetry::METRICS;
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;
use tokio_util::sync::CancellationToken;

/// Tells a transaction that an operator has aborted it.
#[derive(Clone, Default)]
pub struct Abort {
    signal: CancellationToken,
    /// This is set for the runtime's own work, which is tried again so that an abort loses nothing.
    is_retryable: bool,
}

impl Abort {
    pub fn new(is_retryable: bool) -> Self {
        Self { is_retryable, ..Self::default() }
    }

    fn error(&self) -> Error {
        Error { retryable: self.is_retryable, ..Code::Cancelled.error("an operator aborted it") }
    }

    pub async fn wait(&self) -> Error {
        self.signal.cancelled().await;
        self.error()
    }
}

#[derive(Clone)]
pub struct Running {
    pub history: History,
    pub rank: Rank,
    /// The transaction has begun to end, and only the protocol decides its outcome now.
    pub is_sealed: bool,
    abort: Abort,
}

#[derive(Default)]
pub struct InFlight(Mutex<BTreeMap<Serial, Running>>);

/// Lists a transaction as in flight. Keep it from before the first branch opens until the log has the outcome.
pub struct Entry {
    all: Arc<InFlight>,
    pub id: TransactionId,
    pub serial: Serial,
    pub abort: Abort,
    start: Instant,
    awaits_count: bool,
}

impl InFlight {
    pub fn enter(self: &Arc<Self>, id: TransactionId, rank: Rank, abort: Abort, is_counted: bool) -> Entry {
        let (history, serial) = (History::new(id.clone(), State::Active, BTreeMap::new()), id.serial());
        METRICS.started.inc_by(is_counted.into());
        self.0.lock().insert(serial.clone(), Running { history, rank, is_sealed: false, abort: abort.clone() });
        Entry { all: self.clone(), id, serial, abort, start: Instant::now(), awaits_count: is_counted }
    }

    pub fn serials(&self) -> BTreeSet<Serial> {
        self.0.lock().keys().cloned().collect()
    }

    pub fn get(&self, serial: &Serial) -> Option<Running> {
        self.0.lock().get(serial).cloned()
    }

    /// Lists the running transactions, oldest first.
    pub fn all(&self) -> Vec<Running> {
        self.0.lock().values().cloned().collect()
    }

    /// Aborts a transaction, and gives the error with which it will roll back. Gives `None` if it has ended or begun to
    /// end.
    pub fn abort(&self, id: &TransactionId) -> Option<Error> {
        let all = self.0.lock();
        let Running { abort, .. } = all.get(&id.serial()).filter(|one| one.history.id == *id && !one.is_sealed)?;
        abort.signal.cancel();
        Some(abort.error())
    }
}

impl Entry {
    pub fn update(&self, change: impl FnOnce(&mut History)) {
        self.all.0.lock().get_mut(&self.serial).map(|running| &mut running.history).map(change);
    }

    /// Rules out any later abort. Nothing may commit before this call has succeeded.
    pub fn seal(&self) -> Result<()> {
        self.all.0.lock().get_mut(&self.serial).into_iter().for_each(|running| running.is_sealed = true);
        if self.abort.signal.is_cancelled() { Err(self.abort.error()) } else { Ok(()) }
    }

    /// Lets the transaction run again, after its commit group has rolled back.
    pub fn reopen(&self) {
        if let Some(Running { history, is_sealed, .. }) = self.all.0.lock().get_mut(&self.serial) {
            (*history, *is_sealed) = (History::new(self.id.clone(), State::Active, BTreeMap::new()), false);
        }
    }

    pub fn moment(&self, phase: Phase, shard: Option<&ShardId>) -> Moment {
        Moment(self.start.elapsed().as_micros() as u64, phase, shard.cloned())
    }

    pub fn count(&mut self, History { state, votes, error, .. }: &History) {
        if !std::mem::take(&mut self.awaits_count) {
            return;
        }
        METRICS.duration.observe(self.start.elapsed().as_secs_f64());
        METRICS.shards.observe(votes.len() as f64);
        let Some(Error { code, .. }) = error else { return METRICS.committed.inc() };
        METRICS.errors.with_label_values(&[code.to_string()]).inc();
        if *state == State::InDoubt {
            return METRICS.in_doubt.inc();
        }
        METRICS.rolled_back.inc();
        match code {
            Code::Cancelled => {}
            Code::Timeout => METRICS.timed_out.inc(),
            _ => METRICS.failed.inc(),
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.serial);
        if self.awaits_count {
            METRICS.discarded.inc();
        }
    }
}
