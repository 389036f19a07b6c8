//! Runs a plugin's handler, in a transaction that commits together with its inbox record.
//!
//! Events that are waiting anyway share one transaction, and so one commit. Such a *batch* only ever saves time: if
//! anything but its first call fails or is slow, it rolls back, and no event is blamed.

use super::{Attempt, Fault, Logged, is_outage};
use crate::config;
use crate::envelope::Event;
use crate::error::{Code, Error, Result};
use crate::events::{Events, unless_stopped};
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::plugins::Version;
use crate::shards::Shard;
use crate::transactions::{Line, PREPARE_TIME, PluginCall, Settings, Transaction};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

/// After this, a batch takes no further event. On a busy machine a shorter one would mostly be spent on its commit.
const BATCH_TIME: Duration = Duration::from_millis(250);
/// The shorter time limit for a batch that keeps all other writers out of a shard.
const EXCLUSIVE_BATCH_TIME: Duration = Duration::from_millis(50);
/// How long a batch waits for the shards that it takes in advance.
const SHARE_TIME: Duration = Duration::from_secs(1);
/// The time limit for each call of a batch but the first, and for the first too if the batch holds shards. It is
/// shorter than PostgreSQL waits before it breaks a deadlock.
const CALL_TIME: Duration = Duration::from_millis(250);
/// After a batch that ran into others' locks, events go alone for this long.
const LULL: Duration = Duration::from_secs(1);

struct Batching {
    size: usize,
    grows_from: Instant,
    /// The single-writer shards that the handler has used. A batch takes them in advance, because taking them one by
    /// one would deadlock most batches.
    exclusive: BTreeMap<ShardId, Arc<Shard>>,
}

pub struct Handler {
    pub plugin: String,
    subscription: String,
    timeout: Duration,
    max_batch: usize,
    batching: Mutex<Batching>,
}

impl Handler {
    pub fn new(plugin: &str, max_batch: usize, settings: &config::Subscription) -> Self {
        let batching = Batching { size: 1, grows_from: Instant::now(), exclusive: BTreeMap::new() }.into();
        Self {
            plugin: plugin.into(),
            subscription: settings.name.clone(),
            timeout: settings.timeout,
            max_batch,
            batching,
        }
    }

    pub fn batch_size(&self) -> usize {
        self.batching.lock().size
    }

    fn adapt(&self, offered: usize, called: usize, failure: Option<&Error>) {
        let mut batching = self.batching.lock();
        match failure {
            None if called < offered => batching.size = called,
            None if offered >= batching.size && Instant::now() >= batching.grows_from => {
                batching.size = self.max_batch.min(offered + 1);
            }
            // The calls before the failed one make the next batch, so the failed call comes first in the batch after
            // that.
            Some(error) if (2..offered).contains(&called) && !error.retryable => batching.size = called - 1,
            Some(_) if called != 1 => {
                *batching = Batching { size: 1, grows_from: Instant::now() + LULL, exclusive: BTreeMap::new() };
            }
            _ => {}
        }
    }

    /// `called` counts the calls that have begun. `held` are the shards to take in advance.
    async fn call_each(
        &self,
        transaction: &mut Transaction,
        (version, events, attempt): (&Arc<Version>, &[&Event], u32),
        held: &[Arc<Shard>],
        called: &mut usize,
    ) -> Result<()> {
        if events.len() > 1 {
            let slow = |_| Code::Timeout.error("a batch waited too long for its shards");
            timeout(SHARE_TIME, transaction.share(held)).await.map_err(slow)??;
        }
        let start = Instant::now();
        for event in events {
            let limit = if *called == 0 && held.is_empty() { self.timeout } else { CALL_TIME.min(self.timeout) };
            let attempt = if *called == 0 { attempt } else { 1 };
            *called += 1;
            transaction.next_caller(event.effects()).await?;
            let call = |line: Arc<Line>| version.handle(event, (&self.subscription, attempt), line, limit);
            PluginCall::new(transaction).run(version, call, async {}).await.0?;
            if transaction.failure().is_some()
                || start.elapsed() > if held.is_empty() { BATCH_TIME } else { EXCLUSIVE_BATCH_TIME }
            {
                break;
            }
        }
        Ok(())
    }

    pub async fn deliver(
        &self,
        (relay, stopping): (&Events, &CancellationToken),
        events: &[&Event],
        attempt: u32,
        logged: Logged<'_>,
    ) -> Attempt {
        let version = match relay.coordinator.plugins.handler(&self.plugin) {
            Ok(version) => version,
            Err(missing) => return Attempt::Failed(Fault::ours(missing)),
        };
        // A handler that can send HTTP requests gets one event at a time. A rollback would repeat its requests, and
        // each request would keep the other events' locks held.
        let events = if version.has_hosts() { &events[..1] } else { events };
        let (mut called, deadline) = (0, Instant::now() + self.timeout);
        let mut transaction = Transaction::begin(&relay.coordinator.context, Settings::own_work(&self.subscription));
        let held = Vec::from_iter(self.batching.lock().exclusive.values().filter(|_| events.len() > 1).cloned());
        let calls = self.call_each(&mut transaction, (&version, events, attempt), &held, &mut called);
        let result = unless_stopped(stopping, calls).await;
        let exclusive = transaction.branches().iter().filter(|(_, open)| open.branch.is_exclusive());
        self.batching.lock().exclusive.extend(exclusive.map(|(id, open)| (id.clone(), open.branch.shard.clone())));
        failpoint::reach(Point::AfterHandlerCall).await;
        // A statement's own error says whether to try again, whatever the handler made of it.
        let is_passing = |error: &&Error| is_outage(error) || (error.retryable && error.code != Code::Cancelled);
        let cause = transaction.failure().filter(is_passing).cloned();
        let changes = result.map(|()| logged(called)).map_err(|error| cause.unwrap_or(error));
        let ended = transaction.end(changes, deadline.max(Instant::now() + PREPARE_TIME)).await;
        let ended = ended.map_err(|failure| failure.error);
        if !held.is_empty() && ended.as_ref().is_err_and(|error| matches!(error.code, Code::Timeout | Code::Conflict)) {
            called = 0;
        }
        if !version.has_hosts() {
            self.adapt(events.len(), called, ended.as_ref().err());
        }
        match ended {
            Ok(_) => Attempt::Delivered(called),
            Err(error) if called == 1 || events.len() == 1 => Attempt::Failed(error.into()),
            Err(_) => Attempt::Regroup,
        }
    }
}
