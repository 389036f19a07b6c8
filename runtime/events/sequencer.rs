//! Looks after one shard's events: gives them positions as they commit, and deletes them once they are spent.

use super::{Events, Head, REST, now};
use crate::config::Start;
use crate::error::Result;
use crate::events::EventStore;
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::log::{FeedId, Progress, Wait};
use crate::protocol::{Millis, Spans};
use crate::shards::Shard;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// Polling finds the events that no commit of this process has announced: those of a commit in doubt, or of one that
/// recovery has finished.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const CLOSED_INTERVAL: Duration = Duration::from_millis(50);
const TRIM_INTERVAL: Duration = Duration::from_secs(30);

/// Waits until the shard is served, because work on a shard that is known to be down would only trigger more sweeps.
async fn until_served(shard: &Shard) {
    while !shard.is_served() {
        sleep(CLOSED_INTERVAL).await;
    }
}

impl Events {
    async fn progress_on(&self, shard: &ShardId) -> Result<Vec<(FeedId, Option<Progress>)>> {
        let (names, mut all) = (Vec::from_iter(self.letters.lock().keys().cloned()), Vec::new());
        for name in names {
            let feed = FeedId { name, shard: Some(shard.clone()) };
            all.push((feed.clone(), self.coordinator.log.progress(&feed).await?));
        }
        Ok(all)
    }

    /// Says whether a name was a subscription's, and not a source's, which has no progress on any shard. A subscription
    /// that has left the config is still owed a new shard's events.
    async fn was_subscription(&self, name: &str) -> Result<bool> {
        for shard in self.heads.keys() {
            if self.coordinator.log.progress(&FeedId { name: name.into(), shard: Some(shard.clone()) }).await?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Gives new subscriptions their start on a shard. Call it with `floors` held.
    pub(super) async fn enrol_on(&self, shard: &ShardId, floor: u64) -> Result<()> {
        for (feed, _) in self.progress_on(shard).await?.iter().filter(|(_, progress)| progress.is_none()) {
            let start = match self.subscriptions.get().get(&feed.name) {
                Some(subscription) if subscription.settings.start == Start::Earliest => 0,
                None if !self.was_subscription(&feed.name).await? => continue,
                _ => floor,
            };
            let progress = Progress { start, done: Spans::through(start), inbox: Vec::new() };
            self.coordinator.log.write(Wait::Durable, |batch| batch.progress(feed, &progress)).await;
        }
        Ok(())
    }

    /// Gives the position after which new events must come.
    async fn enrol(&self, shard: &Shard) -> Result<u64> {
        let ((head, _), known) = (EventStore(shard).event_head().await?, self.progress_on(&shard.id).await?);
        let floor =
            known.iter().flat_map(|(_, progress)| progress).map(|progress| progress.done.last()).fold(head, u64::max);
        if floor > head {
            tracing::warn!(shard = %shard.id, "the database has fewer events than were delivered from it; is it an older copy?");
        }
        let mut floors = self.floors.lock().await;
        self.enrol_on(&shard.id, floor).await?;
        floors.insert(shard.id.clone(), floor);
        Ok(floor)
    }

    /// Gives positions to some events of the outbox, and says whether it has more.
    async fn sequence_some(&self, shard: &Shard, was_woken: bool) -> Result<bool> {
        let announced = &self.heads[&shard.id].position;
        let known = *announced.borrow();
        let floor = match known {
            Some(known) => known,
            None => self.enrol(shard).await?,
        };
        let (mut head, mut has_more) = if was_woken { (floor, true) } else { EventStore(shard).event_head().await? };
        if has_more || head != floor {
            (head, has_more) = EventStore(shard).sequence_events(floor).await?;
        }
        if head > floor {
            shard.sync_points.owe();
            failpoint::reach(Point::AfterSequencing).await;
        }
        if known != Some(head) {
            // Whoever hears of an event must find all of its transaction, on other shards too.
            self.coordinator.snapshots.outlast_all_commits(std::slice::from_ref(&shard.id)).await?;
            announced.send_replace(Some(head));
        }
        Ok(has_more)
    }

    pub(super) async fn sequence(self: Arc<Self>, shard: Arc<Shard>) {
        let (what, mut was_woken) = (format!("the relay on shard `{}`", shard.id), false);
        loop {
            until_served(&shard).await;
            let sequenced = self.sequence_some(&shard, was_woken).await;
            self.heads[&shard.id].trouble.note(&what, sequenced.as_ref().err());
            was_woken = sequenced == Ok(true) || timeout(POLL_INTERVAL, shard.published.notified()).await.is_ok();
        }
    }

    /// Makes a look at the shard's events find all that has committed.
    pub(super) async fn catch_up(&self, shard: &Shard) -> Result<()> {
        let Head { position, listed, .. } = &self.heads[&shard.id];
        let (mut announced, (head, has_outbox)) = (position.subscribe(), EventStore(shard).event_head().await?);
        listed.fetch_max(head, SeqCst);
        if has_outbox {
            let floor =
                timeout(5 * REST, announced.wait_for(Option::is_some)).await.ok().and_then(|head| *head.ok()?);
            if let Some(floor) = floor {
                listed.fetch_max(EventStore(shard).sequence_events(floor).await?.0, SeqCst);
                shard.published.notify_one();
            }
        }
        Ok(())
    }

    async fn trim_once(&self, shard: &Shard) -> Result<()> {
        let Some(head) = *self.heads[&shard.id].position.borrow() else { return Ok(()) };
        let known = self.progress_on(&shard.id).await?;
        let spent =
            known.iter().flat_map(|(_, progress)| progress).map(|progress| progress.done.reach(0)).fold(head, u64::min);
        // The log is synced first, because it shows a delivery before that is durable.
        self.coordinator.log.write(Wait::Durable, |_| {}).await;
        self.coordinator.snapshots.outlast_restore_point().await;
        while EventStore(shard).trim_events(spent, now() - self.settings.get().retention.as_millis() as Millis).await? {
        }
        Ok(())
    }

    pub(super) async fn trim(self: Arc<Self>, shard: Arc<Shard>) {
        loop {
            sleep(self.settings.get().retention.clamp(Duration::from_millis(100), TRIM_INTERVAL)).await;
            until_served(&shard).await;
            if let Err(problem) = self.trim_once(&shard).await {
                tracing::warn!(shard = %shard.id, "cannot delete old events: {problem}");
            }
        }
    }
}
