//! Carries out what a [`Window`] decides for one subscription on one shard, or for its backfill.

use super::subscription::Subscription;
use super::{Events, REST};
use crate::envelope::Event;
use crate::error::{Error, Result};
use crate::events::EventStore;
use crate::events::store::{Page, Shelf};
use crate::log::{FeedId, Progress, Wait};
use crate::protocol::relay::{Verdict, Window};
use crate::protocol::{Backoff, Millis};
use crate::shards::Shard;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// How often progress is logged. After a crash, a webhook or NATS gets the events of about this much time again.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

/// An event, or else the text that could not be read as one, with the reason.
pub type Item = Arc<Result<Event, (String, Error)>>;

pub struct Feed {
    pub events: Arc<Events>,
    pub subscription: Arc<Subscription>,
    pub id: FeedId,
    pub shard: Arc<Shard>,
    /// The ids of the events that the backfill's snapshot has made needless.
    pub included: Arc<BTreeSet<String>>,
}

/// The state of a feed that runs.
struct Flow {
    window: Window<Item>,
    /// The progress as last logged, with the inbox records written since.
    logged: Progress,
    log_at: Option<Instant>,
    started: Instant,
}

impl Flow {
    /// Reads a monotonic clock, which unlike the time of day never jumps.
    fn now(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    fn changed(&mut self) {
        self.log_at.get_or_insert_with(|| Instant::now() + PROGRESS_INTERVAL);
    }
}

async fn at(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

impl Feed {
    async fn persist<T, Work: Future<Output = Result<T>>>(&self, work: impl Fn() -> Work) -> T {
        let mut has_failed = false;
        loop {
            match work().await {
                Ok(done) => {
                    if has_failed {
                        self.subscription.note(&self.id.shard, None);
                    }
                    return done;
                }
                Err(problem) => self.subscription.note(&self.id.shard, Some(&problem)),
            }
            has_failed = true;
            sleep(REST).await;
        }
    }

    async fn read(self: Arc<Self>, range: (u64, u64)) -> Page {
        let settings = &self.subscription.settings;
        let shelf = if self.id.shard.is_some() { Shelf::Events } else { Shelf::Backfill(&settings.name) };
        let is_wanted = |topic: &str| self.id.shard.is_none() || settings.topics.contains(topic);
        self.persist(|| EventStore(&self.shard).event_page(shelf, range, &is_wanted)).await
    }

    fn take_in(&self, flow: &mut Flow, Page { events, through }: Page) {
        for (position, text) in events {
            let (bytes, read) = (text.len(), Event::stored(text.clone()).map_err(|error| (text, error)));
            let is_included =
                |event: &Event| self.included.contains(&event.id) && self.events.coordinator.publisher.has_made(event);
            if !read.as_ref().is_ok_and(is_included) {
                flow.window.add(position, read.as_ref().ok().and_then(|event| event.key.clone()), bytes, read.into());
            }
        }
        flow.window.pass(through);
        flow.changed();
    }

    fn settle(&self, flow: &mut Flow, verdicts: &[(u64, Verdict)]) {
        let has_record = match verdicts[0].1 {
            Verdict::Delivered => self.subscription.target.has_inbox(),
            other => other == Verdict::Dead,
        };
        flow.logged.inbox.extend(has_record.then_some(verdicts[0].0));
        flow.window.settle(verdicts, flow.now());
        flow.changed();
    }

    async fn log_progress(&self, flow: &mut Flow) {
        flow.log_at = None;
        if flow.logged.done != *flow.window.done() || !flow.logged.inbox.is_empty() {
            flow.logged.done.clone_from(flow.window.done());
            self.events.coordinator.log.write(Wait::Visible, |batch| batch.progress(&self.id, &flow.logged)).await;
            flow.logged.inbox.clear();
        }
    }

    async fn begin(&self, head: &mut watch::Receiver<Option<u64>>) -> Flow {
        let _ = head.wait_for(Option::is_some).await;
        let logged = self.persist(|| self.events.coordinator.log.progress(&self.id)).await.unwrap_or_default();
        let settings = &self.subscription.settings;
        let backoff =
            Backoff { first: settings.backoff.as_millis() as Millis, most: settings.max_backoff.as_millis() as Millis };
        let started = Instant::now();
        Flow { window: Window::new(logged.done.clone(), backoff), logged, log_at: Some(started), started }
    }

    /// Runs until its subscription stops, or a backfill's rows are all done. Says whether they are.
    pub async fn run(self: Arc<Self>, mut head: watch::Receiver<Option<u64>>) -> bool {
        let Self { events, subscription, .. } = &*self;
        let Some(mut flow) = subscription.stopping.run_until_cancelled(self.begin(&mut head)).await else {
            return false;
        };
        let Ok(letters) = events.letters(&self.id.name) else { return false };
        let (mut record, mut dead) = (subscription.record.subscribe(), letters.count.subscribe());
        let (mut reading, mut running) = (JoinSet::new(), JoinSet::<Vec<_>>::new());
        let is_finished = loop {
            let last = head.borrow_and_update().unwrap_or_default();
            if self.id.shard.is_none() && flow.window.done().reach(0) >= last {
                break true;
            }
            if let Some(after) = flow.window.wants_after().filter(|after| *after < last && reading.is_empty()) {
                reading.spawn(self.clone().read((after, last)));
            }
            let may_try = !record.borrow_and_update().paused
                && *dead.borrow_and_update() < events.settings.get().max_dead_letters;
            let due = flow.window.due().filter(|_| may_try);
            let is_due = due.is_some_and(|due| due <= flow.now());
            let wake_at = due.filter(|_| !is_due).map(|due| flow.started + Duration::from_millis(due.unsigned_abs()));
            tokio::select! {
                biased;
                () = subscription.stopping.cancelled() => break false,
                () = at(flow.log_at) => self.log_progress(&mut flow).await,
                Some(verdicts) = running.join_next() => self.settle(&mut flow, &verdicts.unwrap_or_else(|panic| stop(&panic))),
                Some(page) = reading.join_next() => self.take_in(&mut flow, page.unwrap_or_else(|panic| stop(&panic))),
                Ok(()) = record.changed() => {}
                Ok(()) = dead.changed() => {}
                Ok(turn) = subscription.turns.clone().acquire_owned(), if is_due => {
                    let (feed, turns) = (self.clone(), flow.window.take(flow.now(), subscription.target.batch_size()));
                    running.spawn(async move {
                        let _turn = turn;
                        feed.deliver(&turns).await
                    });
                }
                Ok(()) = head.changed() => {}
                () = at(wake_at) => {}
            }
        };
        while let Some(verdicts) = running.join_next().await {
            self.settle(&mut flow, &verdicts.unwrap_or_else(|panic| stop(&panic)));
        }
        self.log_progress(&mut flow).await;
        is_finished
    }
}

/// Stops the process, because only the log knows whether a delivery that panicked has committed.
fn stop(cause: &tokio::task::JoinError) -> ! {
    if cause.is_cancelled() {
        // The runtime is shutting down, and drops this task too.
        std::panic::resume_unwind(Box::new(()));
    }
    tracing::error!("stopping, because a delivery failed unexpectedly: {cause}");
    std::process::abort()
}
