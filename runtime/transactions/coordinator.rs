//! Builds the services of this module, starts their background work, and stops them.

use super::context::Context;
use super::deadlocks::DeadlockDetector;
use super::freezing::Freezer;
use super::group_leader::lead_group;
use super::groups::GroupQueues;
use super::in_flight::InFlight;
use super::inspector::Inspector;
use super::peers::Peers;
use super::recovery::Recovery;
use super::requests::Sessions;
use super::snapshots::Snapshots;
use super::tasks::Tasks;
use crate::config::Config;
use crate::envelope::Publisher;
use crate::error::Result;
use crate::executor::Executor;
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
use tokio::time::timeout;

/// How long start-up waits for the shards. Those that take longer catch up in the background.
const FIRST_SWEEP_WAIT: Duration = Duration::from_secs(2);

pub struct Coordinator {
    pub context: Arc<Context>,
    pub plugins: Arc<Plugins>,
    pub shared_plugins: Option<Arc<SharedPlugins>>,
    pub sessions: Arc<Sessions>,
    pub inspector: Arc<Inspector>,
    pub deadlocks: Arc<DeadlockDetector>,
    pub freezer: Arc<Freezer>,
    pub peers: Arc<Peers>,
    pub recovery: Arc<Recovery>,
}

impl std::ops::Deref for Coordinator {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

fn context(
    config: &Config,
    log: Arc<Log>,
    shards: Arc<Shards>,
    nodes: Arc<Nodes>,
    placements: Arc<Placements>,
) -> Arc<Context> {
    let limits = config.limits;
    let source = config.events.source.clone().unwrap_or_else(|| format!("/shardwright/{}", log.id()));
    let router = Arc::new(Router::new(shards.clone(), placements, limits.sql_bytes));
    let snapshots = Arc::new(Snapshots::new(nodes.clone(), shards.clone()));
    let executor = Executor {
        shards: shards.clone(),
        router: router.clone(),
        nodes: nodes.clone(),
        limits,
        commits: snapshots.clone(),
    };
    let tasks = Arc::new(Tasks::new(limits.requests_in_flight));
    // A group is itself a transaction, so its leader needs the context that holds the queues.
    Arc::new_cyclic(|own: &std::sync::Weak<Context>| {
        let own = own.clone();
        let start_group = move |waiting, slot| {
            if let Some(context) = own.upgrade() {
                lead_group(context, waiting, slot);
            }
        };
        Context {
            groups: Arc::new(GroupQueues::new(tasks.clone(), Box::new(start_group))),
            settings: Arc::new(Live::new(config.transactions)),
            publisher: Publisher { source, max_bytes: config.events.max_bytes },
            executor: Arc::new(executor),
            in_flight: Arc::new(InFlight::default()),
            shards,
            router,
            nodes,
            log,
            limits,
            tasks,
            snapshots,
        }
    })
}

impl Coordinator {
    /// Builds a coordinator, which takes no work before [`Self::start`].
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
        let nodes = Nodes::new(log.shared(), move || gates.iter().for_each(|shard| shard.gate.close())).await?;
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

        let context = context(config, log, shards, nodes, placements);
        let inspector = Inspector::new(&context);
        let coordinator = Arc::new(Self {
            plugins,
            shared_plugins,
            sessions: Arc::new(Sessions::new(context.clone(), inspector.clone())),
            inspector,
            deadlocks: DeadlockDetector::new(&context),
            freezer: Freezer::new(&context),
            peers: Peers::new(&context).await?,
            recovery: Recovery::new(&context),
            context,
        });
        coordinator.snapshots.answer_other_nodes();
        coordinator.executor.answer_about_moves();
        for shard in coordinator.shards.iter().filter(|shard| shard.gate.is_drained()) {
            tracing::warn!(shard = %shard.id, "the shard is drained, and takes no work until it is resumed");
        }
        Ok(coordinator)
    }

    /// `adopt` names the shards whose databases are to be accepted though the log does not know them. A node must
    /// answer the others by now, as its `card` says.
    pub async fn start(&self, adopt: &[ShardId], card: Option<Card>) -> Result<()> {
        if let Some(card) = card {
            self.peers.announce(&card).await?;
        }
        for shard in self.shards.iter() {
            tokio::spawn(self.recovery.clone().look_after(shard.clone(), adopt.contains(&shard.id)));
            let share = self.limits.requests_in_flight.div_ceil(4);
            tokio::spawn(Watchdog(shard.clone()).run(self.settings.get().breaker_timeout, share));
        }
        tokio::spawn(self.deadlocks.clone().run());
        tokio::spawn(self.recovery.clone().trim_log());
        let _ = timeout(FIRST_SWEEP_WAIT, join_all(self.shards.iter().map(|shard| shard.gate.pass()))).await;
        Ok(())
    }

    /// Stops as [`Tasks::stop`] does, and then syncs the log and leaves the other nodes.
    pub async fn stop(&self, drained: impl Future<Output = ()>, patience: Duration) {
        self.tasks.stop(drained, patience).await;
        tokio::select! {
            () = self.log.write(Wait::Durable, |_| {}) => {}
            _ = self.log.given_up() => {}
        }
        if let Some(shared) = self.log.shared() {
            shared.leave().await;
        }
    }
}
