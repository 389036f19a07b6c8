//! Runs transactions: plans, executes and commits them, and recovers those that were cut short.

mod cleanup;
mod combine;
mod commit;
mod convoys;
mod cuts;
mod deadlocks;
mod event_tables;
mod execute;
mod freezing;
mod in_flight;
mod inspection;
mod interactive;
mod interleave;
mod joint_cuts;
mod lanes;
mod loading;
mod moves;
mod open;
mod options;
mod other_nodes;
mod outbox;
mod outcome;
mod plugin_call;
mod recovery;
mod request;
mod run;
mod seat;
mod statements;
mod status;
mod stepwise;
mod stream;
mod versions;

pub use event_tables::{EventTables, INSERT_ROWS, LIST_LENGTH, explain_missing, inserts, publish};
pub use freezing::SCHEMA_LOCK;
pub use inspection::Inspection;
pub use interactive::{Command, Standing};
pub use lanes::MIN_TIME_TO_SHARE;
pub use loading::{Chunk, Shares};
pub use open::{Branches, Needed};
pub use options::{Options, time_limit};
pub use plugin_call::{Line, check_statement};
pub use request::{Failure, Operation, Reply, Request};
pub use run::{Idempotency, Work};
pub use status::{Selection, Status};
pub use stepwise::{Ended, PREPARE_TIME, Stepwise};
pub use stream::{EventsSeen, RowStream};

use crate::config::{self, Config};
use crate::envelope::Publisher;
use crate::error::{Code, Error, Result};
use crate::ids::ShardId;
use crate::live::Live;
use crate::log::{Card, Log, Wait};
use crate::nodes::{Nodes, SharedPlugins};
use crate::plugins::Plugins;
use crate::routing::{Placements, Router};
use crate::shards::{Confirm, Shards, Watchdog};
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
    pub shared_plugins: Option<Arc<SharedPlugins>>,
    pub nodes: Arc<Nodes>,
    pub limits: config::Limits,
    pub log: Arc<Log>,
    pub settings: Live<config::Transactions>,
    pub publisher: Publisher,
    in_flight: in_flight::InFlight,
    /// Held while a shard's recovery adds to a history, which other shards' may want to as well.
    amending: tokio::sync::Mutex<()>,
    lanes: lanes::Lanes,
    /// The freeze that this node has asked the others for.
    freezing: tokio::sync::watch::Sender<Option<u64>>,
    cuts: Arc<cuts::Cuts>,
    conversations: interactive::Conversations,
    admission: Arc<Semaphore>,
    running: TaskTracker,
    /// Set when a shutdown begins.
    closing: CancellationToken,
    /// Set when a shutdown will wait no longer.
    stopping: CancellationToken,
}

impl Coordinator {
    /// It takes no work before [`Self::start`].
    pub async fn open_on(log: Arc<Log>, config: &Config, adopt: &[ShardId]) -> anyhow::Result<Arc<Self>> {
        let confirm = log.shared().cloned().map(|shared| -> Confirm {
            Arc::new(move || {
                let shared = shared.clone();
                Box::pin(async move { shared.version().await.map(drop) })
            })
        });
        let shards = Arc::new(Shards::new(config, log.id(), confirm)?);
        adopt.iter().try_for_each(|shard| shards.get(shard).map(drop))?;
        let is_gone = |id: &ShardId| shards.iter().all(|shard| shard.id != *id);
        if let Some((shard, _)) = log.unfinished().await?.iter().find(|(shard, _)| is_gone(shard)) {
            anyhow::bail!(
                "shard `{shard}` is not in the config, but has transactions to finish; put it back until `shardwright shard retire {shard}` succeeds"
            );
        }
        let gates = shards.clone();
        let nodes =
            Nodes::new(log.shared(), move || gates.iter().for_each(|shard| shard.gate.close_for_departure())).await?;
        let (plugins, shared_plugins) = match nodes.is_lone() {
            true => (Plugins::open(config, None).await?, None),
            false => SharedPlugins::open(config, log.clone(), nodes.clone())
                .await
                .map(|all| (all.plugins.clone(), Some(all)))?,
        };
        for name in config.plugins.named.keys().filter(|name| !plugins.exists(name)) {
            tracing::warn!(plugin = name, "the config has a section for this plugin, and the folder has no file");
        }
        let placements =
            Placements::load(config, (log.clone(), nodes.clone()), shards.clone(), plugins.clone()).await?;

        let source = config.events.source.clone().unwrap_or_else(|| format!("/shardwright/{}", log.id()));
        let coordinator = Arc::new(Self {
            router: Router::new(shards.clone(), placements, config.limits.sql_bytes),
            publisher: Publisher { source, max_bytes: config.events.max_bytes },
            cuts: Arc::new(cuts::Cuts::new(nodes.clone(), shards.clone())),
            shards,
            plugins,
            shared_plugins,
            nodes,
            limits: config.limits,
            log,
            settings: Live::new(config.transactions),
            amending: tokio::sync::Mutex::default(),
            in_flight: in_flight::InFlight::default(),
            lanes: lanes::Lanes::default(),
            freezing: Default::default(),
            conversations: interactive::Conversations::default(),
            closing: CancellationToken::new(),
            admission: Arc::new(Semaphore::new(config.limits.requests_in_flight)),
            running: TaskTracker::new(),
            stopping: CancellationToken::new(),
        });
        coordinator.meet_other_nodes().await?;
        for shard in coordinator.shards.iter().filter(|shard| shard.gate.is_drained()) {
            tracing::warn!(shard = %shard.id, "the shard is drained, and takes no work until it is resumed");
        }
        Ok(coordinator)
    }

    /// `adopt` names the shards whose databases are to be accepted though the log does not know them. A node must
    /// answer the others by now, as its `card` says.
    pub async fn start(self: &Arc<Self>, adopt: &[ShardId], card: Option<Card>) -> Result<()> {
        if let Some(card) = card {
            self.announce(&card).await?;
        }
        for shard in self.shards.iter() {
            tokio::spawn(self.clone().look_after(shard.clone(), adopt.contains(&shard.id)));
            let share = self.limits.requests_in_flight.div_ceil(4);
            tokio::spawn(Watchdog(shard.clone()).run(self.settings.get().breaker_timeout, share));
        }
        tokio::spawn(self.clone().detect_deadlocks());
        tokio::spawn(self.clone().trim_log());
        let _ = timeout(FIRST_SWEEP_WAIT, join_all(self.shards.iter().map(|shard| shard.gate.pass()))).await;
        Ok(())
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
    pub async fn outlast_commits(&self, shard: &ShardId) -> Result<()> {
        self.cuts.outlast_all_commits(std::slice::from_ref(shard)).await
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
        tokio::select! {
            () = self.log.write(Wait::Durable, |_| {}) => {}
            _ = self.log.given_up() => {}
        }
        if let Some(shared) = self.log.shared() {
            shared.leave().await;
        }
    }
}

fn shutting_down() -> Error {
    Code::ShuttingDown.error("the server is shutting down")
}

pub struct Admission {
    _permit: Option<OwnedSemaphorePermit>,
}
