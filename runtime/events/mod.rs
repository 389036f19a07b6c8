//! Delivers the events that transactions publish, and takes in those from outside. `protocol::relay` has the essay.

mod backfill;
mod chain;
mod feed;
mod intake;
mod letters;
mod nats;
mod sequencer;
mod source;
mod subscription;
mod targets;
mod view;

pub use intake::{MAX_EVENTS, Receipt};
pub use targets::check;

use crate::config::{self, Config};
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::ShardId;
use crate::log::{BackfillRecord, SubscriptionRecord, Wait};
use crate::protocol::Millis;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use anyhow::Context;
use letters::Letters;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use subscription::Subscription;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// Before the relay's own work is tried again.
const REST: Duration = Duration::from_secs(1);
/// How long a shutdown waits for a target's answer.
const LAST_WAIT: Duration = Duration::from_secs(2);

fn now() -> Millis {
    chrono::Utc::now().timestamp_millis()
}

/// The latest failure of some work, until that work next succeeds.
#[derive(Default)]
struct Trouble(Mutex<Option<Error>>);

impl Trouble {
    /// Logs only a change, and only the code, since a message may quote an event.
    fn note(&self, what: &str, problem: Option<&Error>) {
        let old = std::mem::replace(&mut *self.0.lock(), problem.cloned());
        match (old, problem) {
            (old, Some(new)) if old.as_ref().is_none_or(|old| old.code != new.code) => {
                tracing::warn!(code = %new.code, "{what} is failing; `shardwright events subscriptions` says why");
            }
            (Some(_), None) => tracing::info!("{what} works again"),
            _ => {}
        }
    }

    fn get(&self) -> Option<Error> {
        self.0.lock().clone()
    }
}

/// What the sequencer of one shard tells the others.
#[derive(Default)]
struct Head {
    /// The last position that may be delivered. There is none until each subscription has its progress on the shard.
    position: watch::Sender<Option<u64>>,
    trouble: Trouble,
}

pub struct Events {
    coordinator: Arc<Coordinator>,
    sagas: Arc<Sagas>,
    settings: config::Events,
    subscriptions: BTreeMap<String, Arc<Subscription>>,
    sources: BTreeMap<String, Arc<source::Source>>,
    /// For each subscription and source that the log has, whether or not the config still does.
    letters: Mutex<BTreeMap<String, Arc<Letters>>>,
    heads: BTreeMap<ShardId, Head>,
    /// Once this is set, no further delivery starts.
    pub stopping: CancellationToken,
}

impl Events {
    pub async fn open(coordinator: Arc<Coordinator>, sagas: Arc<Sagas>, config: &Config) -> anyhow::Result<Arc<Self>> {
        let (log, mut subscriptions, mut letters) = (&coordinator.log, BTreeMap::new(), BTreeMap::new());
        let mut records = log.subscriptions().await?;
        let fresh = |backfill| SubscriptionRecord { paused: false, secret: targets::new_secret(), backfill };
        for settings in &config.subscriptions {
            let (name, has_backfill) = (&settings.name, settings.backfill.is_some());
            let wanted = if has_backfill { BackfillRecord::Wanted } else { BackfillRecord::None };
            let record = records.entry(name.clone()).or_insert_with(|| fresh(wanted));
            match (&record.backfill, has_backfill) {
                (BackfillRecord::None, true) => {
                    anyhow::bail!(
                        "subscription `{name}` has started without a backfill; give it a new name to have one"
                    )
                }
                (BackfillRecord::Wanted, false) => record.backfill = BackfillRecord::None,
                _ => {}
            }
            let subscription = Subscription::new(settings, record.clone(), &coordinator);
            subscriptions
                .insert(name.clone(), Arc::new(subscription.with_context(|| format!("subscription `{name}`"))?));
        }
        let sources = config.sources.iter().map(|source| (source.name.clone(), Arc::new(source::Source::new(source))));
        let sources = BTreeMap::from_iter(sources);
        for name in sources.keys() {
            records.entry(name.clone()).or_insert_with(|| fresh(BackfillRecord::None));
        }
        log.write(Wait::Durable, |batch| records.iter().for_each(|(name, record)| batch.subscription(name, record)))
            .await;
        for name in records.into_keys() {
            if !subscriptions.contains_key(&name) && !sources.contains_key(&name) {
                tracing::warn!(
                    "`{name}` has left the config, and its events are kept until `shardwright events forget {name}`"
                );
            }
            letters.insert(name.clone(), Arc::new(Letters::new(log.count_dead_letters(&name).await?)));
        }

        let events = Arc::new(Self {
            heads: coordinator.shards.iter().map(|shard| (shard.id.clone(), Head::default())).collect(),
            settings: config.events.clone(),
            letters: letters.into(),
            stopping: CancellationToken::new(),
            coordinator,
            sagas,
            subscriptions,
            sources,
        });
        for shard in events.coordinator.shards.iter() {
            tokio::spawn(events.clone().sequence(shard.clone()));
            tokio::spawn(events.clone().trim(shard.clone()));
        }
        for subscription in events.subscriptions.values() {
            events.coordinator.track(events.clone().serve(subscription.clone()));
        }
        for source in events.sources.values() {
            tokio::spawn(events.stopping.clone().run_until_cancelled_owned(events.clone().consume(source.clone())));
        }
        Ok(events)
    }

    fn letters(&self, name: &str) -> Result<Arc<Letters>> {
        let unknown = || Code::NotFound.error(format!("there is no subscription or source `{}`", excerpt(name)));
        self.letters.lock().get(name).cloned().ok_or_else(unknown)
    }

    fn subscription(&self, name: &str) -> Result<&Arc<Subscription>> {
        self.letters(name)?;
        self.subscriptions
            .get(name)
            .ok_or_else(|| Code::WrongState.error(format!("`{name}` is not a subscription in the config")))
    }

    /// Cuts short a call that a shutdown will not wait for.
    async fn unless_stopped<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            result = call => result,
            () = async { self.stopping.cancelled().await; tokio::time::sleep(LAST_WAIT).await } => {
                Err(Code::ShuttingDown.error("the server is shutting down"))
            }
        }
    }

    /// Drops all that is kept for a name that has left the config.
    pub async fn forget(&self, name: &str) -> Result<()> {
        let letters = self.letters(name)?;
        if self.subscriptions.contains_key(name) || self.sources.contains_key(name) {
            return Err(Code::WrongState.error(format!("`{name}` is in the config; take it out and restart first")));
        }
        let _alone = letters.acting.lock().await;
        match self.coordinator.log.subscriptions().await?.remove(name).map(|record| record.backfill) {
            Some(BackfillRecord::Wanted) => self.coordinator.event_home()?.clear_backfill(name).await?,
            Some(BackfillRecord::Taken { shard, finished: false, .. }) => {
                self.coordinator.shards.get(shard)?.clear_backfill(name).await?;
            }
            _ => {}
        }
        self.coordinator.log.forget_subscription(name).await?;
        self.letters.lock().remove(name);
        Ok(())
    }
}
