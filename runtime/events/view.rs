//! How the subscriptions and sources stand.

use super::Events;
use super::subscription::Subscription;
use crate::config::{Target, location};
use crate::error::{Code, Error, Result};
use crate::events::EventStore;
use crate::ids::ShardId;
use crate::log::{BackfillRecord, FeedId, Progress};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

const LAG_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SubscriptionState {
    Active,
    Failing,
    Backfilling,
    /// Delivery goes on once the dead letters are dealt with.
    Blocked,
    Paused,
    Removed,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Backfill")]
struct BackfillView {
    /// None until its snapshot is stored.
    rows: Option<u64>,
    done: u64,
    finished: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Subscription")]
pub struct SubscriptionView {
    pub name: String,
    pub state: SubscriptionState,
    kind: Option<String>,
    target: Option<String>,
    topics: Vec<String>,
    /// The stored events that it has not finished with.
    pub backlog: u64,
    /// For how long the oldest event of the backlog has been stored, on the shards that answer.
    pub lag_ms: u64,
    pub dead_letters: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    backfill: Option<BackfillView>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
}

impl Events {
    async fn describe(&self, subscription: &Subscription, view: &mut SubscriptionView) -> Result<()> {
        let (settings, record) = (&subscription.settings, subscription.record.borrow().clone());
        let (kind, target) = match &settings.target {
            Target::Plugin { name, .. } => ("plugin", name.clone()),
            Target::Webhook { url, .. } => ("webhook", location(url)),
            Target::Nats { server, .. } => ("nats", location(&server.url)),
            Target::Saga { kind } => ("saga", kind.clone()),
        };
        (view.kind, view.target, view.topics) = (Some(kind.into()), Some(target), settings.topics.0.clone());
        let done = self.coordinator.log.progress(&subscription.feed(None)).await?.unwrap_or_default().done.count();
        view.backfill = match record.backfill {
            BackfillRecord::None => None,
            BackfillRecord::Wanted => Some(BackfillView { rows: None, done, finished: false }),
            BackfillRecord::Taken { rows, finished, .. } => Some(BackfillView { rows: Some(rows), done, finished }),
        };
        let of_shards = self.coordinator.shards.iter().filter_map(|shard| {
            shard
                .breaker
                .refusal()
                .or(shard.gate.health().1)
                .or(self.heads[&shard.id].trouble.get())
                .map(|error| error.on(&shard.id))
        });
        let has_work = view.backlog > 0 || view.dead_letters > 0;
        let missing = subscription.target.missing(&self.coordinator);
        view.error = missing
            .into_iter()
            .chain(
                subscription
                    .troubles
                    .iter()
                    .filter(|(shard, _)| shard.is_none() || has_work)
                    .filter_map(|(_, one)| one.get()),
            )
            .chain(of_shards)
            .next();
        let unfinished = view.backfill.as_ref().filter(|backfill| !backfill.finished);
        view.state = match unfinished {
            _ if record.paused => SubscriptionState::Paused,
            Some(backfill) if backfill.rows == Some(backfill.done) && view.dead_letters > 0 => {
                SubscriptionState::Blocked
            }
            _ if view.error.is_some() => SubscriptionState::Failing,
            Some(_) => SubscriptionState::Backfilling,
            None => SubscriptionState::Active,
        };
        Ok(())
    }

    async fn age_after(&self, shard: &ShardId, position: u64) -> Option<u64> {
        let shard = self.coordinator.shards.get(shard).ok().filter(|shard| shard.is_served())?;
        let stored_at =
            tokio::time::timeout(LAG_TIMEOUT, EventStore(shard).event_time_after(position)).await.ok()?.ok()??;
        (super::now() - stored_at).try_into().ok()
    }

    pub async fn subscription_view(&self, name: &str) -> Result<SubscriptionView> {
        let mut view = SubscriptionView {
            name: name.into(),
            state: SubscriptionState::Removed,
            kind: None,
            target: None,
            topics: Vec::new(),
            backlog: 0,
            lag_ms: 0,
            dead_letters: *self.letters(name)?.count.borrow(),
            backfill: None,
            error: None,
        };
        for (shard, head) in &self.heads {
            // Just after a start, a backlog would otherwise show as none.
            if self.coordinator.shards.get(shard)?.gate.is_open() && head.trouble.get().is_none() {
                drop(tokio::time::timeout(2 * super::REST, head.position.subscribe().wait_for(Option::is_some)).await);
            }
            let progress =
                self.coordinator.log.progress(&FeedId { name: name.into(), shard: Some(shard.clone()) }).await?;
            let last = head.position.borrow().unwrap_or_default().max(head.listed.load(SeqCst));
            if let Some(Progress { done, .. }) = progress.filter(|progress| progress.done.count() < last) {
                view.backlog += last - done.count();
                view.lag_ms = view.lag_ms.max(self.age_after(shard, done.reach(0)).await.unwrap_or_default());
            }
        }
        if let Some(subscription) = self.subscriptions.get().get(name) {
            self.describe(subscription, &mut view).await?;
        }
        if let Some(source) = self.sources.get().get(name) {
            (view.kind, view.target) = (Some("source".into()), Some(location(&source.settings.server.url)));
            (view.topics, view.error) = (Vec::from_iter(source.settings.subject.clone()), source.trouble.get());
            view.state = if view.error.is_some() { SubscriptionState::Failing } else { SubscriptionState::Active };
        }
        if view.dead_letters >= self.settings.get().max_dead_letters
            && !matches!(view.state, SubscriptionState::Removed | SubscriptionState::Paused)
        {
            view.state = SubscriptionState::Blocked;
        }
        Ok(view)
    }

    pub async fn subscription_views(&self) -> Result<Vec<SubscriptionView>> {
        let (names, mut views) = (Vec::from_iter(self.letters.lock().keys().cloned()), Vec::new());
        for name in names {
            views.push(self.subscription_view(&name).await?);
        }
        Ok(views)
    }

    /// Gives the secrets with which a webhook is signed.
    pub fn secrets(&self, name: &str) -> Result<Vec<String>> {
        let subscription = self.subscription(name)?;
        match &subscription.settings.target {
            Target::Webhook { secrets, .. } if secrets.is_empty() => {
                Ok(vec![subscription.record.borrow().secret.clone()])
            }
            Target::Webhook { secrets, .. } => Ok(secrets.clone()),
            _ => Err(Code::WrongState.error(format!("`{name}` is not a webhook"))),
        }
    }
}
