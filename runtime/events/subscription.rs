//! One subscription: its life from backfill to live events, and one attempt to deliver.

use super::feed::{Feed, Item};
use super::targets::{Attempt, Fault, Target};
use super::{Events, Trouble};
use crate::config;
use crate::envelope::Event;
use crate::error::Result;
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::log::{BackfillRecord, Batch, FeedId, LetterId, Log, SubscriptionRecord, Wait};
use crate::protocol::relay::{Turn, Verdict};
use crate::telemetry::{self, METRICS, bounded_label};
use futures_util::future::join_all;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

pub struct Subscription {
    pub settings: config::Subscription,
    pub target: Target,
    pub record: watch::Sender<SubscriptionRecord>,
    changing: tokio::sync::Mutex<()>,
    /// Limits the subscription's concurrent deliveries, over all shards together.
    pub turns: Arc<Semaphore>,
    /// The latest failure on each shard. The key `None` stands for the backfill.
    pub(super) troubles: BTreeMap<Option<ShardId>, Trouble>,
    /// Once this is set, no further delivery starts.
    pub stopping: CancellationToken,
    pub serving: TaskTracker,
}

impl Subscription {
    pub fn new(settings: &config::Subscription, record: SubscriptionRecord, events: &Events) -> anyhow::Result<Self> {
        let stopping = events.stopping.child_token();
        let feeds = events.coordinator.shards.iter().map(|shard| Some(shard.id.clone())).chain([None]);
        Ok(Self {
            target: Target::new(settings, &record.secret, &stopping)?,
            stopping,
            serving: TaskTracker::new(),
            settings: settings.clone(),
            record: watch::Sender::new(record),
            changing: tokio::sync::Mutex::default(),
            turns: Arc::new(Semaphore::new(settings.concurrency)),
            troubles: feeds.map(|shard| (shard, Trouble::default())).collect(),
        })
    }

    pub fn feed(&self, shard: Option<&ShardId>) -> FeedId {
        FeedId { name: self.settings.name.clone(), shard: shard.cloned() }
    }

    pub fn note(&self, shard: &Option<ShardId>, problem: Option<&crate::error::Error>) {
        if problem.is_some() || self.troubles[shard].get().is_some() {
            self.troubles[shard].note(&format!("subscription `{}`", self.settings.name), problem);
        }
    }

    /// Logs the change together with `also`. This must not be cancelled.
    pub async fn change(&self, log: &Log, mut also: Batch, change: impl FnOnce(&mut SubscriptionRecord)) {
        let _alone = self.changing.lock().await;
        let mut record = self.record.borrow().clone();
        change(&mut record);
        also.subscription(&self.settings.name, &record);
        log.write(Wait::Durable, |batch| batch.append(also)).await;
        self.record.send_replace(record);
    }
}

impl Events {
    /// Returns once the subscription is stopping, and the progress is logged.
    pub(super) async fn serve(self: Arc<Self>, subscription: Arc<Subscription>) {
        if !self.backfill(&subscription).await {
            return;
        }
        let included = match &subscription.record.borrow().backfill {
            BackfillRecord::Taken { included, .. } => Arc::new(included.clone()),
            _ => Arc::default(),
        };
        let feeds = self.coordinator.shards.iter().map(|shard| {
            let (id, head) = (subscription.feed(Some(&shard.id)), self.heads[&shard.id].position.subscribe());
            let (events, subscription, shard, included) =
                (self.clone(), subscription.clone(), shard.clone(), included.clone());
            tokio::spawn(Arc::new(Feed { events, subscription, id, shard, included }).run(head))
        });
        join_all(Vec::from_iter(feeds)).await;
    }

    pub async fn set_paused(self: &Arc<Self>, name: &str, paused: bool) -> Result<()> {
        let (events, name) = (self.clone(), name.to_owned());
        let change = async move {
            let (_roster, subscription) = (events.floors.lock().await, events.subscription(&name)?);
            subscription.change(&events.coordinator.log, Batch::default(), |record| record.paused = paused).await;
            Ok(())
        };
        self.coordinator.tasks.carry_out(change).await
    }
}

impl Feed {
    fn inbox_record(&self, turns: &[Turn<Item>]) -> Batch {
        let mut batch = Batch::default();
        batch.inbox(&self.id, &turns.iter().map(|turn| turn.position).collect());
        batch
    }

    async fn try_batch(&self, turns: &[Turn<Item>]) -> Attempt {
        let is_within_limit = |event: &&Event| event.hops as usize <= self.events.settings.get().max_hops;
        let deliverable = turns.iter().map_while(|turn| turn.item.as_ref().as_ref().ok().filter(is_within_limit));
        match (&Vec::from_iter(deliverable)[..], &*turns[0].item) {
            ([], Ok(event)) => Attempt::Failed(self.events.hop_limit(event).await.into()),
            ([], Err((_, error))) => Attempt::Failed(error.clone().into()),
            (events, _) => {
                let logged = |count| self.inbox_record(&turns[..count]);
                let Subscription { settings, target, .. } = &*self.subscription;
                let span = tracing::trace_span!(
                    "deliver",
                    otel.kind = "consumer",
                    subscription = settings.name,
                    events = events.len()
                );
                let span = telemetry::join(span, Some(events[0].trace.as_str()));
                target.deliver(&self.events, events, turns[0].attempts + 1, &logged).instrument(span).await
            }
        }
    }

    async fn judge(&self, turn: &Turn<Item>, Fault { error, counts, least_wait }: Fault) -> Verdict {
        self.subscription.note(&self.id.shard, Some(&error));
        let attempts = turn.attempts + 1;
        if !counts || (error.retryable && attempts < self.subscription.settings.max_attempts) {
            return Verdict::Failed { counts, least_wait, jitter: rand::random() };
        }
        let (event, body) = match &*turn.item {
            Ok(event) => (Some(event), &event.json),
            Err((text, _)) => (None, text),
        };
        let (id, done) = (LetterId { feed: self.id.clone(), position: turn.position }, std::slice::from_ref(turn));
        self.events.bury(id, (event, body), (attempts, error), self.inbox_record(done)).await;
        Verdict::Dead
    }

    /// Gives each turn's verdict. This must not be cancelled.
    pub async fn deliver(&self, turns: &[Turn<Item>]) -> Vec<(u64, Verdict)> {
        let mut verdicts = Vec::from_iter(turns.iter().map(|turn| (turn.position, Verdict::Untried)));
        match self.try_batch(turns).await {
            Attempt::Delivered(count) => {
                failpoint::reach(Point::AfterDelivery).await;
                self.subscription.note(&self.id.shard, None);
                verdicts[..count].iter_mut().for_each(|(_, verdict)| *verdict = Verdict::Delivered);
            }
            Attempt::Failed(fault) => verdicts[0].1 = self.judge(&turns[0], fault).await,
            Attempt::Regroup => {}
        }
        let outcome = match verdicts[0].1 {
            Verdict::Delivered => "delivered",
            Verdict::Dead => "dead",
            _ => "failed",
        };
        let tried = verdicts.iter().filter(|(_, verdict)| *verdict != Verdict::Untried).count();
        METRICS.deliveries.with_label_values(&[bounded_label(&self.id.name), outcome]).inc_by(tried as u64);
        verdicts
    }
}
