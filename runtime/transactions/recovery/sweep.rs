//! Looks after one shard: carries out [`protocol::recovery`](crate::protocol::recovery) at start, at
//! intervals and on demand, and settles local commits that were in doubt.

use super::Recovery;
use super::loss::{Checked, is_marked};
use crate::error::{Class, Code, Result};
use crate::failpoint::{self, Point};
use crate::ids::Serial;
use crate::log::{Batch, Decision, Doubt, History, Moment, Phase, Wait};
use crate::protocol::loss::Verdict;
use crate::protocol::recovery::{Effect, Event, Serials, Sweep};
use crate::protocol::{Durability, State};
use crate::shards::{Enrolment, Marker, Occasion, Shard};
use crate::transactions::event_tables::EventTables;
use futures_util::future::OptionFuture;
use rand::seq::SliceRandom;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::Instrument;

/// The least time between sweeps, however many requests wait at the gate.
const REST: Duration = Duration::from_millis(25);
const RACE_LOOKS: usize = 4;

impl Recovery {
    pub async fn look_after(self: Arc<Self>, shard: Arc<Shard>, mut adopt: bool) {
        let span = tracing::info_span!("recovery", shard = %shard.id);
        let mut cleaned_at = Instant::now();
        let forever = async {
            loop {
                let interval = self.settings.get().recovery_interval;
                let (occasion, (_, old_problem)) = (shard.gate.begin_sweep(), shard.gate.health());
                // The node catches up after noting the gate's state, so that the sweep knows of each departure that it
                // will count as handled.
                if self.nodes.catch_up().await.is_err() {
                    tokio::time::sleep(REST).await;
                    continue;
                }
                let result = self.recover(&shard, occasion, &mut adopt).await;
                match (&result, &old_problem) {
                    (Err(problem), old) if old.as_ref().is_none_or(|old| old.code != problem.code) => {
                        tracing::warn!("the shard is unavailable: {problem}");
                    }
                    (Ok(_), Some(_)) => tracing::info!("the shard is available again"),
                    _ => {}
                }
                shard.gate.end_sweep(occasion, result.as_ref().map(drop).map_err(Clone::clone));
                if let Ok(checked) = result {
                    if let Err(problem) = self.settle_doubts(&checked).await {
                        tracing::warn!("a commit is still in doubt: {problem}");
                    }
                    if cleaned_at.elapsed() >= interval {
                        cleaned_at = Instant::now();
                        if let Err(problem) = self.clean_up(&checked).await {
                            tracing::debug!("clean-up will be repeated: {problem}");
                        }
                    }
                }
                tokio::time::sleep(REST.min(interval)).await;
                let _ = tokio::time::timeout(interval, shard.gate.sweep_requested()).await;
            }
        };
        forever.instrument(span).await
    }

    /// An old copy of the log lacks decisions, so recovery would roll back branches of transactions that have committed.
    /// It also has sagas that have long ended, and would undo them. So nothing at all may go on.
    async fn refuse_old_log(&self, shard: &Shard, adopt: bool) -> Result<()> {
        let has_unfinished = self.log.unfinished().await?.iter().any(|(awaited, _)| *awaited == shard.id);
        let remedy = match (has_unfinished || !shard.prepared.own().await?.is_empty(), adopt) {
            (false, true) => return Ok(()),
            (false, false) => {
                "restore the newest, or read the manual's page on operations before you use `serve --adopt`"
            }
            (true, _) => {
                "it cannot be adopted, as it or the shard has unfinished transactions; restore the newest, or start with none"
            }
        };
        let log = if self.nodes.is_lone() { "the data folder" } else { "the log has lost writes, and" };
        tracing::error!("stopping, because {log} is an older copy than the one that last served this shard: {remedy}");
        std::process::exit(1)
    }

    /// Each start leaves its number in the log, and then in the shard. It follows the sweep, since a prepared branch
    /// may hold a lock on the shard's number.
    async fn count_start(&self, shard: &Shard, starts: u64) -> Result<()> {
        self.log.write(Wait::Durable, |batch| batch.enrol(&shard.id, starts)).await;
        match shard.identity.note_starts(starts).await {
            // A database that takes no writes from us has no branches of ours either.
            Err(problem) if matches!(problem.code, Code::ReadOnly | Code::StatementFailed) => Ok(()),
            noted => noted.map_err(|problem| Code::ShardUnavailable.error(problem).on(&shard.id)),
        }
    }

    /// Fails if the shard has lost commits. A database that `is_adopted` is not held to what another one had.
    async fn check_for_loss<'a>(&'a self, shard: &'a Shard, adopt: bool, is_adopted: bool) -> Result<Checked<'a>> {
        let mut checked = Checked::new(&self.log, shard).await?;
        let is_log_old = checked.verdict == Verdict::LogIsOld;
        if is_log_old {
            self.refuse_old_log(shard, adopt).await?;
        }
        if is_log_old || is_adopted {
            checked.start_afresh(false).await?;
            checked = Checked::new(&self.log, shard).await?;
        }
        let Verdict::Lost(missing) = &checked.verdict else {
            *shard.sync_points.loss.lock() = None;
            return Ok(checked);
        };
        if shard.gate.was_swept() {
            shard.gate.close();
        }
        Err(Code::ShardUnavailable.error(checked.describe(missing).await?.summary).on(&shard.id))
    }

    async fn recover<'a>(&'a self, shard: &'a Shard, occasion: Occasion, adopt: &mut bool) -> Result<Checked<'a>> {
        let first = occasion.is_first;
        for node in self.nodes.roster().departed.iter().filter(|_| occasion.is_closed) {
            shard.prepared.fence(*node).await?;
        }
        // Nodes that start together take turns to make the shard's tables and to count their starts.
        let _alone =
            OptionFuture::from(first.then(|| self.log.lock(format!("start/{}", shard.id)))).await.transpose()?;
        let in_log = if first { self.log.starts(&shard.id).await? } else { None };
        let enrolment = match (*adopt, !first || in_log.is_some()) {
            (true, _) => Enrolment::Adopt,
            (false, true) => Enrolment::Known,
            (false, false) => Enrolment::First,
        };
        let (in_shard, known) = (shard.identity.verify(enrolment).await?, in_log.unwrap_or_default());
        if first && in_shard > known {
            self.refuse_old_log(shard, *adopt).await?;
        }
        let starts = in_shard.max(known);
        if first && in_log != Some(starts) {
            self.log.write(Wait::Durable, |batch| batch.enrol(&shard.id, starts)).await;
        }
        if first {
            shard.sync_points.provide(self.log.sync_points(&shard.id).await?.is_empty()).await?;
        }
        let checked = self.check_for_loss(shard, *adopt, *adopt && (in_shard == 0 || in_shard > known)).await;
        *adopt &= checked.is_err() && shard.sync_points.loss.lock().is_none();
        let checked = checked?;
        if first && shard.durability() == Durability::Redo {
            shard.markers.sync().await?;
        }
        self.sweep(&checked).await?;
        if first {
            self.count_start(shard, starts + 1).await?;
            match EventTables(shard).provide().await {
                Err(problem) if problem.code.class() == Class::Unavailable => return Err(problem),
                // A user who may not create tables can still run transactions without events.
                Err(problem) => tracing::warn!("the shard takes no events until the next start: {problem}"),
                Ok(()) => {}
            }
        }
        // The markers may be the only record of the last local commits before a crash.
        if occasion.is_closed {
            self.clean_up(&checked).await?;
        }
        Ok(checked)
    }

    async fn sweep(&self, checked: &Checked<'_>) -> Result<()> {
        let (shard, mut sync_point) = (checked.shard, Batch::default());
        let (mut sweep, mut effect) = Sweep::start(shard.durability());
        let (mut problem, mut seen) = (None, Serials::new());
        loop {
            if let Effect::End { settled } = effect {
                return problem.filter(|_| !settled).map_or(Ok(()), Err);
            }
            let event = self.perform(checked, &effect, &seen, &mut sync_point).await.unwrap_or_else(|error| {
                if let Effect::Rollback(serial) = &effect {
                    tracing::warn!(%serial, "cannot roll back a branch yet: {error}");
                }
                let code = if error.code == Code::ShardMisconfigured { error.code } else { Code::ShardUnavailable };
                problem.get_or_insert(code.error(error).on(&shard.id));
                Event::Failed
            });
            if let Event::Listed(serials) = &event {
                seen.extend(serials.iter().cloned());
            }
            effect = sweep.handle(event);
        }
    }

    /// `sync_point` carries the changes that log a sync point from the effect that takes it to the next.
    async fn perform(
        &self,
        checked: &Checked<'_>,
        effect: &Effect,
        seen: &Serials,
        sync_point: &mut Batch,
    ) -> Result<Event> {
        let shard = checked.shard;
        match effect {
            Effect::ListPrepared => return shard.prepared.own().await.map(Event::Listed),
            Effect::ListInFlight => return self.owners_among(shard, seen).await.map(Event::Listed),
            Effect::ListDecisions(prepared) => return self.decisions(checked, prepared).await.map(Event::Listed),
            Effect::Commit(serial) => self.resolve(shard, serial, true).await?,
            Effect::Rollback(serial) => {
                self.resolve(shard, serial, false).await?;
                self.note_recovered(shard, serial, Batch::default()).await?;
                tracing::info!(%serial, "rolled back a branch that has no decision");
            }
            Effect::FindMarker(serial) if shard.markers.exists(serial).await? => {}
            // Without a decision, another node has finished the branch, and may have deleted its marker.
            Effect::FindMarker(serial) => {
                if self.log.decision(&shard.id, serial).await?.is_some_and(|decision| is_marked(shard, &decision)) {
                    return Err(
                        Code::ShardUnavailable.error(format!("branch {serial} is neither prepared nor committed"))
                    );
                }
            }
            Effect::Replay(serial) => {
                if let Some(Decision::Redo(redo)) = self.log.decision(&shard.id, serial).await? {
                    shard.markers.replay(serial, &redo).await?;
                }
            }
            Effect::Sync(serial) => {
                // A branch of the first release may have no marker to be a witness.
                let witness = shard.markers.exists(serial).await?.then(|| Serials::from([serial.clone()]));
                (*sync_point, _) = checked.sync(witness.as_ref()).await?;
            }
            // The branch's own transaction ended between the sweep's reads.
            Effect::Forget(serial) if self.log.decision(&shard.id, serial).await?.is_none() => {
                self.log.write(Wait::Visible, |batch| *batch = std::mem::take(sync_point)).await
            }
            Effect::Forget(serial) => {
                failpoint::reach(Point::AfterRecoveryCommit).await;
                let mut forgotten = std::mem::take(sync_point);
                forgotten.forget(&shard.id, serial);
                if !self.nodes.is_lone() {
                    forgotten.end_deferral(&shard.id, serial);
                }
                let id = self.note_recovered(shard, serial, forgotten).await?;
                shard.gate.settle(serial);
                tracing::info!(%id, "finished a committed branch");
            }
            Effect::End { .. } => {}
        }
        Ok(Event::Done)
    }

    /// Other nodes may be ending the same branch in the same way.
    async fn resolve(&self, shard: &Shard, serial: &Serial, commit: bool) -> Result<()> {
        let resolved = shard.prepared.resolve(serial, commit).await;
        for _ in (0..RACE_LOOKS).filter(|_| resolved.is_err() && !self.nodes.is_lone()) {
            if !shard.prepared.own().await?.contains(serial) {
                return Ok(());
            }
            tokio::time::sleep(REST).await;
        }
        resolved
    }

    /// Adds to the transaction's timeline, together with `changes`. Gives its id, as far as that is known.
    async fn note_recovered(&self, shard: &Shard, serial: &Serial, mut changes: Batch) -> Result<String> {
        let _alone = self.amending.lock().await;
        let history = self.log.history(serial).await?.map(|history| recovered(history, shard));
        history.iter().for_each(|history| changes.record(history));
        self.log.write(Wait::Visible, |batch| batch.append(changes)).await;
        Ok(history.map_or_else(|| serial.to_string(), |history| history.id.to_string()))
    }

    async fn decisions(&self, checked: &Checked<'_>, prepared: &Serials) -> Result<Serials> {
        let mut decided = self.log.decisions(&checked.shard.id).await?;
        // A database that lost its last commits, as a promoted replica may, shows such a branch again.
        for serial in prepared {
            let has_committed = |history: History| history.state == State::Committed;
            if checked.has_revived(serial) || self.log.history(serial).await?.is_some_and(has_committed) {
                decided.insert(serial.clone());
            }
        }
        Ok(decided)
    }

    /// Clean-up logs a commit before it deletes the marker. So there was none if the marker is missing, and after
    /// that the log does not tell of one.
    async fn settle_doubts(&self, checked: &Checked<'_>) -> Result<()> {
        let shard = checked.shard;
        let mut doubts = self.log.doubts(&shard.id).await?;
        // The order is random, so that a doubt whose probe keeps timing out neither delays the next sweep for long nor
        // blocks the other doubts for ever.
        doubts.shuffle(&mut rand::rng());
        for Doubt { id, key } in doubts {
            let serial = id.serial();
            let committed = shard.markers.probe(&Marker { id: id.clone(), key: key.clone(), local: true }).await?;
            // A marker shows as soon as the wait for the standbys is cut short, and so proves nothing by itself.
            let (sync_point, _) = checked.sync(Some(&committed.then(|| serial.clone()).into_iter().collect())).await?;
            self.harvest_replies(shard, key.iter().filter(|_| committed).collect()).await?;
            let history = self.log.history(&serial).await?.filter(|history| history.state == State::InDoubt);
            let history = history.map(|history| settled(history, shard, committed));
            self.log
                .write(Wait::Durable, |batch| {
                    *batch = sync_point;
                    history.inspect(|history| batch.record(history));
                    batch.settle_doubt(&shard.id, &serial);
                })
                .await;
            tracing::info!(%id, committed, "settled a commit that was in doubt");
        }
        Ok(())
    }
}

fn recovered(mut history: History, shard: &Shard) -> History {
    let since = history.id.serial().time().and_then(|start| (chrono::Utc::now() - start).to_std().ok());
    history.timeline.push(Moment(
        since.unwrap_or_default().as_micros() as u64,
        Phase::Recovered,
        Some(shard.id.clone()),
    ));
    history
}

pub(super) fn settled(history: History, shard: &Shard, committed: bool) -> History {
    let lost = || Code::ShardUnavailable.error("the commit did not reach the shard");
    let state = if committed { State::Committed } else { State::RolledBack };
    History { state, error: (!committed).then(lost), ..recovered(history, shard) }
}
