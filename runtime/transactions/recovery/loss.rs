//! Carries out [`protocol::loss`](crate::protocol::loss): looks for lost commits, names them, lets an operator accept
//! their loss, and takes sync points.

use crate::error::{Result, counted};
use crate::ids::{self, Serial};
use crate::log::{Batch, Decision, History, Log, Wait};
use crate::protocol::loss::{Effect, Expected, Found, KEPT_SYNC_POINTS, LossCheck, Missing, SyncPoint, Verdict};
use crate::protocol::recovery::Serials;
use crate::protocol::{Durability, State, Vote};
use crate::servers::Epoch;
use crate::shards::{Loss, LostTransaction, Marker, Shard};
use chrono::{DateTime, Utc};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const HISTORY_PAGE: usize = 500;
const MAX_NAMED: usize = 1000;

/// A shard as one loss check has seen it. Whatever recovery concludes from then on holds only within its epoch.
pub(super) struct Checked<'a> {
    log: &'a Log,
    pub shard: &'a Shard,
    epoch: Epoch,
    pub verdict: Verdict,
    expected: Expected,
    found: Found,
    pub markers: Vec<Marker>,
    /// A database whose user may not create tables has no row for sync points.
    has_row: bool,
    /// The last sync point that the shard has shown.
    seen: AtomicU64,
}

/// Says whether a decision's branch leaves a marker, and stays prepared until it does.
pub(super) fn is_marked(shard: &Shard, decision: &Decision) -> bool {
    *decision == Decision::Marked || shard.durability() == Durability::Marked
}

impl<'a> Checked<'a> {
    pub async fn new(log: &'a Log, shard: &'a Shard) -> Result<Self> {
        let (epoch, (mut check, _)) = (shard.connections.primary().epoch(), LossCheck::start());
        loop {
            // The decisions come first, since one becomes a receipt, and that a sync point.
            let decided = log.decisions(&shard.id).await?;
            let (commits, sync_points) = (log.receipts(&shard.id).await?, log.sync_points(&shard.id).await?);
            let mut expected = Expected { commits, sync_points };
            let (prepared, markers) = (shard.prepared.own().await?, shard.markers.all().await?);
            let marked = Serials::from_iter(markers.iter().map(|marker| marker.id.serial()));
            let row = shard.sync_points.read().await?;
            let (sync_point, logged) = row.unwrap_or_default();
            for serial in decided.into_iter().filter(|serial| !prepared.contains(serial) && !marked.contains(serial)) {
                if log.decision(&shard.id, &serial).await?.is_some_and(|decision| is_marked(shard, &decision)) {
                    expected.commits.insert(serial);
                }
            }
            let found = Found { prepared, marked, sync_point, logged };
            if let Effect::End(verdict) = check.handle(&expected, &found) {
                let checked = Self {
                    log,
                    shard,
                    epoch,
                    verdict,
                    expected,
                    found,
                    markers,
                    has_row: row.is_some(),
                    seen: sync_point.into(),
                };
                return checked.check_epoch().map(|()| checked);
            }
        }
    }

    fn check_epoch(&self) -> Result<()> {
        self.shard.connections.primary().check(self.epoch).map_err(|error| error.on(&self.shard.id))
    }

    /// Says whether the log knows this prepared branch to have committed before.
    pub fn has_revived(&self, serial: &Serial) -> bool {
        self.expected.commits.contains(serial)
            || matches!(&self.verdict, Verdict::Whole { revived } if revived.contains(serial))
    }

    /// Makes all that has been read from the shard since the check outlast a failover. It gives the changes that log
    /// the sync point, and its number. Without `covered`, the sync point has no witnesses.
    pub async fn sync(&self, covered: Option<&Serials>) -> Result<(Batch, Option<u64>)> {
        let (Self { log, shard, .. }, mut batch) = (self, Batch::default());
        if !self.has_row {
            shard.markers.sync().await?;
            return self.check_epoch().map(|()| (batch, None));
        }
        let (number, previous) =
            shard.sync_points.advance(self.epoch, self.seen.load(SeqCst), self.expected.newest()).await?;
        self.seen.store(number, SeqCst);
        let known = log.sync_points(&shard.id).await?;
        known.iter().rev().skip(KEPT_SYNC_POINTS - 1).for_each(|old| batch.drop_sync_point(&shard.id, old));
        batch.sync_point(&shard.id, &SyncPoint::new(number, previous, covered));
        Ok((batch, Some(number)))
    }

    /// Takes the shard as it is now for the truth, and drops all that says otherwise.
    pub async fn start_afresh(&self, with_decisions: bool) -> Result<()> {
        let (id, (mut batch, _)) = (&self.shard.id, self.sync(None).await?);
        self.expected.sync_points.iter().for_each(|old| batch.drop_sync_point(id, old));
        let is_gone = |serial: &&Serial| !self.found.marked.contains(*serial) && !self.found.prepared.contains(*serial);
        let gone = Vec::from_iter(self.expected.commits.iter().filter(is_gone));
        for serial in &gone {
            batch.drop_receipt(id, serial);
            if with_decisions {
                batch.forget(id, serial);
                batch.end_deferral(id, serial);
            }
        }
        self.log.write(Wait::Durable, |changes| *changes = batch).await;
        gone.into_iter().filter(|_| with_decisions).for_each(|serial| self.shard.gate.settle(serial));
        Ok(())
    }

    /// Says whether a transaction that the log still has a record of is lost.
    fn has_lost(&self, history: &History, Missing { commits, since }: &Missing) -> bool {
        let is_writer = history.votes.get(&self.shard.id).is_some_and(|vote| *vote != Vote::ReadOnly);
        let branch = history.commit_group.as_ref().unwrap_or(&history.id).serial();
        let is_there = self.found.marked.contains(&branch) || self.found.prepared.contains(&branch);
        let end = history.finished_at.or_else(|| branch.time()).unwrap_or_default();
        let is_after = since.is_some_and(|since| end.timestamp_millis().unsigned_abs() >= since);
        history.state == State::Committed && is_writer && (commits.contains(&branch) || (is_after && !is_there))
    }

    async fn name(&self, missing: &Missing) -> Result<Loss> {
        let (mut unnamed, mut groups, mut lost, mut before) = (missing.commits.clone(), Vec::new(), Vec::new(), None);
        while let page @ [.., last] = &self.log.history_before(before.as_ref(), HISTORY_PAGE).await?[..] {
            before = Some(last.id.serial());
            for history in page.iter().filter(|history| self.has_lost(history, missing)) {
                let writers =
                    history.votes.iter().filter(|(id, vote)| **id != self.shard.id && **vote != Vote::ReadOnly);
                unnamed.remove(&history.id.serial());
                groups.extend(history.commit_group.clone());
                lost.push(LostTransaction {
                    id: history.id.clone(),
                    other_shards: writers.map(|(id, _)| id.clone()).collect(),
                });
            }
        }
        // A commit group is named by its members, which are what clients know.
        groups.sort();
        lost.retain(|one| groups.binary_search(&one.id).is_err());
        lost.sort_by_key(|one| (one.other_shards.is_empty(), one.id.serial()));
        let (count, half_applied) =
            (lost.len() + unnamed.len(), lost.partition_point(|one| !one.other_shards.is_empty()));
        lost.truncate(MAX_NAMED);
        let since = missing.since.and_then(|since| DateTime::<Utc>::from_timestamp_millis(since as i64));
        let summary = summary(self.shard, count, half_applied, since);
        Ok(Loss { summary, since, count, half_applied, transactions: lost })
    }

    /// Describes what is missing, and keeps that for operators. The log's history is searched once for each loss.
    pub async fn describe(&self, missing: &Missing) -> Result<Loss> {
        let known = self.shard.sync_points.loss.lock().clone().filter(|(known, _)| known == missing);
        if let Some((_, loss)) = known {
            return Ok(loss);
        }
        let loss = self.name(missing).await?;
        *self.shard.sync_points.loss.lock() = Some((missing.clone(), loss.clone()));
        let named = ids::list(loss.transactions.iter().map(|one| &one.id));
        tracing::error!(transactions = named, "{}", loss.summary);
        Ok(loss)
    }
}

fn summary(shard: &Shard, count: usize, half_applied: usize, since: Option<DateTime<Utc>>) -> String {
    let mut what = format!("{}, {half_applied} of them half applied", counted(count, "known transaction"));
    what.extend(since.map(|since| match since.timestamp() {
        0 => ", and all else since a time before its first sync point".into(),
        _ => format!(", and all else since {}", since.format("%F %T%.3f UTC")),
    }));
    // MariaDB can report an `XA COMMIT` as done, and hide the branch until it restarts.
    let hint = match shard.durability() {
        Durability::Marked => ". If it has not failed over or been restored, restarting the database brings it back",
        _ => "",
    };
    format!("the database has lost commits that it had acknowledged: {what}{hint}")
}
