//! Starts a subscription with the rows of one snapshot, and then with exactly the events that the snapshot lacks.
//!
//! The rows are first stored in a shard, since a snapshot does not outlive a crash. No live event is delivered while a
//! row is still to come, not even from the dead letters, so that an old row never overwrites a newer one.

use super::feed::Feed;
use super::subscription::Subscription;
use super::{Events, REST};
use crate::config::Backfill;
use crate::envelope::{Origin, Publish};
use crate::error::{Code, Result, excerpt};
use crate::events::EventStore;
use crate::executor::Operation;
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::log::{BackfillRecord, Batch, Progress};
use crate::protocol::Spans;
use crate::shards::Rows;
use crate::transactions::EventsSeen;
use crate::value::{Param, Value};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

const SNAPSHOT_TIMEOUT: Duration = Duration::from_hours(24);

fn publishing(Backfill { key, topic, .. }: &Backfill, columns: &[String], row: &[Value]) -> Result<Publish> {
    if let Some(twice) = (1..columns.len()).find(|index| columns[..*index].contains(&columns[*index])) {
        return Err(
            Code::InvalidRequest.error(format!("two columns are called `{}`; give one an alias", columns[twice]))
        );
    }
    let cell = |name: &String| {
        let missing = || Code::InvalidRequest.error(format!("its `key` is `{name}`, which is no column of its query"));
        columns
            .iter()
            .position(|column| column.eq_ignore_ascii_case(name))
            // A key is a JSON scalar, so a JSON `null` means what it means in a request.
            .map(|at| Param::of_json(&row[at].to_param().to_json()))
            .ok_or_else(missing)
    };
    let object = hashlink::LinkedHashMap::<_, _>::from_iter(columns.iter().zip(row));
    let payload = serde_json::to_string(&object).map_err(|error| Code::Internal.error(error))?;
    let key = key.as_ref().map(cell).transpose()?;
    Ok(Publish { topic: topic.clone(), key, payload: Some(Param::Json(payload.into())), correlation_id: None })
}

impl Events {
    /// Gives the shard that now has the rows, and their number.
    async fn take_snapshot(&self, name: &str, backfill: &Backfill) -> Result<(ShardId, u64, EventsSeen)> {
        for head in self.heads.values() {
            let _ = head.position.subscribe().wait_for(Option::is_some).await;
        }
        let (shard, mut count) = (self.coordinator.event_home()?, 0);
        EventStore(shard).clear_backfill(name).await?;
        let query = Operation { sql: Some(backfill.sql.clone()), ..Operation::default() };
        let (mut stream, seen) =
            crate::transactions::stream_with_events(&self.coordinator.context, query, SNAPSHOT_TIMEOUT)?;
        while let Some(Rows { columns, rows }) = stream.next().await? {
            // The columns are checked with a row of NULLs, so that a mistake shows even if the table has no rows yet.
            let columns = crate::shards::column_names(&columns);
            publishing(backfill, &columns, &vec![Value::Null; columns.len()])?;
            let mut events = Vec::new();
            for (position, row) in (count + 1..).zip(&rows) {
                let origin = Origin::root(format!("backfill-{name}-{position}"), None);
                let publish = publishing(backfill, &columns, row)?;
                let event = self.coordinator.publisher.snapshot_row(&publish, &origin).map_err(|error| {
                    let key = publish.key.as_ref().map(|key| format!(", with the key {}", excerpt(&key.to_json())));
                    error.context(format!("row {position}{}", key.unwrap_or_default()))
                });
                events.push(event?.json);
            }
            EventStore(shard).add_to_backfill(name, count, &events).await?;
            count += events.len() as u64;
            failpoint::reach(Point::DuringSnapshot).await;
        }
        Ok((shard.id.clone(), count, seen.await.map_err(|error| Code::Internal.error(error))?))
    }

    /// Takes the backfill one step further, and says whether live events may follow.
    async fn advance(self: &Arc<Self>, subscription: &Arc<Subscription>) -> Result<bool> {
        let (name, log, stopping) = (&subscription.settings.name, &self.coordinator.log, &subscription.stopping);
        let state = subscription.record.borrow().backfill.clone();
        match (state, &subscription.settings.backfill) {
            (BackfillRecord::Wanted, Some(backfill)) => {
                let Some(taken) = stopping.run_until_cancelled(self.take_snapshot(name, backfill)).await else {
                    return Ok(false);
                };
                let ((shard, rows, EventsSeen { through, waiting }), mut starts) = (taken?, Batch::default());
                for (shard, start) in through {
                    let progress = Progress { start, done: Spans::through(start), inbox: Vec::new() };
                    starts.progress(&subscription.feed(Some(&shard)), &progress);
                }
                let taken = BackfillRecord::Taken { shard, rows, included: waiting, finished: false };
                subscription.change(log, starts, |record| record.backfill = taken).await;
                Ok(false)
            }
            (BackfillRecord::Taken { shard, rows, included, finished: false }, _) => {
                let (holder, (_end, last)) = (self.coordinator.shards.get(&shard)?, watch::channel(Some(rows)));
                let (events, id) = (self.clone(), subscription.feed(None));
                let feed = Feed {
                    events,
                    subscription: subscription.clone(),
                    id,
                    shard: holder.clone(),
                    included: Arc::default(),
                };
                let mut dead = self.letters(name)?.count.subscribe();
                let no_letters =
                    stopping.run_until_cancelled(async { dead.wait_for(|count| *count == 0).await.is_ok() });
                if !Arc::new(feed).run(last).await || no_letters.await.is_none() {
                    return Ok(false);
                }
                // The delivery of the rows is logged before they are deleted.
                subscription.change(log, Batch::default(), |_| {}).await;
                self.coordinator.snapshots.outlast_restore_point().await;
                EventStore(holder).clear_backfill(name).await?;
                failpoint::reach(Point::BeforeChangeOver).await;
                let finished = BackfillRecord::Taken { shard, rows, included, finished: true };
                subscription.change(log, Batch::default(), |record| record.backfill = finished).await;
                tracing::info!(subscription = name, rows, "the backfill has finished");
                Ok(true)
            }
            _ => Ok(true),
        }
    }

    /// Runs a backfill to its end. Says `false` if the subscription stops first.
    pub(super) async fn backfill(self: &Arc<Self>, subscription: &Arc<Subscription>) -> bool {
        while !subscription.stopping.is_cancelled() {
            let start = Instant::now();
            let advanced = self.advance(subscription).await.map_err(|error| error.context("its backfill"));
            subscription.note(&None, advanced.as_ref().err());
            match advanced {
                Ok(true) => return true,
                Ok(false) => {}
                // A snapshot that fails late must not keep the shards busy for ever.
                Err(_) => {
                    _ = subscription
                        .stopping
                        .run_until_cancelled(sleep(REST.max(4 * start.elapsed()).min(60 * REST)))
                        .await
                }
            }
        }
        false
    }
}
