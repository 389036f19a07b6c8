//! Takes one rebalancing through its batches, on the leader.

use super::carry::Carrier;
use super::colocation_group::{ColocationGroup, Member};
use super::pace::Pace;
use super::{Rebalancer, scan};
use crate::error::{Code, Error, Result, printable};
use crate::failpoint::{self, Point};
use crate::ids::ShardId;
use crate::log::{Batch, Goal, Layout, Pin, Pins, Placement, RebalanceRecord, Wait, Watermark};
use crate::routing::KeyRange;
use crate::transactions::{PREPARE_TIME, SCHEMA_LOCK};
use crate::value::{Param, Value};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// The time limit for the reads that precede the freeze.
const PLAN_TIME: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);
/// Transactions get the tables for this long between the batches that look for a key which cannot go back.
const NARROWING_REST: Duration = Duration::from_millis(20);

/// Says whether a batch would fail in the same way for as long as its rows are as they are.
fn is_rows_fault(error: &Error) -> bool {
    use Code::*;
    matches!(
        error.code,
        ConstraintViolation | DataError | InvalidValue | PlacementConflict | UnexpectedRowCount | NoShardForKey
    )
}

/// How a frozen transaction went.
pub struct Held {
    pub moved: u64,
    pub took: Duration,
    pub was_awaited: bool,
}

/// Where the next batch ends: at so many rows of the table that has the most. `None` is the shard's end.
async fn boundary(
    group: &ColocationGroup,
    source: &ShardId,
    from: Option<&[Param]>,
    rows: u64,
) -> Result<Option<Vec<Param>>> {
    let mut before: Option<Vec<Param>> = None;
    for part in group.0.iter().filter_map(|member| member.parts.get(source)) {
        let query = part.boundary(KeyRange { from, before: before.as_deref() }, rows - 1)?;
        before = scan::first_row(part, &query).await?.map(|key| key.iter().map(Value::to_param).collect()).or(before);
    }
    Ok(before)
}

impl Rebalancer {
    /// Runs `work` in one transaction while the tables are frozen. It gives what to log with the commit, and a number
    /// of rows. Call it with the schema's lock held. This must not be cancelled.
    pub(super) async fn while_frozen(
        &self,
        tables: &[String],
        limit: Duration,
        work: impl AsyncFnOnce(&mut Carrier<'_>) -> Result<(Batch, u64)>,
    ) -> Result<Held> {
        let (frozen, mut carrier) = (self.coordinator.freezer.freeze(tables).await?, Carrier::new(&self.coordinator));
        let start = Instant::now();
        let carried = async {
            // A commit in doubt may still take effect, so no row moves until it is settled.
            for shard in self.coordinator.shards.iter() {
                if !self.coordinator.log.doubts(&shard.id).await?.is_empty() {
                    return Err(Code::Conflict.error("it waits for a commit in doubt to be settled").on(&shard.id));
                }
            }
            let done = work(&mut carrier).await?;
            carrier.resume().await.map(|()| done)
        };
        let slow = |_| Code::Timeout.error("a batch took too long, and is tried again with fewer rows or more time");
        let carried = timeout(limit, carried).await.map_err(slow).flatten();
        let moved = carried.as_ref().map_or(0, |(_, moved)| *moved);
        if moved > 0 {
            failpoint::reach(Point::AfterCarrying).await;
        }
        let ended = carrier
            .transaction
            .end(carried.map(|(changes, _)| changes), Instant::now() + PREPARE_TIME.max(limit))
            .await;
        if moved > 0 {
            failpoint::reach(Point::AfterBatch).await;
        }
        let was_awaited = frozen.thaw().await;
        ended.map(|_| Held { moved, took: start.elapsed(), was_awaited }).map_err(|failure| failure.error)
    }

    pub(super) fn placement(&self, table: &str) -> Result<Placement> {
        let placement = self.coordinator.router.placements.get(table).and_then(|table| table.placement());
        placement
            .filter(|placement| placement.moving.is_some())
            .ok_or_else(|| Code::Internal.error(format!("`{table}` is not being rebalanced")))
    }

    /// Reads the colocation group. Each member moves from where its rows may be to where they must end up.
    async fn group_of(&self, record: &RebalanceRecord) -> Result<ColocationGroup> {
        let mut members = Vec::new();
        for name in &record.tables {
            let placement = self.placement(name)?;
            let [old, new] = [placement.layouts().next(), placement.layouts().last()]
                .map(|layout| layout.unwrap_or(&placement.layout).clone());
            let layouts = if record.goal == Goal::Undo { (new, old) } else { (old, new) };
            members.push(Member::read(&self.coordinator.shards, name, layouts, false).await?);
        }
        ColocationGroup::link(members).await
    }

    /// Gives the log writes for the record, and for the placements with their watermarks set to the record's.
    fn progress(&self, record: &RebalanceRecord) -> Result<Batch> {
        let mut changes = Batch::default();
        changes.rebalance(record);
        for name in record.tables.iter().filter(|_| record.goal != Goal::Repair && !record.has_passed_all) {
            let mut placement = self.placement(name)?;
            if let Some(moving) = &mut placement.moving {
                *moving.back.as_mut().unwrap_or(&mut moving.watermark) = record.watermark.clone();
            }
            changes.place(name, Some(&placement));
        }
        Ok(changes)
    }

    async fn finish(&self, mut record: RebalanceRecord, group: &ColocationGroup, limit: Duration) -> Result<Held> {
        let finish = async |carrier: &mut Carrier<'_>| {
            let mut changes = Batch::default();
            for member in &group.0 {
                // A statement that names its shard may have put a row behind the watermark.
                for id in member.from.shards().iter().filter(|id| !member.to.shards().contains(id)) {
                    carrier.check_empty(member, id).await?;
                }
                // From now on a table that is not spread is numbered by its own sequences again.
                let is_needed = member.to.shards().len() == 1;
                for part in member
                    .to
                    .shards()
                    .iter()
                    .filter(|id| self.coordinator.shards.check_writable(id, true).is_ok())
                    .filter_map(|id| member.parts.get(id))
                    .collect::<Vec<_>>()
                {
                    for query in part.sequences_catching_up(is_needed) {
                        carrier.rows(part, &query).await?;
                    }
                }
                if member.to.key().is_empty() {
                    changes.unique(&member.name, &[]);
                }
                let key_type = self.placement(&member.name)?.key_type.filter(|_| !member.to.key().is_empty());
                changes.place(&member.name, Some(&Placement { layout: member.to.clone(), key_type, moving: None }));
            }
            changes.rebalance(&RebalanceRecord {
                finished_at: Some(chrono::Utc::now()),
                error: None,
                ..record.clone()
            });
            Ok((changes, 0))
        };
        let finished = self.while_frozen(&group.names(), limit, finish).await;
        match &finished {
            Ok(_) => tracing::info!(
                tables = record.tables.join(", "),
                rows = record.rows_moved,
                "the rebalancing has finished"
            ),
            Err(error) if error.code == Code::PlacementConflict => {
                (record.watermark, record.has_passed_all, record.only_key) = (Watermark::default(), true, None);
                self.coordinator.log.write(Wait::Durable, |batch| batch.rebalance(&record)).await;
            }
            Err(_) => {}
        }
        finished
    }

    /// Lets a cancel go on without the keys of a range, by pinning them where they are.
    async fn leave_behind(
        &self,
        group: &ColocationGroup,
        source: &ShardId,
        range: KeyRange<'_>,
        cause: Error,
    ) -> Result<Held> {
        let pin = async |carrier: &mut Carrier<'_>| {
            let (stuck, mut changes) = (carrier.leaving(group, source, range).await?, Batch::default());
            for member in &group.0 {
                let (mut placement, pin) =
                    (self.placement(&member.name)?, Pin { shard: source.clone(), is_left_over: true });
                if let Layout::Single { shards } = &placement.layout {
                    placement.layout = Layout::hashed(member.key(), shards.to_vec());
                }
                let mut keys = placement.layout.pins().map(|pins| pins.keys.clone()).unwrap_or_default();
                keys.extend(stuck.iter().map(|key| (key.clone(), pin.clone())));
                if stuck.is_empty() || keys.len() > Pins::MAX {
                    return Err(cause);
                }
                let site_of = |id: &ShardId| member.from.site(id).or(member.to.site(id)).cloned();
                placement.layout = placement.layout.pinned(keys, site_of);
                changes.place(&member.name, Some(&placement));
            }
            tracing::warn!(table = group.0[0].name, shard = %source, code = %cause.code, "a key cannot go back, and is pinned where it is");
            Ok((changes, 0))
        };
        self.while_frozen(&group.names(), super::WHOLE_TIME, pin).await
    }

    /// Gives `None` if it has only made the next batch smaller.
    async fn advance(&self, mut record: RebalanceRecord, pace: &mut Pace) -> Result<Option<Held>> {
        let (Watermark { done, at }, only_key) = (record.watermark.clone(), record.only_key.clone());
        let from = only_key.as_deref().or(at.as_ref().map(|(_, key)| &key[..]));
        let rows = if only_key.is_some() { 1 } else { pace.rows(record.rows_per_second) };
        let plan = async {
            let group = self.group_of(&record).await?;
            let source = group.0[0].from.shards().iter().find(|id| !done.contains(id)).cloned();
            // A trigger that cannot be guarded fails only the batches that have rows, and a guard that stays does no harm.
            match group.guard_triggers(&self.coordinator.shards, Some(source.is_some())).await {
                Err(error) if error.retryable => return Err(error),
                Err(error) => tracing::warn!("{}", printable(&error.message)),
                Ok(()) => {}
            }
            let Some(source) = source else { return Ok((group, None)) };
            let before = boundary(&group, &source, from, rows).await?;
            Ok((group, Some((source, before))))
        };
        let late = |_| Code::ShardUnavailable.error("the shards take too long to tell where the next batch ends");
        let (group, next) = timeout(PLAN_TIME, plan).await.map_err(late).flatten()?;
        let Some((source, before)) = next else { return self.finish(record, &group, pace.limit).await.map(Some) };
        let (range, is_undo) = (KeyRange { from, before: before.as_deref() }, record.goal == Goal::Undo);
        let carry = async |carrier: &mut Carrier<'_>| {
            let moved = carrier.move_range(&group, &source, range, record.goal == Goal::Repair).await?;
            let next = before.clone().filter(|_| only_key.is_none());
            record.watermark.done.extend(next.is_none().then(|| source.clone()));
            record.watermark.at = next.map(|key| (source.clone(), key));
            (record.rows_moved, record.error) = (record.rows_moved + moved, None);
            Ok((self.progress(&record)?, moved))
        };
        match self.while_frozen(&group.names(), pace.limit, carry).await {
            Err(error) if is_undo && is_rows_fault(&error) && !group.0[0].is_container() => {
                if rows == 1 {
                    Box::pin(self.leave_behind(&group, &source, range, error)).await?;
                }
                pace.narrow();
                Ok(None)
            }
            held => held.map(Some),
        }
    }

    /// Gives the wait until the next step, or `None` if there is none to take.
    async fn step(&self, table: &str, pace: &mut Pace) -> Result<Option<Duration>> {
        let (_no_ddl, _alone) = (self.coordinator.log.lock(SCHEMA_LOCK).await?, self.steering.lock().await);
        let record = self.record(table).await?.filter(|record| !record.paused && record.finished_at.is_none());
        let Some(record) = record.filter(|_| !self.stopping.is_cancelled()) else {
            self.running.lock().remove(table);
            return Ok(None);
        };
        let rate = record.rows_per_second;
        let error = match self.advance(record, pace).await {
            Ok(Some(Held { moved, took, was_awaited })) => {
                return Ok(Some(pace.succeeded(took, moved, was_awaited, rate)));
            }
            Ok(None) => return Ok(Some(NARROWING_REST)),
            Err(error) => error,
        };
        if let Some(record) = self.record(table).await?.filter(|record| record.error.as_ref() != Some(&error)) {
            tracing::warn!(table, code = %error.code, "a batch of the rebalancing has failed, and is tried again");
            let record = RebalanceRecord { error: Some(error.clone()), ..record };
            self.coordinator.log.write(Wait::Durable, |batch| batch.rebalance(&record)).await;
        }
        Ok(Some(pace.failed(matches!(error.code, Code::Timeout | Code::ResultTooLarge))))
    }

    /// Starts a runner for the rebalancing, or ends the pause of the one that it has. Call it with `steering` held.
    pub(super) fn wake(self: &Arc<Self>, record: &RebalanceRecord) {
        let (rebalancer, table, mut running) = (self.clone(), record.tables[0].clone(), self.running.lock());
        if let Some(woken) = running.get(&table) {
            return woken.notify_one();
        }
        let woken = running.entry(table.clone()).or_default().clone();
        self.coordinator.tasks.track(async move {
            let mut pace = Pace::default();
            while let Some(rest) = rebalancer.step(&table, &mut pace).await.unwrap_or(Some(RETRY)) {
                tokio::select! {
                    () = sleep(rest) => {}
                    () = woken.notified() => {}
                    () = rebalancer.stopping.cancelled() => return,
                }
            }
        });
    }
}
