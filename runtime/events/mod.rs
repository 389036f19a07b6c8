//! Delivers the events that transactions publish, and takes in those from outside. `protocol::relay` explains the
//! protocol.

mod backfill;
mod chain;
mod feed;
mod inbox;
mod intake;
mod letters;
mod nats;
mod roster;
mod sequencer;
mod source;
mod store;
mod subscription;
mod targets;
mod view;

pub use chain::{Chain, EventPage, EventView};
pub use intake::{MAX_EVENTS, Receipt};
pub use letters::LetterView;
pub use store::EventStore;
pub use targets::{Webhook, check};
pub use view::{SubscriptionState, SubscriptionView};

use crate::config::{self, Config};
use crate::error::{Code, Error, Result, excerpt};
use crate::ids::ShardId;
use crate::live::Live;
use crate::log::BackfillRecord;
use crate::protocol::Millis;
use crate::sagas::Sagas;
use crate::transactions::Coordinator;
use letters::Letters;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;
use subscription::Subscription;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// How long the relay waits before it tries its own work again.
const REST: Duration = Duration::from_secs(1);
/// How long a shutdown waits for a target's answer.
const LAST_WAIT: Duration = Duration::from_secs(2);

fn now() -> Millis {
    chrono::Utc::now().timestamp_millis()
}

/// Cuts short a call that a shutdown or a reload will not wait for.
async fn unless_stopped<T>(stopping: &CancellationToken, call: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        result = call => result,
        () = async { stopping.cancelled().await; tokio::time::sleep(LAST_WAIT).await } => {
            Err(Code::ShuttingDown.error("the subscription is stopping"))
        }
    }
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
    /// The last position that a listing has found. It may be ahead of `position`.
    listed: AtomicU64,
    trouble: Trouble,
}

pub struct Events {
    coordinator: Arc<Coordinator>,
    sagas: Arc<Sagas>,
    settings: Live<config::Events>,
    subscriptions: Live<BTreeMap<String, Arc<Subscription>>>,
    sources: Live<BTreeMap<String, Arc<source::Source>>>,
    /// Held while subscriptions start, pause or go. It has the first position of each shard that they are enrolled on.
    floors: tokio::sync::Mutex<BTreeMap<ShardId, u64>>,
    /// The dead letters of each subscription and source that the log has, whether or not the config still does.
    letters: Mutex<BTreeMap<String, Arc<Letters>>>,
    heads: BTreeMap<ShardId, Head>,
    /// This token is cancelled once [`Self::become_leader`] has succeeded.
    pub leading: CancellationToken,
    /// Once this is set, no further delivery starts.
    pub stopping: CancellationToken,
}

impl Events {
    pub async fn open(coordinator: Arc<Coordinator>, sagas: Arc<Sagas>, config: &Config) -> anyhow::Result<Arc<Self>> {
        let events = Arc::new(Self {
            heads: coordinator.shards.iter().map(|shard| (shard.id.clone(), Head::default())).collect(),
            settings: Live::new(config.events.clone()),
            subscriptions: Live::default(),
            sources: Live::default(),
            floors: tokio::sync::Mutex::default(),
            letters: Mutex::default(),
            leading: CancellationToken::new(),
            stopping: CancellationToken::new(),
            coordinator,
            sagas,
        });
        events.check_roster(config).await?;
        Ok(events)
    }

    /// Starts the relay, the subscriptions and the sources. Only the leader runs them.
    pub async fn become_leader(self: &Arc<Self>, config: &Config) -> anyhow::Result<()> {
        self.check_roster(config).await?;
        self.run_roster(config, async {}).await?;
        for shard in self.coordinator.shards.iter() {
            tokio::spawn(self.clone().sequence(shard.clone()));
            tokio::spawn(self.clone().trim(shard.clone()));
        }
        self.leading.cancel();
        Ok(())
    }

    fn letters(&self, name: &str) -> Result<Arc<Letters>> {
        let unknown = || Code::NotFound.error(format!("there is no subscription or source `{}`", excerpt(name)));
        self.letters.lock().get(name).cloned().ok_or_else(unknown)
    }

    fn subscription(&self, name: &str) -> Result<Arc<Subscription>> {
        self.letters(name)?;
        self.subscriptions
            .get()
            .get(name)
            .cloned()
            .ok_or_else(|| Code::WrongState.error(format!("`{name}` is not a subscription in the config")))
    }

    fn is_configured(&self, name: &str) -> bool {
        self.subscriptions.get().contains_key(name) || self.sources.get().contains_key(name)
    }

    /// Drops all that is kept for a name that has left the config.
    pub async fn forget(&self, name: &str) -> Result<()> {
        let (_roster, letters) = (self.floors.lock().await, self.letters(name)?);
        if self.is_configured(name) {
            return Err(Code::WrongState.error(format!("`{name}` is in the config; take it out and reload first")));
        }
        let _alone = letters.acting.lock().await;
        match self.coordinator.log.subscriptions().await?.remove(name).map(|record| record.backfill) {
            Some(BackfillRecord::Wanted) => EventStore(self.coordinator.event_home()?).clear_backfill(name).await?,
            Some(BackfillRecord::Taken { shard, finished: false, .. }) => {
                EventStore(self.coordinator.shards.get(shard)?).clear_backfill(name).await?;
            }
            _ => {}
        }
        self.coordinator.log.forget_subscription(name).await?;
        self.letters.lock().remove(name);
        Ok(())
    }
}
