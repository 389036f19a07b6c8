//! Runs transactions: plans, executes and commits them, and recovers those that were cut short.

mod cleanup;
mod combine;
mod commit;
mod cuts;
mod deadlocks;
mod execute;
mod in_flight;
mod inspection;
mod interactive;
mod interleave;
mod keys;
mod lanes;
mod loading;
mod moves;
mod open;
mod options;
mod outbox;
mod plugin_call;
mod recovery;
mod request;
mod run;
mod statements;
mod status;
mod stepwise;
mod stream;
mod versions;

pub use inspection::Inspection;
pub use interactive::{Command, Standing};
pub use keys::KeyLocks;
pub use lanes::MIN_TIME_TO_SHARE;
pub use loading::{Chunk, Shares};
pub use open::{Branches, Needed};
pub use options::{Options, time_limit};
pub use plugin_call::{Line, check_statement};
pub use request::{Failure, Operation, Reply, Request};
pub use run::{Idempotency, Work};
pub use status::{Selection, Status};
pub use stepwise::{Ended, Stepwise};
pub use stream::{EventsSeen, RowStream};

use crate::config::{self, Config};
use crate::envelope::Publisher;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::live::Live;
use crate::log::{Log, Wait};
use crate::plugins::Plugins;
use crate::routing::{Placements, Router};
use crate::shards::Shards;
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// How long start-up waits for the shards. Those that take longer catch up in the background.
const FIRST_SWEEP_WAIT: Duration = Duration::from_secs(2);
/// How long a shutdown waits for the commits and rollbacks under way. Recovery finishes the rest.
const LAST_WAIT: Duration = Duration::from_secs(5);

pub struct Coordinator {
    pub shards: Arc<Shards>,
    pub router: Router,
    pub plugins: Arc<Plugins>,
    pub limits: config::Limits,
    pub log: Arc<Log>,
    pub settings: Live<config::Transactions>,
    pub publisher: Publisher,
    in_flight: in_flight::InFlight,
    /// Held while a shard's recovery adds to a history, which other shards' may want to as well.
    amending: tokio::sync::Mutex<()>,
    keys: keys::KeyLocks,
    lanes: lanes::Lanes,
    cuts: cuts::Cuts,
    conversations: interactive::Conversations,
    admission: Arc<Semaphore>,
    running: TaskTracker,
    /// Set when a shutdown begins.
    closing: CancellationToken,
    /// Set when a shutdown will wait no longer.
    stopping: CancellationToken,
}

impl Coordinator {
    /// `adopt` names the shards whose databases are to be accepted though the log does not know them.
    pub async fn start(config: &Config, adopt: &[ShardId]) -> anyhow::Result<Arc<Self>> {
        let log = Arc::new(Log::open(&config.server.data_dir).await?);
        let shards = Arc::new(Shards::new(config, log.id())?);
        adopt.iter().try_for_each(|shard| shards.get(shard).map(drop))?;
        let is_gone = |id: &ShardId| shards.iter().all(|shard| shard.id != *id);
        if let Some((shard, _)) = log.unfinished().await?.iter().find(|(shard, _)| is_gone(shard)) {
            anyhow::bail!("shard `{shard}` is not in the config, but has transactions to finish; put it back");
        }
        for shard in log.drained().await?.iter().flat_map(|shard| shards.get(shard)) {
            tracing::warn!(shard = %shard.id, "the shard is drained, and takes no work until it is resumed");
            shard.gate.set_drained(true);
        }
        let plugins = Plugins::open(config).await?;
        let placements = Placements::load(config, log.clone(), plugins.clone()).await?;

        let source = config.events.source.clone().unwrap_or_else(|| format!("/shardwright/{}", log.id()));
        let coordinator = Arc::new(Self {
            router: Router::new(shards.clone(), placements, config.limits.sql_bytes),
            publisher: Publisher { source, max_bytes: config.events.max_bytes },
            shards,
            plugins,
            limits: config.limits,
            log,
            settings: Live::new(config.transactions),
            amending: tokio::sync::Mutex::default(),
            in_flight: in_flight::InFlight::default(),
            keys: keys::KeyLocks::default(),
            lanes: lanes::Lanes::default(),
            cuts: cuts::Cuts::default(),
            conversations: interactive::Conversations::default(),
            closing: CancellationToken::new(),
            admission: Arc::new(Semaphore::new(config.limits.requests_in_flight)),
            running: TaskTracker::new(),
            stopping: CancellationToken::new(),
        });
        for shard in coordinator.shards.iter() {
            tokio::spawn(coordinator.clone().look_after(shard.clone(), adopt.contains(&shard.id)));
            let share = config.limits.requests_in_flight.div_ceil(4);
            tokio::spawn(shard.clone().keep_watch(config.transactions.breaker_timeout, share));
        }
        tokio::spawn(coordinator.clone().detect_deadlocks());
        tokio::spawn(coordinator.clone().trim_log());
        let _ = timeout(FIRST_SWEEP_WAIT, join_all(coordinator.shards.iter().map(|shard| shard.gate.pass()))).await;
        Ok(coordinator)
    }

    /// Runs a task that a shutdown waits for.
    pub fn track<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        self.running.spawn(task)
    }

    /// Runs an action to its end, even if its caller is cancelled.
    pub async fn carry_out<T: Send + 'static>(
        &self,
        action: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.track(action).await.map_err(|error| Code::Internal.error(error))?
    }

    /// Waits until each commit that shows on this shard shows on all its others, or their gates are closed.
    pub async fn outlast_commits(&self, shard: &ShardId) {
        self.cuts.outlast_commits(std::slice::from_ref(shard)).await;
    }

    /// One of the places for a request in flight.
    pub fn admit(&self) -> Result<Admission> {
        self.admit_apart()?;
        let full = |_| {
            Code::Overloaded
                .error(format!("{} requests are in flight (limits.requests_in_flight)", self.limits.requests_in_flight))
        };
        self.admission.clone().try_acquire_owned().map(|permit| Admission { _permit: Some(permit) }).map_err(full)
    }

    /// For a caller that has places of its own.
    pub fn admit_apart(&self) -> Result<Admission> {
        if self.running.is_closed() { Err(shutting_down()) } else { Ok(Admission { _permit: None }) }
    }

    pub fn requests_in_flight(&self) -> usize {
        self.limits.requests_in_flight - self.admission.available_permits()
    }

    /// Lets running work finish until `drained` or for `patience`, and then rolls back what has not begun to commit.
    pub async fn stop(&self, drained: impl Future<Output = ()>, patience: Duration) {
        self.running.close();
        self.closing.cancel();
        let mut all_done = std::pin::pin!(async { tokio::join!(drained, self.running.wait()) });
        if timeout(patience, &mut all_done).await.is_err() {
            self.stopping.cancel();
            let _ = timeout(LAST_WAIT, all_done).await;
        }
        self.log.write(Wait::Durable, |_| {}).await;
    }
}

fn shutting_down() -> Error {
    Code::ShuttingDown.error("the server is shutting down")
}

pub struct Admission {
    _permit: Option<OwnedSemaphorePermit>,
}
